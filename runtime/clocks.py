"""Test clocks, whose time stands still until it is advanced, and setting how the sandbox treats a method."""

import asyncio
import re
import time
from datetime import datetime

from billing.lookups import named_account
from billing.resources import Resources
from billing.transaction import reading
from duebook.addresses import Workflow
from duebook.client import Client
from duebook.errors import Code, Refused, Unavailable
from duebook.fields import ID_PATTERN, rfc3339
from models.accounts import method_serials
from models.columns import new_id
from models.outbox import has_untried_notice
from models.timing import Clock, Hold, earliest_wakeup, everyone, holds_in_force, move_clock

MAIL_SECONDS = 120
STUCK_AFTER = 3
"""Ticks in a row that leave a workflow due at the same instant."""


def create_clock(resources: Resources, name: str, at: datetime) -> None:
    resources.sandbox  # noqa: B018 (refused once a live gateway is configured)
    if not re.fullmatch(ID_PATTERN, name):
        raise Refused(Code.INVALID, "A clock's id has 1 to 128 letters, digits, '_', '.' or '-'.")
    with resources.db.write() as session:
        if session.get(Clock, name):
            raise Refused(Code.ALREADY_EXISTS, f"Test clock {name} already exists.")
        session.add(Clock(id=name, now=at))
        for hold in holds_in_force(session, None):
            session.add(Hold(id=new_id("hld"), scope=everyone(name), began_at=at, reason=hold.reason))


def steer_method(resources: Resources, account: str, method: str, behaviour: str) -> None:
    """Change how the sandbox treats a method. This also decides the payments that are pending on it."""
    with reading(resources) as tx:
        tx.use_clock(named_account(tx, account, even_deleted=True).clock)
        serials = method_serials(tx.session, account, method)
        if not serials:
            raise Refused(Code.NOT_FOUND, f"Account {account} has no method {method}.")
        now = tx.now
    resources.sandbox.steer(serials, behaviour, now)


class TestClock:
    """Moves one test clock forward, and wakes each of its workflows at the instant that it is due."""

    __test__ = False  # Not a test case, whatever pytest makes of the name.

    def __init__(self, resources: Resources, client: Client, name: str) -> None:
        self.resources, self.client, self.name = resources, client, name

    @property
    def now(self) -> datetime:
        with self.resources.db.read() as session:
            if clock := session.get(Clock, self.name):
                return clock.now
        raise Refused(Code.NOT_FOUND, f"There is no test clock {self.name}.")

    def next_at(self) -> datetime | None:
        """When a workflow on this clock is next due."""
        due = self._next_due()
        return due[1] if due else None

    def jump(self, to: datetime) -> None:
        """Move on without running anything, as in an outage."""
        with self.resources.db.write() as session:
            move_clock(session, self.name, to)

    async def advance(self, to: datetime) -> None:
        """Take every step up to and including that instant, each at its own time."""
        if to < self.now:
            raise Refused(Code.INVALID, f"Test clock {self.name} is at {rfc3339(self.now)}, and cannot go back.")
        last, repeats = None, 0
        while True:
            await self._wait_for_mail()
            if (due := self._next_due()) is None or due[1] > to:
                break
            workflow, at = due
            last, repeats = due, repeats + 1 if last == due else 0
            if repeats >= STUCK_AFTER:
                raise Unavailable(f"{workflow} makes no progress at {rfc3339(at)}.")
            self.jump(at)
            await self.client.tick(Workflow.parse(workflow))
        self.jump(to)

    async def settle(self) -> None:
        await self.advance(self.now)

    def _next_due(self) -> tuple[str, datetime] | None:
        with self.resources.db.read() as session:
            return earliest_wakeup(session, self.name)

    async def _wait_for_mail(self) -> None:
        """A notice is dated when it is sent, so the clock must not move before its first try."""
        began = time.monotonic()
        while (waited := time.monotonic() - began) < MAIL_SECONDS:
            with self.resources.db.read() as session:
                if not has_untried_notice(session, self.name):
                    return
            await asyncio.sleep(min(0.01 + waited / 10, 1))  # Asking often would take the processor from the mail.
        raise Unavailable(f"Mail on test clock {self.name} was not sent in {MAIL_SECONDS} s; is a worker running?")
