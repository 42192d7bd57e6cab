"""The inputs and results of activities. Old histories hold these, so they gain only optional fields."""

from datetime import datetime
from typing import Any, Literal

from duebook.errors import Code
from duebook.state import Answer, PaymentReport, State, UsageAnswer
from rules.steps import Step
from rules.value import Value

Attention = Literal["pending", "held", "broken"]


class FeedCursor(Value):
    """The last event that a workflow saw. Books that lack it have been restored from an older backup."""

    position: int
    event: str
    seen_at: int
    """In real time, as Unix milliseconds."""


class ActivityInput(Value):
    """The input of every activity on the books: the workflow's id and the last event that it saw."""

    workflow: str
    seen: FeedCursor | None = None
    chain: str | None = None
    """The id of its first run. Continuing as new and resetting keep it. A Record, which runs once, has none."""
    first: bool = False
    """It was started afresh, and has not read the books yet."""


class StepInput(ActivityInput):
    """Names the step to run."""

    step: Step
    fail_on_decline: bool = False
    """A decline then fails the activity, with the snapshot as the error's detail, so that the Web UI shows it red."""


class RecoveryInput(ActivityInput):
    workflow_id: str
    """Its id on Temporal. Only a Record's differs from its name in the books."""
    cancelled_run: str | None = None
    """Its own run, if Temporal has asked that to cancel."""


class Message(Value):
    """A command as it was sent, which may be anything."""

    id: str
    """Stays the same however often this one message is handled."""
    name: str
    payload: Any = None
    unreadable: str | None = None
    """Why there is no payload."""
    sealed: bool = False
    """It is unreadable because this worker cannot open its seal."""
    originals: tuple[str, ...] = ()
    """The ids that it had before its workflow was reset, the latest first."""
    untraceable: bool = False
    """A reset brought it back, and the history that says from where is gone."""
    sent_at: int | None = None
    """In Unix milliseconds, if it comes from a history."""

    @property
    def ids(self) -> tuple[str, ...]:
        return (self.id, *self.originals)

    @property
    def is_signal(self) -> bool:
        return self.id.partition("/")[2].startswith("signal/")


class CommandInput(ActivityInput):
    message: Message
    reset: bool = False
    """The run was made by a reset, so the message may be a repeat."""
    at_once: bool = False
    """A hold, or a release that was sent before one. It does not wait for the steps that are due."""
    recovered: bool = False
    """It was left by an interrupted run, and goes ahead of every step but the charge for a purchase."""


class RunSearch(Value):
    """How far the search for interrupted runs has come, by the time at which they closed."""

    since: datetime
    began: datetime
    until: datetime | None = None
    """Set while a search, which goes from the latest back, takes more than one sweep."""


class SweepResult(Value):
    """What one sweep did, and passes to the next."""

    seen: FeedCursor | None = None
    after: str = ""
    """The last workflow that it woke, if more were late than it may wake."""
    woken: int = 0
    mail: bool = False
    """Notices are left in the outbox."""
    behind: bool = False
    """The books were restored, and have not been caught up."""
    search: RunSearch | None = None


class SweepInput(Value):
    last: SweepResult
    queued_at: datetime


RunKind = Literal["labelled", "unlabelled", "records"]


class ErasurePart(Value):
    """One part of an erasure's work, and how far a try at it has come."""

    account: str
    kind: Literal["books", RunKind]
    page: str = ""
    """Temporal's token for the next page of runs, in Base64."""
    more: bool = True
    waiting: bool = False
    """Something cannot be erased yet, so the part has to be tried again."""


class Refusal(Value):
    code: Code
    message: str


class TimelineEntry(Value):
    """An outcome, for the Web UI."""

    label: str
    ok: bool = True
    declined: bool = False


class Snapshot(Value):
    """A workflow's state and next steps, as the books have them. Every activity on the books returns one."""

    now: datetime
    account: str | None = None
    state: State | None = None
    next: Step | None = None
    forecast: tuple[Step, ...] = ()
    metered: bool = False
    """Its usage has a price. Events do not wake it, so its sums have only the usage up to `now`."""
    attention: Attention | None = None
    on_test_clock: bool = False
    erased: bool = False
    """Its account is erased, so a run that holds commands must close, to be deleted."""
    finished: bool = False
    """There is nothing left to wait for."""
    wake: bool = False
    """It changed the books of other workflows."""
    mail: bool = False
    """It has notices to send."""
    notices: tuple[str, ...] = ()
    """The kinds of those notices."""
    queue_receipt: bool = False
    """It has renewed in a billing run, and the worker's own queue is to send its receipt."""
    timeline: tuple[TimelineEntry, ...] | None = None
    """What has just happened. It is None in the histories of 0.1.0, which named no outcome."""
    payment: PaymentReport | None = None
    overdue_attributes: bool = False
    """Something is due, and the namespace has the search attributes for that."""
    seen: FeedCursor | None = None
    reply: Answer | Refusal | None = None
    """The reply to a command. If there is none, the workflow runs the due steps and sends the command again."""

    @property
    def due(self) -> Step | None:
        return self.next if self.next and self.next.at <= self.now else None


class StoredUsage(Value):
    """What became of a batch of usage events."""

    answer: UsageAnswer | None = None
    fault: str | None = None
    """Why the batch as a whole was refused."""
    mail: bool = False
