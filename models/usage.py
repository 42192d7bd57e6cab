"""Usage events, their running tallies, and what has been invoiced of them.

Instants are Unix seconds and quantities are millionths, so that a batch goes to the database as plain JSON.
"""

from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime

from sqlalchemy import Double, Index, String, delete, func
from sqlmodel import Field, Session, SQLModel, col, select

from models.columns import big, huge
from models.subscriptions import Subscription
from rules.usage import Invoiced, Tally, quantity_of


class UsageEvent(SQLModel, table=True):
    """It is never deleted, so that its id is counted once."""

    __tablename__ = "usage_events"
    __table_args__ = (Index("ix_usage_events_used_at", "subscription", "used_at"),)

    subscription: str = Field(primary_key=True)
    """The subscription's id and not its serial, so that a repeat is known after the subscription has started afresh."""
    id: str = Field(primary_key=True)
    generation: int
    meter: str
    quantity: int = huge()
    used_at: int = big()
    value: str | None = None
    received_at: int = big()
    arrival: int = big()
    """Orders a subscription's events by when they were stored."""
    closings: int
    """The subscription's `Metering.closings` at that time."""
    voided: bool = False


class UsageTally(SQLModel, table=True):
    """Written with its events, so that reading a month never reads them. `rules.usage.Tally` explains it."""

    __tablename__ = "usage_tallies"

    subscription: str = Field(primary_key=True)
    """A subscription's serial, as in the tables below."""
    starts_at: int = big(primary_key=True)
    meter: str = Field(primary_key=True)
    events: int = big()
    total: int = huge()
    highest: int = huge()
    latest: int = huge()
    latest_at: int = big()
    room: float = Field(0, sa_type=Double, sa_column_kwargs={"server_default": "0"})
    """How much more it may count before an alert could be due. Only one tally of a meter's month has any."""
    room_for: str = Field("", sa_column_kwargs={"server_default": ""})
    """The allowance and the percents that `room` was worked out for."""


class UsageValue(SQLModel, table=True):
    """A value that a `unique` meter has seen in a month."""

    __tablename__ = "usage_values"

    subscription: str = Field(primary_key=True)
    month: int = big(primary_key=True)
    meter: str = Field(primary_key=True)
    value: str = Field(primary_key=True)
    starts_at: int = big()
    """Of the first tally that has it."""


class UsageAlertSent(SQLModel, table=True):
    __tablename__ = "usage_alerts"

    subscription: str = Field(primary_key=True)
    month: int = big(primary_key=True)
    meter: str = Field(primary_key=True)
    percent: int = 0
    """The highest so far."""


class UsageCharge(SQLModel, table=True):
    """What one invoice had of one meter's month.

    It is for the events whose `closings` is under its `closing`, and that no earlier charge was for.
    """

    __tablename__ = "usage_charges"

    subscription: str = Field(primary_key=True)
    month: int = big(primary_key=True)
    meter: str = Field(primary_key=True)
    closing: int = Field(primary_key=True)
    month_end: int = big()
    invoice: str | None = Field(None, index=True, sa_type=String)
    """Its serial. None if the sum was dropped, as under the minimum charge for a closing invoice."""
    late: bool
    events: int = big()
    quantity: int = huge()
    """Both are the whole month's at that time."""
    minor: int = big()


def seconds(instant: datetime) -> int:
    return int(instant.timestamp())


def instant_at(unix_seconds: int) -> datetime:
    return datetime.fromtimestamp(unix_seconds, UTC)


def lock_usage(session: Session, subscription: Subscription) -> None:
    """Wait for the batches that are being stored, and keep later ones waiting until this transaction ends."""
    session.exec(
        select(Subscription.id).where(Subscription.serial == subscription.serial).with_for_update(key_share=True)
    )


def tallies_since(session: Session, serial: str, since: datetime, *, values: bool) -> list[Tally]:
    """`since` is the start of a month. Only with `values` are the unique ones counted."""
    own = select(UsageTally).where(UsageTally.subscription == serial, UsageTally.starts_at >= seconds(since))
    rows, new = session.connection().execute(own.order_by(col(UsageTally.starts_at))).all(), {}
    if rows and values:
        seen = select(UsageValue.meter, UsageValue.starts_at, func.count())
        seen = seen.where(UsageValue.subscription == serial, UsageValue.month >= seconds(since))
        new = {(meter, at): count for meter, at, count in session.exec(seen.group_by("meter", "starts_at"))}
    return [
        Tally(
            row.meter,
            instant_at(row.starts_at),
            *(row.events, row.total, row.highest, row.latest),
            new_values=new.get((row.meter, row.starts_at), 0),
        )
        for row in rows
    ]


def invoiced_since(session: Session, serial: str, since: datetime) -> dict[tuple[datetime, str], Invoiced]:
    """By the month's start and the meter."""
    own = select(UsageCharge).where(UsageCharge.subscription == serial, UsageCharge.month >= seconds(since))
    found: dict[tuple[datetime, str], Invoiced] = defaultdict(Invoiced)
    for charge in session.exec(own.order_by(col(UsageCharge.closing))):
        key = instant_at(charge.month), charge.meter
        found[key] = Invoiced(charge.events, quantity_of(charge.quantity), found[key].minor + charge.minor)
    return dict(found)


def is_invoiced(session: Session, serial: str, event: UsageEvent) -> bool:
    own = select(UsageCharge).where(UsageCharge.subscription == serial, UsageCharge.meter == event.meter)
    its_month = own.where(UsageCharge.month <= event.used_at, UsageCharge.month_end > event.used_at)
    return session.exec(select(its_month.where(UsageCharge.closing > event.closings).exists())).one()


def last_used_at(session: Session, serial: str, tally: datetime) -> datetime | None:
    """Of the events in the tally that starts then, and in later ones."""
    own = UsageTally.subscription == serial, UsageTally.starts_at >= seconds(tally)
    last = session.exec(select(func.max(UsageTally.latest_at)).where(*own)).one()
    return instant_at(last) if last else None


def counted_events(
    session: Session, subscription: Subscription, start: datetime, end: datetime | None, *conditions: object
) -> Iterator[tuple[str, int, int, str | None]]:
    """The meter, quantity, `used_at` and value of each that is not voided, by `used_at` and then by arrival."""
    query = select(UsageEvent.meter, UsageEvent.quantity, UsageEvent.used_at, UsageEvent.value).where(
        UsageEvent.subscription == subscription.id,
        UsageEvent.generation == subscription.generation,
        ~col(UsageEvent.voided),
        UsageEvent.used_at >= seconds(start),
        *([UsageEvent.used_at < seconds(end)] if end else []),
        *conditions,  # type: ignore[arg-type]
    )
    ordered = query.order_by(col(UsageEvent.used_at), col(UsageEvent.arrival))
    yield from session.exec(ordered.execution_options(yield_per=5_000))


def delete_tallies(session: Session, serial: str, start: datetime) -> None:
    """Those from then on, and the values that were first seen in them."""
    for table in (UsageTally, UsageValue):
        session.exec(delete(table).where(col(table.subscription) == serial, col(table.starts_at) >= seconds(start)))


def delete_tally(session: Session, serial: str, start: datetime, meter: str) -> None:
    own = col(UsageTally.subscription) == serial, col(UsageTally.meter) == meter
    session.exec(delete(UsageTally).where(*own, col(UsageTally.starts_at) == seconds(start)))
