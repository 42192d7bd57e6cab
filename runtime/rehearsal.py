"""Playing commands on a test clock, through the real workflows and activities."""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from datetime import datetime
from heapq import merge
from typing import Any, assert_never

from temporalio.client import Client as Temporal

from adapters.settings import Settings
from billing.resources import Resources
from duebook.addresses import Workflow
from duebook.client import Client
from duebook.errors import BadInput, Refused
from duebook.fields import rfc3339
from duebook.state import Answer
from models.feed import events_after
from rules.policy import Policy
from runtime.clocks import TestClock, create_clock, steer_method
from runtime.scenario import CommandStep, OutageStep, SandboxStep, Scenario
from runtime.workers import working

CLOCK = "rehearsal"


class Rehearsal:
    """Sends commands and plays scenarios on throwaway books, whose accounts all share one test clock."""

    def __init__(self, resources: Resources, client: Client) -> None:
        self.resources, self.client = resources, client
        self.clock = TestClock(resources, client, CLOCK)

    async def send(self, do: str, fields: dict[str, Any]) -> Answer:
        """Returns, or raises `Refused`, once every step that the command made due has been taken."""
        try:
            return await self.client.deliver(Workflow.named_in(do, fields), do, fields)
        finally:
            await self.clock.settle()

    async def play(self, scenario: Scenario) -> None:
        """In an outage the sandbox can still be steered, and commands wait for its end."""
        down_until: datetime | None = None
        postponed: list[CommandStep] = []
        for number, (at, step) in enumerate([*scenario.steps, (scenario.until, None)], 1):
            if down_until and at >= down_until:
                self.clock.jump(down_until)
                await self.clock.settle()
                await self._send_all(postponed)
                down_until, postponed = None, []
            if down_until:
                self.clock.jump(at)
            else:
                await self.clock.advance(at)
            match step:
                case OutageStep():
                    down_until = max(step.until, down_until or at)
                case SandboxStep():
                    self._steer(step, number)
                case CommandStep() if down_until:
                    postponed.append(step)
                case CommandStep():
                    await self._send_all([step])
                case None:
                    pass
                case _:
                    assert_never(step)

    async def _send_all(self, commands: list[CommandStep]) -> None:
        for command in commands:
            with suppress(Refused):  # The feed records the refusal.
                await self.send(command.do, command.fields)

    def _steer(self, step: SandboxStep, number: int) -> None:
        try:
            steer_method(self.resources, step.account, step.method, step.behaviour)
        except Refused as refused:
            raise BadInput(f"Step {number}, at {rfc3339(self.clock.now)}: {refused}") from None

    def story(self) -> Iterator[dict[str, Any]]:
        """The events and the sandbox's own log, in order of time."""
        with self.resources.db.read() as session:
            events = (event.payload() for event in events_after(session))
            yield from merge(events, self.resources.sandbox.log(), key=lambda entry: entry["at"])


@asynccontextmanager
async def rehearsing(
    temporal: Temporal, settings: Settings, policy: Policy, start: datetime
) -> AsyncIterator[Rehearsal]:
    """The books of `settings` must be empty. Everything in them lives on one clock, and only the sandbox is charged."""
    with Resources(settings, policy, rehearsal=CLOCK) as resources:
        create_clock(resources, CLOCK, start)
        async with working(temporal, resources):
            yield Rehearsal(resources, Client(temporal, payload_keys=settings.keyring))
