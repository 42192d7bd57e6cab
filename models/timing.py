"""When things may happen: each workflow's next instant, holds and test clocks."""

from collections.abc import Collection, Sequence
from datetime import datetime
from typing import Literal

from sqlalchemy import Index, String, bindparam, delete, update
from sqlmodel import Field, Session, SQLModel, col, or_, select

from models.columns import index_where, instant
from models.feed import Counter
from rules.dunning import HoldSpan

UNKNOWN_CHAIN = ""
"""A workflow has run, but the books cannot say on which runs, so a missing history proves nothing."""
NO_ACCOUNT = ""
"""For the wakeup of a workflow that has no account, but has a run to recover or has stopped."""
Interruption = Literal["terminated", "cancelled", "reset", "failed", "timed_out", "cancellation_requested"]


class Wakeup(SQLModel, table=True):
    """A workflow that should be running. From these rows the Schedule, `recover` and test clocks know what to wake."""

    __tablename__ = "wakeups"
    __table_args__ = (
        Index("ix_wakeups_account_due", "account", "next_at"),
        Index("ix_wakeups_due", "clock", "next_at", "workflow"),
        index_where("ix_wakeups_woken_by", "woken_by", where="woken_by IS NOT NULL"),
        index_where("ix_wakeups_attention", "attention", where="attention IS NOT NULL"),
    )

    workflow: str = Field(primary_key=True)
    account: str = Field(index=True)
    clock: str | None = None
    next_at: datetime | None = instant(None)
    woken_by: str | None = None
    """The workflow or process that changed its books, and must send it `wake`."""
    attention: str | None = None
    broken: str | None = None
    """Why it runs no steps until its account is released."""
    chain: str | None = None
    """The first run id of the runs that last read the books. Continuing as new and resetting keep it."""
    interrupted: bool = False
    """It has an interrupted run that is yet to be recovered."""


class InterruptedRun(SQLModel, table=True):
    """A run that an operator or Temporal ended. Its history may hold commands that it never handled."""

    __tablename__ = "interrupted_runs"

    run: str = Field(primary_key=True)
    how: Interruption = Field(primary_key=True, sa_type=String)
    """A run outlives a cancellation request, and so may be interrupted twice."""
    workflow: str = Field(index=True)
    workflow_id: str
    """Its id on Temporal. Only a Record's differs from its name in the books."""
    chain: str
    at: datetime = instant()
    taken: int | None = None
    """How many of its commands have been executed or skipped as repeats. None until its event is written."""
    recovered: bool = False


class Hold(SQLModel, table=True):
    """A span of time in which billing is stopped, for one account or for all."""

    __tablename__ = "holds"
    __table_args__ = (index_where("uq_holds_in_force", "scope", where="ended_at IS NULL", unique=True),)

    id: str = Field(primary_key=True)
    scope: str = Field(index=True)
    """An account's id, or `everyone(...)`."""
    began_at: datetime = instant()
    ended_at: datetime | None = instant(None)
    reason: str
    restored: bool = False
    """The books were found to be behind, and have not been caught up yet."""
    restored_at: datetime | None = instant(None)
    """When that was found. It stays once they are caught up."""


class Clock(SQLModel, table=True):
    """A test clock."""

    __tablename__ = "clocks"

    id: str = Field(primary_key=True)
    now: datetime = instant()


def everyone(clock: str | None = None) -> str:
    """The scope of a hold of all accounts. Such a hold also has a row in each test clock's own time."""
    return f"all/{clock or ''}"


IN_FORCE = select(Hold).where(
    or_(Hold.scope == everyone(), Hold.scope == bindparam("account")), col(Hold.ended_at).is_(None)
)
_SINCE = select(Hold).where(
    or_(Hold.scope == bindparam("account"), Hold.scope == bindparam("everyone")),
    or_(col(Hold.ended_at).is_(None), col(Hold.ended_at) > bindparam("since")),
)
_PLANNED = select(Wakeup).where(col(Wakeup.next_at).is_not(None)).order_by(col(Wakeup.next_at), Wakeup.workflow)
_FIRST_IN_REAL_TIME = _PLANNED.where(col(Wakeup.clock).is_(None)).limit(1)
_FIRST_ON_CLOCK = _PLANNED.where(Wakeup.clock == bindparam("clock")).limit(1)


def holds_in_force(session: Session, account: str | None) -> list[Hold]:
    return list(session.exec(IN_FORCE, params={"account": account}))


def holds_since(session: Session, since: datetime, *, account: str, clock: str | None) -> list[HoldSpan]:
    holds = session.exec(_SINCE, params={"account": account, "everyone": everyone(clock), "since": since})
    return [(hold.began_at, hold.ended_at) for hold in holds]


def end_hold_of_everyone(session: Session, real_now: datetime, *, waker: str | None) -> None:
    """Each workflow that was waiting for attention becomes due."""
    for clock, now in clock_times(session, real_now).items():
        in_force = update(Hold).where(col(Hold.scope) == everyone(clock), col(Hold.ended_at).is_(None))
        session.exec(in_force.values(ended_at=now))
        waiting = update(Wakeup).where(col(Wakeup.attention).is_not(None), col(Wakeup.clock) == clock)
        session.exec(waiting.values(next_at=now, woken_by=waker))


def clock_times(session: Session, real_now: datetime) -> dict[str | None, datetime]:
    """The time on each test clock, and real time under the key None."""
    return {None: real_now, **{clock.id: clock.now for clock in session.exec(select(Clock))}}


def restart_broken(session: Session, account: str, **values: object) -> int:
    """Let the account's stopped workflows run again. Returns how many there were."""
    stopped = update(Wakeup).where(col(Wakeup.account) == account, col(Wakeup.broken).is_not(None))
    return session.exec(stopped.values(broken=None, **values)).rowcount


def workflows_of(session: Session, account: str) -> Sequence[str]:
    return session.exec(select(Wakeup.workflow).where(Wakeup.account == account)).all()


def workflows_to_wake(session: Session, by: str, *, limit: int) -> Sequence[str]:
    return session.exec(select(Wakeup.workflow).where(Wakeup.woken_by == by).limit(limit)).all()


def mark_woken(session: Session, by: str, workflows: Sequence[str]) -> None:
    woken = update(Wakeup).where(col(Wakeup.woken_by) == by, col(Wakeup.workflow).in_(workflows))
    session.exec(woken.values(woken_by=None))


def late_workflows(
    session: Session, *, due_by: datetime, changed_by: datetime, after: str, limit: int
) -> Sequence[str]:
    """Workflows on real time that missed their timer, a `wake`, or the end of a hold."""
    holding = or_(Hold.scope == everyone(), Hold.scope == Wakeup.account)
    still_held = select(Hold.id).where(col(Hold.ended_at).is_(None), holding).exists()
    late = or_(
        col(Wakeup.next_at) <= due_by,
        col(Wakeup.woken_by).is_not(None) & (col(Wakeup.next_at) <= changed_by),
        (col(Wakeup.attention) == "held") & ~still_held,
    )
    query = select(Wakeup.workflow).where(col(Wakeup.clock).is_(None), Wakeup.workflow > after, late)
    return session.exec(query.order_by(Wakeup.workflow).limit(limit)).all()


def others_due(session: Session, own: str, accounts: Collection[str], now: datetime, *, limit: int) -> Sequence[str]:
    """These accounts' workflows whose wakeup is due, except `own` and the short Record workflows."""
    due = select(Wakeup.workflow).where(col(Wakeup.account).in_(accounts), col(Wakeup.next_at) <= now)
    others = due.where(Wakeup.workflow != own, ~col(Wakeup.workflow).startswith("record/"))
    return session.exec(others.limit(limit)).all()


def forget_chains(session: Session) -> None:
    """After a restore of either side, the books may name runs that ended well or that Temporal never knew."""
    session.exec(update(Wakeup).where(col(Wakeup.chain) != UNKNOWN_CHAIN).values(chain=UNKNOWN_CHAIN))


def earliest_wakeup(session: Session, clock: str | None) -> tuple[str, datetime] | None:
    """The workflow that is due first on this test clock, or in real time, and when."""
    first = session.exec(_FIRST_IN_REAL_TIME if clock is None else _FIRST_ON_CLOCK, params={"clock": clock}).first()
    return (first.workflow, first.next_at) if first and first.next_at else None


_MOVE = update(Clock).where(col(Clock.id) == bindparam("clock"), col(Clock.now) < bindparam("to"))
_MOVE = _MOVE.values(now=bindparam("to"))


def move_clock(session: Session, clock: str, to: datetime) -> None:
    """A clock never goes back."""
    session.connection().execute(_MOVE, {"clock": clock, "to": to})


def oldest_unrecovered(session: Session, workflow: str) -> InterruptedRun | None:
    waiting = select(InterruptedRun).where(InterruptedRun.workflow == workflow, ~col(InterruptedRun.recovered))
    return session.exec(waiting.order_by(col(InterruptedRun.at), InterruptedRun.run).limit(1)).first()


def note_namespace(session: Session, namespace_id: str) -> None:
    """Record the Temporal namespace. After a move to another, the old runs are forgotten and raise no alert."""
    name, namespaces = f"namespace/{namespace_id}", col(Counter.name).startswith("namespace/")
    known = session.exec(select(Counter.name).where(namespaces)).all()
    if name in known:
        return
    if known:
        session.exec(delete(Counter).where(namespaces))
        session.exec(update(Wakeup).values(chain=None))
        session.exec(update(InterruptedRun).where(~col(InterruptedRun.recovered)).values(recovered=True))
    session.add(Counter(name=name))


def update_wakeup(session: Session, workflow: str, **values: object) -> None:
    """Loads no row, so it works on one that holds an unreadable value."""
    session.exec(update(Wakeup).where(col(Wakeup.workflow) == workflow).values(**values))


def why_broken(session: Session, workflow: str) -> Sequence[str | None]:
    """Its wakeup's `broken`, or nothing if it has no wakeup. Loads no row."""
    return session.exec(select(Wakeup.broken).where(Wakeup.workflow == workflow)).all()
