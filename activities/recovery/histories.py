"""The commands in a run's history, under the ids that its workflow gave them.

A reset copies the start of a run's history and may append the later signals again, all under a new run id. Each such
command is traced back here, so that the books recognise it as a repeat.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from temporalio.api.enums.v1 import EventType, WorkflowTaskFailedCause
from temporalio.api.history.v1 import HistoryEvent
from temporalio.client import Client
from temporalio.converter import PayloadConverter
from temporalio.service import RPCError, RPCStatusCode

from activities.messages import message, start_message
from models.payloads import Message

RESET_BY = "history-resetter"
"""The identity under which Temporal terminates a run that is reset."""
CACHED_RUNS = 1000
_FINAL = (RPCStatusCode.NOT_FOUND, RPCStatusCode.PERMISSION_DENIED, RPCStatusCode.INVALID_ARGUMENT)


def raise_unless_final(error: RPCError) -> None:
    """Raise an outage, so that it is retried. A history that is gone or forbidden is not asked for again."""
    if error.status not in _FINAL:
        raise error


@dataclass(frozen=True)
class SentCommand:
    """A command in a history, with the id of its event."""

    event: int
    message: Message

    @property
    def place(self) -> str:
        """Such as `signal/3`: its id without the run's."""
        return self.message.id.partition("/")[2]

    def same_as(self, other: "SentCommand") -> bool:
        return (self.message.name, self.message.payload) == (other.message.name, other.message.payload)


@dataclass
class Run:
    """What one run's history says about its commands, and about the runs before and after it."""

    id: str
    commands: list[SentCommand] = field(default_factory=list)
    base: str | None = None
    """The run that it was reset from."""
    fork: int = 0
    """The event that marks the reset. Those before it are the base's."""
    reapplied_to: int = 0
    """Events from the fork to this were sent to the base, or to the runs that continued it."""
    next: str | None = None
    """The run that continued it."""
    was_reset: bool = False
    was_active: bool = False
    """A worker completed one of its tasks."""


class Histories:
    """One workflow's runs, each read once. The worker's client has the converter that its workflows read with."""

    def __init__(self, temporal: Client, workflow_id: str) -> None:
        self._temporal, self._workflow_id = temporal, workflow_id
        self._runs: dict[str, Run | None] = {}

    async def run(self, run_id: str) -> Run | None:
        """None if Temporal no longer has it."""
        if run_id not in self._runs:
            handle = self._temporal.get_workflow_handle(self._workflow_id, run_id=run_id)
            converter = self._temporal.data_converter.payload_converter
            try:
                run = _read(run_id, (await handle.fetch_history()).events, converter)
            except RPCError as error:
                raise_unless_final(error)
                run = None
            if run and run.base:
                await self._trace(run, run.base)
            self._runs[run_id] = run
        return self._runs[run_id]

    async def sent_to(self, run_id: str | None) -> list[SentCommand]:
        """A run's commands, and those of the runs that continued it."""
        commands: list[SentCommand] = []
        while run_id and (run := await self.run(run_id)):
            commands, run_id = commands + run.commands, run.next
        return commands

    async def _trace(self, run: Run, base_id: str) -> None:
        base = await self.run(base_id) or Run(base_id)
        copied = {each.place: each for each in base.commands if each.event < run.fork}
        later = [each for each in base.commands if each.event >= run.fork] + await self.sent_to(base.next)
        # A reset reapplies all of the later signals, in order, or none. An update keeps its id.
        again = [each.event for each in run.commands if _is_signal(each) and run.fork < each.event < run.reapplied_to]
        signals = dict(zip(again, filter(_is_signal, later), strict=False))
        updates = {each.place: each for each in base.commands + later if each.place.startswith("update/")}
        for index, each in enumerate(run.commands):
            original = copied.get(each.place) if each.event < run.fork else signals.get(each.event)
            original = original or updates.get(each.place)
            if original and original.same_as(each):
                run.commands[index] = SentCommand(each.event, as_repeat_of(original.message, each.message))
            elif each.event < run.reapplied_to:
                guess = (f"{base_id}/{each.place}",) if each.event < run.fork or not _is_signal(each) else ()
                run.commands[index] = SentCommand(each.event, each.message.but(originals=guess, untraceable=True))


def as_repeat_of(original: Message, repeat: Message) -> Message:
    return repeat.but(originals=original.ids, sent_at=original.sent_at, untraceable=original.untraceable)


class ResetTracer:
    """Finds the earlier ids of a command in a reset run. Those never change, so each history is read once."""

    def __init__(self) -> None:
        self._carried: dict[str, dict[str, Message]] = {}

    async def trace(self, temporal: Client, workflow_id: str, sent: Message) -> Message:
        run_id, _, place = sent.id.partition("/")
        if run_id not in self._carried:
            if len(self._carried) >= CACHED_RUNS:
                self._carried.clear()
            histories = Histories(temporal, workflow_id)
            if (run := await histories.run(run_id)) is None:
                return sent.but(untraceable=True)
            self._carried[run_id] = await _carried_over(histories, run)
        known = self._carried[run_id].get(place)
        if known is None or (known.name, known.payload) != (sent.name, sent.payload):
            return sent
        return sent.but(originals=known.originals, sent_at=known.sent_at, untraceable=known.untraceable)


async def _carried_over(histories: Histories, run: Run) -> dict[str, Message]:
    """Keyed by place. It includes all of the base's updates, since a client repeats one that a reset interrupted."""
    updates = (each for each in await histories.sent_to(run.base) if each.place.startswith("update/"))
    carried = {each.place: as_repeat_of(each.message, each.message) for each in updates}
    return carried | {each.place: each.message for each in run.commands if each.event < run.reapplied_to}


def _is_signal(sent: SentCommand) -> bool:
    return sent.message.is_signal


def _read(run_id: str, events: Sequence[HistoryEvent], converter: PayloadConverter) -> Run:
    run, signals, updates, read = Run(run_id), 0, {""}, converter.from_payloads
    for event in events:
        sent = None
        match event.event_type:
            case EventType.EVENT_TYPE_WORKFLOW_EXECUTION_STARTED:
                started = event.workflow_execution_started_event_attributes
                sent = start_message(run_id, started.workflow_type.name, read(started.input.payloads))
            case EventType.EVENT_TYPE_WORKFLOW_EXECUTION_SIGNALED:
                signal = event.workflow_execution_signaled_event_attributes
                if signal.signal_name != "wake":
                    signals += 1
                    sent = message(f"{run_id}/signal/{signals}", signal.signal_name, read(signal.input.payloads))
            case (
                EventType.EVENT_TYPE_WORKFLOW_EXECUTION_UPDATE_ADMITTED
                | EventType.EVENT_TYPE_WORKFLOW_EXECUTION_UPDATE_ACCEPTED
            ):
                admitted = event.workflow_execution_update_admitted_event_attributes.request
                accepted = event.workflow_execution_update_accepted_event_attributes.accepted_request
                update = admitted if admitted.meta.update_id else accepted
                if update.meta.update_id not in updates and update.input.name != "tick":
                    updates.add(update.meta.update_id)
                    sent_id = f"{run_id}/update/{update.meta.update_id}"
                    sent = message(sent_id, update.input.name, read(update.input.args.payloads))
            case _:
                _note_lineage(run, event)
        if sent:
            run.commands.append(SentCommand(event.event_id, sent.but(sent_at=event.event_time.ToMilliseconds())))
    return run


def _note_lineage(run: Run, event: HistoryEvent) -> None:
    failed = event.workflow_task_failed_event_attributes
    if failed.cause == WorkflowTaskFailedCause.WORKFLOW_TASK_FAILED_CAUSE_RESET_WORKFLOW:
        if failed.new_run_id == run.id:
            run.base, run.fork = failed.base_run_id, event.event_id
    elif event.event_type == EventType.EVENT_TYPE_WORKFLOW_TASK_SCHEDULED:
        if run.base and not run.reapplied_to:
            run.reapplied_to = event.event_id
    elif event.event_type == EventType.EVENT_TYPE_WORKFLOW_TASK_COMPLETED:
        run.was_active = True
    elif event.event_type == EventType.EVENT_TYPE_WORKFLOW_EXECUTION_CONTINUED_AS_NEW:
        run.next = event.workflow_execution_continued_as_new_event_attributes.new_execution_run_id
    elif event.event_type == EventType.EVENT_TYPE_WORKFLOW_EXECUTION_TERMINATED:
        run.was_reset = event.workflow_execution_terminated_event_attributes.identity == RESET_BY
