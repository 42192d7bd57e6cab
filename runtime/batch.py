"""Sending a file of commands: many at once, in the file's order wherever two concern one account."""

import asyncio
import sqlite3
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import Any, cast

from duebook.client import Client
from duebook.commands import MAX_BATCH, Command, RecordUsage, parse_command
from duebook.errors import BadInput, Code, Refused
from duebook.state import Answer
from runtime.scenario import parse_command_name

READ_AHEAD = 2_000
"""Lines in memory at once."""
_ALL_ACCOUNTS, _USAGE = "all", "usage"
_DONE = Answer(outcome="done")

Read = tuple[int, dict[str, Any] | BadInput]


@dataclass
class Line:
    """One line of the file, from when it is read until it is reported."""

    number: int
    command: Command | None = None
    result: Answer | Refused | BadInput | None = None
    """None until it has been answered, refused or found malformed."""
    sent: bool = False


@dataclass
class _Delivery:
    """One command, or usage events that go in one batch."""

    lines: list[Line] = field(default_factory=list)
    scopes: set[str] = field(default_factory=set)
    after: set[asyncio.Event] = field(default_factory=set)
    """What must be settled first."""
    settled: asyncio.Event = field(default_factory=asyncio.Event)


class Batch:
    """Sends a file's commands. A missing key is made of the batch's name and the line's number, so a repeat is safe."""

    def __init__(self, client: Client, name: str, report: Callable[[Line], None], *, in_flight: int) -> None:
        self.client, self.name, self.report = client, name, report
        self.waiting: deque[Line] = deque()
        """Read and not yet reported, in order."""
        self.unread_from: int | None = 1
        self._in_flight = asyncio.Semaphore(in_flight)
        self._read_ahead = threading.Semaphore(READ_AHEAD)
        self._stopped = False
        self._latest: dict[str, _Delivery] = {}
        self._filling: _Delivery | None = None
        """It takes usage events until its turn comes, so none waits for a batch to be full."""

    async def send(self, lines: Iterator[Read]) -> None:
        """Reports each line in the file's order. Where it ends early, `waiting` and `unread_from` say what is left."""
        arrivals: asyncio.Queue[Read | Exception | None] = asyncio.Queue()
        # A pipe can stay silent for ever, so it is read by a thread that nobody waits for.
        threading.Thread(target=self._read, args=(lines, asyncio.get_running_loop(), arrivals), daemon=True).start()
        try:
            # Which account each subscription belongs to is kept in a temporary file, so that memory stays flat.
            with closing(sqlite3.connect("")) as owners:
                owners.execute("CREATE TABLE owners (subscription PRIMARY KEY, account)")
                async with asyncio.TaskGroup() as tasks:
                    while isinstance(read := await arrivals.get(), tuple):
                        self._start(read, owners, tasks)
                    if read is None:
                        self.unread_from = None
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        finally:
            self._stopped = True
            self._read_ahead.release()
        if read:
            raise read

    def _read(
        self, lines: Iterator[Read], loop: asyncio.AbstractEventLoop, arrivals: asyncio.Queue[Read | Exception | None]
    ) -> None:
        end = None
        try:
            for read in lines:
                self._read_ahead.acquire()
                if self._stopped:
                    return
                loop.call_soon_threadsafe(arrivals.put_nowait, read)
        except Exception as error:
            end = error
        with suppress(RuntimeError):  # The loop has closed.
            loop.call_soon_threadsafe(arrivals.put_nowait, end)

    def _start(self, read: Read, owners: sqlite3.Connection, tasks: asyncio.TaskGroup) -> None:
        line = Line(read[0])
        self.waiting.append(line)
        self.unread_from = line.number + 1
        try:
            line.command = _parse_line(read[1], key=f"send-{self.name}-{line.number}")
        except BadInput as fault:
            line.result = fault
            self._report_settled()
            return
        scopes = _ordering_scopes(line.command, owners)
        batched = isinstance(line.command, RecordUsage) and not line.command.expect
        if batched:
            scopes.add(_USAGE)
        if not (batched and (delivery := self._filling) and len(delivery.lines) < MAX_BATCH):
            delivery = _Delivery()
            tasks.create_task(self._deliver(delivery))
        ahead = self._latest if _ALL_ACCOUNTS in scopes else self._latest.keys() & {*scopes, _ALL_ACCOUNTS}
        delivery.after |= {self._latest[scope].settled for scope in ahead} - {delivery.settled}
        delivery.lines.append(line)
        delivery.scopes |= scopes
        self._latest |= dict.fromkeys(scopes, delivery)
        if batched:
            self._filling = delivery
        elif self._filling and self._filling.settled in delivery.after:
            self._filling = None  # A later event could have to wait for this command.

    async def _deliver(self, delivery: _Delivery) -> None:
        while delivery.after:
            await delivery.after.pop().wait()
        if self._filling is delivery:
            self._filling = None
        async with self._in_flight:
            for line in delivery.lines:
                line.sent = True
            await (self._send_usage(delivery.lines) if _USAGE in delivery.scopes else self._send_one(*delivery.lines))
        for scope in delivery.scopes:
            if self._latest.get(scope) is delivery:
                del self._latest[scope]
        delivery.settled.set()
        self._report_settled()

    async def _send_one(self, line: Line) -> None:
        assert line.command
        try:
            line.result = await self.client.send(line.command)
        except Refused as refused:
            line.result = refused

    async def _send_usage(self, lines: list[Line]) -> None:
        answer = await self.client.record_usage(cast(RecordUsage, line.command) for line in lines)
        refused = {each.index: Refused(Code(each.code), each.message) for each in answer.refused}
        for index, line in enumerate(lines):
            line.result = refused.get(index, _DONE)

    def _report_settled(self) -> None:
        while self.waiting and self.waiting[0].result is not None:
            self._read_ahead.release()
            self.report(self.waiting.popleft())


def _parse_line(fields: dict[str, Any] | BadInput, *, key: str) -> Command:
    if isinstance(fields, BadInput):
        raise fields
    if not isinstance(written := fields.get("do"), str):
        raise BadInput('`do` must name the command, as in {"do": "cancel", "subscription": "acme"}.')
    do = parse_command_name(written)
    keyed = fields.get("key") is not None or do == RecordUsage.do  # An event's own id makes a repeat safe.
    try:
        return parse_command(do, fields | {"do": do} | ({} if keyed else {"key": key}))
    except Refused as refused:
        raise BadInput(refused.message) from None


def _ordering_scopes(command: Command, owners: sqlite3.Connection) -> set[str]:
    """The accounts and subscription whose earlier commands must finish first.

    If the file never names a subscription's account, it is taken to have the same id.
    """
    account, subscription = getattr(command, "account", None), getattr(command, "subscription", None)
    if subscription and account:
        owners.execute("INSERT OR REPLACE INTO owners VALUES (?, ?)", (subscription, account))
    elif subscription:
        owner = owners.execute("SELECT account FROM owners WHERE subscription = ?", (subscription,)).fetchone()
        account = owner[0] if owner else subscription
    named = (("account", account), ("subscription", subscription), ("account", getattr(command, "managed_by", None)))
    return {f"{kind}/{name}" for kind, name in named if name} or {_ALL_ACCOUNTS}
