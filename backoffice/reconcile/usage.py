"""Checking that usage tallies agree with their events, and that invoices' lines agree with what is marked invoiced."""

from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import islice

from sqlalchemy import Text, cast
from sqlmodel import Session, col, func, or_, select

from backoffice.exporting.table import consistent_read
from backoffice.reconcile.invariants import Difference
from billing.resources import Resources
from duebook.money import Money
from models.invoices import Invoice
from models.subscriptions import Subscription
from models.unreadable import readable, skipping_unreadable
from models.usage import UsageCharge, UsageEvent, UsageTally, counted_events, instant_at, seconds

MAX_EVENTS = 1_000_000
MAX_SUBSCRIPTIONS = 10_000
"""The most that one run counts again. Subscriptions are taken in a random order, so that runs cover different ones."""
_DAY = 86_400
_Sums = tuple[int, int, int, int]
"""The number of events, and their total, highest and latest quantity."""
_Days = dict[tuple[int, str], _Sums]
"""By UTC day and meter."""


def usage_differences(
    resources: Resources, since: datetime | None, *, max_events: int = MAX_EVENTS
) -> Iterator[Difference]:
    with consistent_read(resources) as tx:
        yield from _tallies(tx.session, seconds(since) // _DAY if since else 0, max_events)
        yield from _lines(tx.session, since)


def _tallies(session: Session, first_day: int, events_left: int) -> Iterator[Difference]:
    has_events = select(UsageEvent).where(
        UsageEvent.subscription == Subscription.id, UsageEvent.used_at >= first_day * _DAY
    )
    has_tallies = select(UsageTally).where(
        UsageTally.subscription == Subscription.serial, UsageTally.starts_at >= first_day * _DAY
    )
    metered = select(Subscription).where(or_(has_events.exists(), has_tallies.exists()))
    for subscription in readable(session, metered.order_by(func.random()).limit(MAX_SUBSCRIPTIONS)):
        with skipping_unreadable():
            start, tallied = _newest_days(session, subscription, first_day, events_left)
            expected = sum(max(events, 0) for events, *_ in tallied.values())
            events_left -= expected
            # One event too many is enough to show a difference, however many more there are.
            events = islice(counted_events(session, subscription, instant_at(start * _DAY), None), expected + 1)
            counted = _by_day((at, meter, (1, quantity, quantity, quantity)) for meter, quantity, at, _ in events)
            if wrong := [key for key in tallied | counted if tallied.get(key) != counted.get(key)]:
                day = f"{instant_at(min(wrong)[0] * _DAY):%Y-%m-%d}"
                message = f"Its usage tallies do not agree with its events, first on {day}."
                yield Difference(kind="usage", of=subscription.id, account=subscription.account, message=message)


def _newest_days(session: Session, subscription: Subscription, first_day: int, events: int) -> tuple[int, _Days]:
    """The tallies of as many whole days as have no more than that many events, and the first such day."""
    own = select(UsageTally).where(
        UsageTally.subscription == subscription.serial, UsageTally.starts_at >= first_day * _DAY
    )
    rows = session.exec(own.order_by(col(UsageTally.starts_at)))
    days = _by_day((each.starts_at, each.meter, (each.events, each.total, each.highest, each.latest)) for each in rows)
    for (day, _), sums in reversed(days.items()):
        if (events := events - sums[0]) < 0:
            return day + 1, {key: each for key, each in days.items() if key[0] > day}
    return first_day, days


def _by_day(in_order: Iterable[tuple[int, str, _Sums]]) -> _Days:
    days: _Days = {}
    for at, meter, (events, total, highest, latest) in in_order:
        before = days.get((at // _DAY, meter), (0, 0, 0, 0))
        days[at // _DAY, meter] = before[0] + events, before[1] + total, max(before[2], highest), latest
    return days


def _lines(session: Session, since: datetime | None) -> Iterator[Difference]:
    charged = select(func.sum(UsageCharge.minor)).where(UsageCharge.invoice == Invoice.serial).scalar_subquery()
    about_usage = or_(charged.is_not(None), cast(Invoice.content, Text).contains('"usage"'))
    recent = [Invoice.issued_at >= since] if since else []
    for invoice, minor in readable(session, select(Invoice, charged).where(about_usage, *recent)):
        lines = (line.amount for line in invoice.content.bill.lines if line.kind == "usage")
        billed, marked = Money.total(lines, invoice.currency), Money(int(minor or 0), invoice.currency)
        if billed != marked:
            message = f"Its usage lines come to {billed.with_code}, and {marked.with_code} is marked as invoiced on it."
            yield Difference(kind="usage", of=str(invoice.number), account=invoice.account, message=message)
