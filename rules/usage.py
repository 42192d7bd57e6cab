"""What a month's usage counts, what it costs, and how much of that is not yet invoiced."""

from bisect import bisect
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple, assert_never

from duebook.fields import MAX_USAGE
from duebook.money import Money
from rules.calendar import Period
from rules.catalog import Counting
from rules.documents import Line, PricedLines, Quantity
from rules.invoice_total import LARGEST_TOTAL
from rules.limits import Limits
from rules.metering import Metering
from rules.phases import MeterPrice
from rules.price_forms import rounded

PLACES = 6
"""Quantities are stored as whole millionths."""


class Tally(NamedTuple):
    """One meter's events in a day, or in the part of a day that `Metering.tally_at` gives. Sums are in millionths."""

    meter: str
    starts_at: datetime
    events: int
    total: int
    highest: int
    latest: int
    new_values: int = 0
    """The values that no earlier tally of its month has."""


class Invoiced(NamedTuple):
    """What earlier invoices had of one meter's month."""

    events: int = 0
    quantity: Quantity = 0
    minor: int = 0


@dataclass(frozen=True)
class MonthUsage:
    """One meter's month as it stands, with the lines for what is not yet invoiced."""

    meter: str
    month: Period
    events: int
    quantity: Quantity
    lines: tuple[Line, ...]
    late: bool = False

    @property
    def minor(self) -> int:
        return sum(line.amount.minor for line in self.lines)


def quantity_of(millionths: int) -> Quantity:
    whole, rest = divmod(millionths, 10**PLACES)
    return Decimal(f"{whole}.{rest:0{PLACES}}".rstrip("0")) if rest else whole


def count_of(tallies: Sequence[Tally], counting: Counting) -> Quantity:
    """The tallies are of one meter and month, in order of time."""
    match counting:
        case "sum":
            return quantity_of(sum(each.total for each in tallies))
        case "max":
            return quantity_of(max((each.highest for each in tallies), default=0))
        case "last":
            return quantity_of(tallies[-1].latest if tallies else 0)
        case "unique":
            return sum(each.new_values for each in tallies)
        case _:
            assert_never(counting)


@lru_cache(maxsize=4096)
def largest_quantity(priced: MeterPrice) -> int:
    """One event may cost a thousandth of the largest invoice, so that a sender's slip cannot stop a renewal."""
    if priced.count == "unique":
        return MAX_USAGE
    dearest = Fraction(Money(LARGEST_TOTAL // 1000, priced.price.unit_price.currency).amount)
    return bisect(range(1, MAX_USAGE + 1), dearest, key=priced.price.cost)


def usage_lines(
    meter: str, month: Period, tallies: Sequence[Tally], metering: Metering, currency: str, limits: Limits
) -> Iterator[Line]:
    """A line for each plan's time: its cost of the count when that ended, less its cost of the count when it began."""
    stretches = metering.stretches_in(month)
    for span, stretch in stretches:
        priced, so_far = stretch.prices.get(meter), [each for each in tallies if each.starts_at < span.end]
        before = [each for each in so_far if each.starts_at < span.start]
        if priced is None or so_far == before:
            continue
        began, ended = count_of(before, priced.count), count_of(so_far, priced.count)
        cost = priced.price.cost(ended) - priced.price.cost(began)
        working = priced.price.arithmetic(ended, above=began) if cost >= 0 else "no more than before"
        if cost >= 0 and priced.price.cost(began) and not priced.price.is_plain:
            working += f" for the first {began:,}"
        yield Line(
            kind="usage",
            description=f"{priced.name}, on {stretch.plan_name}" if stretches[1:] and stretch.plan else priced.name,
            plan=stretch.plan,
            meter=meter,
            quantity=_more(ended, began),
            unit_price=priced.price.unit_price_at(ended),
            amount=rounded(max(cost, Fraction()), currency, limits),
            period_start=span.start,
            period_end=span.end,
            working=working,
        )


def by_month(tallies: Iterable[Tally], metering: Metering) -> dict[tuple[Period, str], list[Tally]]:
    """By month and meter, oldest first."""
    months: dict[tuple[Period, str], list[Tally]] = defaultdict(list)
    for tally in sorted(tallies, key=lambda each: each.starts_at):
        months[metering.month_at(tally.starts_at), tally.meter].append(tally)
    return dict(sorted(months.items(), key=lambda item: (item[0][0].start, item[0][1])))


def uninvoiced_usage(
    metering: Metering,
    tallies: Iterable[Tally],
    invoiced: Mapping[tuple[datetime, str], Invoiced],
    currency: str,
    limits: Limits,
) -> Iterator[MonthUsage]:
    """Each priced meter and month that has events which no invoice has had. `invoiced` is by start and meter."""
    for (month, meter), own in by_month(tallies, metering).items():
        events, before = sum(each.events for each in own), invoiced.get((month.start, meter), Invoiced())
        priced = [stretch.prices[meter] for _, stretch in metering.stretches_in(month) if meter in stretch.prices]
        if events == before.events or not priced:
            continue
        lines, quantity = (
            tuple(usage_lines(meter, month, own, metering, currency, limits)),
            count_of(own, priced[-1].count),
        )
        if late := bool(before.events) or month.end <= metering.billed_to:
            lines = _late_lines(priced[-1].name, month, lines, quantity, before)
        yield MonthUsage(meter, month, events, quantity, lines, late)


def _late_lines(
    name: str, month: Period, now: Sequence[Line], quantity: Quantity, before: Invoiced
) -> tuple[Line, ...]:
    """What the month now costs, less what was billed for it."""
    if (minor := sum(line.amount.minor for line in now) - before.minor) <= 0:
        return ()
    last, currency = now[-1], now[-1].amount.currency
    cost = last.working if len(now) == 1 else " + ".join(str(line.amount) for line in now)
    line = last.but(
        description=f"{name}, reported late",
        quantity=_more(quantity, before.quantity),
        amount=Money(minor, currency),
        working=f"{cost} − {Money(before.minor, currency)} billed before" if before.minor else cost,
    )
    return (line.but(period_start=month.start, period_end=month.end),)


def _more(count: Quantity, than: Quantity) -> Quantity:
    return quantity_of(max(int((Fraction(count) - Fraction(than)) * 10**PLACES), 0))


def alert_due(count: Quantity | float, included: int, percents: Iterable[int], *, sent: int) -> int | None:
    """The highest share of the allowance that the count has reached, unless that or a higher one was sent."""
    reached = (percent for percent in percents if percent > sent and count * 100 >= included * percent)
    return max(reached, default=None) if included else None


def share_for_usage(bill: PricedLines, limits: Limits) -> Money:
    """Of an invoice's total: its usage lines over all its lines before the discount."""
    usage, every = (
        sum(line.amount.minor for line in bill.lines if line.kind == "usage"),
        sum(line.amount.minor for line in bill.lines if line.kind != "discount"),
    )
    return limits.rounded(bill.total, Fraction(usage, every) if usage else Fraction())
