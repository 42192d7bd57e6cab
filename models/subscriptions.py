"""Subscriptions, with their assigned seats and pending lines."""

from collections.abc import Iterable
from datetime import datetime

from sqlalchemy import ColumnElement, Index, Text, UniqueConstraint, bindparam, cast, delete
from sqlalchemy.orm import aliased
from sqlmodel import Field, Session, SQLModel, col, func, select

from duebook.state import Status
from models.columns import account_id, big, index_where, instant, stored, word
from models.unreadable import KEEPING, unreadable_in
from rules.billing_schedule import BillingSchedule
from rules.calendar import in_days
from rules.documents import Line
from rules.dunning import Dunning
from rules.grants import Grants
from rules.metering import Metering


class Subscription(SQLModel, table=True):
    """Each `subscribe` opens a new row under the caller's id."""

    __tablename__ = "subscriptions"
    __table_args__ = (
        UniqueConstraint("id", "generation", name="uq_subscriptions_id_life"),
        index_where("uq_subscriptions_live", "id", where="ended_at IS NULL", unique=True),
        index_where("ix_subscriptions_live_state", "account", "state", "id", where="ended_at IS NULL"),
    )

    serial: str = Field(primary_key=True)
    id: str
    generation: int
    """1 for the first row under this id."""
    account: str = account_id(index=True)
    state: str = word(of=Status)
    schedule: BillingSchedule = stored(BillingSchedule)
    grants: Grants | None = stored(Grants, None)
    """Kept in step with `schedule`. None until it is bought."""
    metering: Metering | None = stored(Metering, None)
    """Kept in step with `schedule` too. Usage is recorded under the lock of this row, and not the account's."""
    dunning: Dunning | None = stored(Dunning, None)
    """Holds that ended since it was stored have yet to be counted: read it with `Dunning.after_holds`."""
    pending_line_count: int = Field(default=0, sa_column_kwargs={"server_default": "0"})
    """Its rows in `pending_lines`. Most subscriptions have none, and so need no query for them."""
    purchase: str | None = None
    """The round of its undecided purchase."""
    mrr: int | None = big(None)
    """The sum of its MRR movements. None until it first has any MRR, and once it has ended."""
    started_at: datetime = instant()
    ended_at: datetime | None = instant(None)

    @property
    def status(self) -> Status:
        return Status(self.state)

    @property
    def needs_a_card(self) -> bool:
        """It is overdue or will renew."""
        return self.status.overdue or (self.status.running and self.schedule.will_renew)


class Seat(SQLModel, table=True):
    """A seat that is assigned to a user."""

    __tablename__ = "seats"
    __table_args__ = (Index("ix_seats_account_user", "account", "user"),)

    subscription: str = Field(primary_key=True)
    """A subscription's serial."""
    product: str = Field(primary_key=True)
    user: str = Field(primary_key=True)
    account: str = account_id()
    rank: int
    """Rises with each assignment. When seats are removed, the newest assignments end first."""


class PendingLine(SQLModel, table=True):
    """A line that waits for a subscription's next invoice, such as a proration."""

    __tablename__ = "pending_lines"

    subscription: str = Field(primary_key=True)
    """A subscription's serial."""
    position: int = Field(primary_key=True)
    account: str = account_id()
    line: Line = stored(Line)


_newest_first = col(Subscription.generation).desc()
_LATEST = select(Subscription).where(Subscription.id == bindparam("id")).order_by(_newest_first).limit(1)
_LIVE = col(Subscription.ended_at).is_(None)
_later = aliased(Subscription)
IS_LATEST = ~(
    select(_later.serial).where(_later.id == Subscription.id, _later.generation > Subscription.generation).exists()
)
_ITS_ACCOUNT = _LATEST.with_only_columns(col(Subscription.account))


def latest_subscription(session: Session, subscription: str) -> Subscription | None:
    return session.exec(_LATEST, params={"id": subscription}).first()


def has_had(session: Session, account: str, subscription: str) -> bool:
    return session.exec(select(Subscription.serial).filter_by(account=account, id=subscription)).first() is not None


def count_live(session: Session, account: str) -> int:
    return session.exec(select(func.count()).where(Subscription.account == account, _LIVE)).one()


def account_of(session: Session, subscription: str) -> str | None:
    """Loads no row, so it is safe before that account is locked."""
    return session.connection().execute(_ITS_ACCOUNT, {"id": subscription}).scalar()


def live_subscriptions(session: Session, account: str) -> list[Subscription]:
    """One with an unreadable value raises only when that is used, so that its account can still be held."""
    query = select(Subscription).where(Subscription.account == account, _LIVE).order_by(Subscription.id)
    return list(session.exec(query, execution_options=KEEPING))


def needs_a_card(session: Session, account: str) -> bool:
    """Whether any of the account's subscriptions needs one. An unreadable subscription is assumed to."""
    query = select(Subscription).where(Subscription.account == account, _LIVE)
    # The first few nearly always give the answer, so a large account is seldom read whole.
    found = (each for part in (query.limit(10), query) for each in session.exec(part, execution_options=KEEPING).all())
    return any(unreadable_in(each) or each.needs_a_card for each in found)


def first_overdue(session: Session, account: str) -> str | None:
    """The id of one of the account's overdue subscriptions."""
    overdue = col(Subscription.state).in_([status.value for status in Status if status.overdue])
    query = select(Subscription.id).where(Subscription.account == account, _LIVE, overdue)
    return session.exec(query.order_by(Subscription.state, Subscription.id).limit(1)).first()


def live_subscription_ids(session: Session, account: str) -> list[str]:
    return list(session.exec(select(Subscription.id).where(Subscription.account == account, _LIVE)))


def trialing_ids(session: Session, account: str) -> list[str]:
    trialing = Subscription.state == Status.TRIALING.value
    return list(session.exec(select(Subscription.id).where(Subscription.account == account, _LIVE, trialing)))


def seats_assigned(session: Session, subscription: str, product: str) -> tuple[int, int]:
    """How many there are, and the highest rank among them."""
    query = select(func.count(), func.coalesce(func.max(Seat.rank), 0)).where(Seat.subscription == subscription)
    return session.exec(query.where(Seat.product == product)).one()


def seats_beyond(session: Session, subscription: str, product: str, *, keep: int) -> list[Seat]:
    """All but the `keep` oldest assignments, newest first."""
    query = select(Seat).where(Seat.subscription == subscription, Seat.product == product)
    return list(reversed(session.exec(query.order_by(col(Seat.rank)).offset(keep)).all()))


def holder_ignoring_case(session: Session, subscription: Subscription, product: str, user: str) -> str | None:
    held = select(Seat.user).where(Seat.subscription == subscription.serial, Seat.product == product)
    # Case is compared in Python, because SQLite folds only ASCII.
    alike = session.exec(held.where(func.length(Seat.user) == len(user)).order_by(Seat.user)).all()
    return next((each for each in alike if each.lower() == user.lower()), None)


def pending_lines(session: Session, subscription: Subscription) -> tuple[Line, ...]:
    """In the order in which they were added."""
    if not subscription.pending_line_count:
        return ()
    query = select(PendingLine).where(PendingLine.subscription == subscription.serial)
    lines = [row.line for row in session.exec(query.order_by(col(PendingLine.position)))]
    return tuple(line.but(working=in_days(line.working)) if line.working else line for line in lines)


def add_pending_lines(session: Session, subscription: Subscription, lines: Iterable[Line]) -> None:
    serial, account = subscription.serial, subscription.account
    for position, line in enumerate(lines, subscription.pending_line_count + 1):
        subscription.pending_line_count = position
        session.add(PendingLine(subscription=serial, position=position, account=account, line=line))


def clear_pending_lines(session: Session, subscription: Subscription) -> None:
    if subscription.pending_line_count:
        session.exec(delete(PendingLine).where(col(PendingLine.subscription) == subscription.serial))
        subscription.pending_line_count = 0


def schedule_has(key: str) -> ColumnElement[bool]:
    """Narrows a scan to the subscriptions whose stored schedule has this key somewhere."""
    return cast(Subscription.schedule, Text).contains(f'"{key}"')
