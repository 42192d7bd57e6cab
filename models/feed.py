"""What has happened: events, the results of commands, and the counters that number things."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from typing import Any

from sqlalchemy import Index, bindparam, case, insert, update
from sqlmodel import Field, Session, SQLModel, col, func, or_, select
from sqlmodel.sql.expression import SelectOfScalar

from duebook.events import Event, EventType
from duebook.state import State
from models.clock import unix_milliseconds
from models.columns import big, index_where, instant, stored
from models.payloads import FeedCursor
from models.payments import Round


class EventRow(SQLModel, table=True):
    """An entry of the event feed."""

    __tablename__ = "events"
    __table_args__ = (
        Index("ix_events_account", "account", "position"),
        index_where("ix_events_subscription", "subscription", "position", where="subscription IS NOT NULL"),
    )

    position: int = big(primary_key=True, autoincrement=False)
    id: str
    at: datetime = instant()
    type: str
    cause: str
    account: str | None = None
    subscription: str | None = None
    by: str | None = None
    actor: str | None = None
    details: dict[str, Any] = stored(dict[str, Any])

    @property
    def event(self) -> Event:
        return Event(**{name: getattr(self, name) for name in Event.model_fields}, **self.details)


class Result(SQLModel, table=True):
    """How a command ended, kept for ever so that a repeat does nothing."""

    __tablename__ = "results"

    target: str = Field(primary_key=True)
    """Such as `account/acme`; or `delivery`, for a refusal or a command that came without a key."""
    key: str = Field(primary_key=True)
    delivery: str
    fingerprint: str | None = None
    at: datetime = instant()
    round: str | None = None
    """The round whose outcome is the command's."""
    invoice: str | None = None
    """A serial."""
    answered: bool = False
    state: State | None = stored(State, None)
    code: str | None = None
    message: str | None = None


class Counter(SQLModel, table=True):
    """A row, not a sequence: it rolls back with its transaction, and its lock makes numbers commit in order."""

    __tablename__ = "counters"

    name: str = Field(primary_key=True)
    """`invoices`, `credit_notes` or `events`. Two kinds hold a time in Unix ms: `adopted_at`, when restored books
    were caught up, and `held/SCOPE`, when the latest hold was sent."""
    value: int = big(0)


_last = case((col(Counter.value) < bindparam("least"), bindparam("least") - 1), else_=col(Counter.value))
_COUNT = update(Counter).where(col(Counter.name) == bindparam("counter")).values(value=_last + bindparam("how_many"))
_COUNTED = _COUNT.returning(col(Counter.value))
_INSERT_EVENTS = insert(EventRow)
_EVENT_ID = select(EventRow.id).where(EventRow.position == bindparam("position"))


def count(session: Session, name: str, how_many: int, *, at_least: int = 1) -> range:
    """Take the next numbers. The row stays locked until the commit, so do this last."""
    params = {"counter": name, "how_many": how_many, "least": at_least}
    value = session.connection().execute(_COUNTED, params).scalar_one()
    return range(value - how_many + 1, value + 1)


def append_events(session: Session, events: list[dict[str, Any]]) -> FeedCursor:
    """Number and write at least one event. This takes the feed's counter, so do it last."""
    for event, position in zip(events, count(session, "events", len(events)), strict=True):
        event["position"] = position
    session.connection().execute(_INSERT_EVENTS, events)
    return FeedCursor(position=events[-1]["position"], event=events[-1]["id"], seen_at=unix_milliseconds())


def last_position(session: Session) -> int:
    return session.exec(select(func.max(EventRow.position))).one() or 0


def was_accepted_since(session: Session, account: str, command: str, position: int) -> bool:
    accepted = EventRow.type == EventType.COMMAND_ACCEPTED.value, EventRow.cause == command
    return session.exec(select_events(position, account, None).where(*accepted).limit(1)).first() is not None


def newest_cursor(session: Session) -> FeedCursor | None:
    newest = session.exec(select(EventRow.position, EventRow.id).order_by(col(EventRow.position).desc()).limit(1))
    return next((FeedCursor(position=at, event=event, seen_at=unix_milliseconds()) for at, event in newest.all()), None)


def event_id_at(session: Session, position: int) -> str | None:
    return session.connection().execute(_EVENT_ID, {"position": position}).scalar()


def select_events(after: int, account: str | None, subscription: str | None) -> SelectOfScalar[EventRow]:
    query = select(EventRow).where(EventRow.position > after).order_by(col(EventRow.position))
    query = query.where(EventRow.account == account) if account else query
    return query.where(EventRow.subscription == subscription) if subscription else query


def events_after(
    session: Session, position: int = 0, *, account: str | None = None, subscription: str | None = None
) -> Iterator[Event]:
    query = select_events(position, account, subscription)
    return (row.event for row in session.exec(query.execution_options(yield_per=500)))


def keyed_result_of(session: Session, target: str, deliveries: Sequence[str]) -> Result | None:
    """For a command whose key is not known. It goes through all of the target's results."""
    return session.exec(select(Result).where(Result.target == target, col(Result.delivery).in_(deliveries))).first()


def outcome_of(
    session: Session, keys: list[tuple[str, str]], keyed: tuple[str, str, Sequence[str]] | None
) -> tuple[str | None, str | None, str | None, bool] | None:
    """A result's code and message, its round's refusal, and whether that round is open. Loads no row.

    It is found by any of these (target, key) pairs, or by a target, a key and one of its fingerprints.
    """
    same = or_(*((col(Result.target) == target) & (Result.key == key) for target, key in keys))
    if keyed:
        same |= (col(Result.target) == keyed[0]) & (Result.key == keyed[1]) & col(Result.fingerprint).in_(keyed[2])
    outcomes = select(Result.code, Result.message, Round.refusal, col(Round.due_at).is_not(None))
    return session.exec(outcomes.outerjoin(Round, col(Round.id) == Result.round).where(same)).first()


def newest_events(
    session: Session, subscription: str, types: Iterable[str], *, after: int, limit: int
) -> Sequence[EventRow]:
    query = select_events(after, None, subscription).where(col(EventRow.type).in_(types))
    return session.exec(query.order_by(None).order_by(col(EventRow.position).desc()).limit(limit)).all()
