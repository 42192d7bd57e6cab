"""A subscription's usage in the present month, read from its tallies."""

from dataclasses import dataclass
from datetime import date
from itertools import groupby

from billing.transaction import Transaction
from duebook.money import Money
from duebook.state import MeterUsage
from models.subscriptions import Subscription
from models.usage import tallies_since
from rules.calendar import Period
from rules.catalog import Counting
from rules.documents import Line, Quantity
from rules.price_forms import Price
from rules.usage import Tally, count_of, usage_lines


@dataclass(frozen=True)
class MeterMonth:
    meter: str
    name: str
    counting: Counting
    month: Period
    tallies: list[Tally]
    price: Price | None
    """The present one. A trial's is its plan's, although nothing is charged."""
    lines: tuple[Line, ...]
    currency: str

    @property
    def quantity(self) -> Quantity:
        return count_of(self.tallies, self.counting)

    @property
    def included(self) -> int:
        return self.price.included if self.price else 0

    @property
    def cost(self) -> Money:
        return Money.total((line.amount for line in self.lines), self.currency)

    @property
    def by_day(self) -> dict[date, Quantity]:
        """Each UTC day's own count. For `unique`, the values that were first seen on it."""
        days = groupby(self.tallies, lambda each: each.starts_at.date())
        return {day: count_of(list(tallies), self.counting) for day, tallies in days}

    def reading(self) -> MeterUsage:
        return MeterUsage(
            meter=self.meter,
            name=self.name,
            quantity=str(self.quantity),
            included=self.included,
            cost=str(self.cost),
            currency=self.currency,
            period_start=self.month.start,
            period_end=self.month.end,
        )


def this_month(tx: Transaction, subscription: Subscription) -> list[MeterMonth]:
    """Each meter that has a price or an event. A subscription that is not running has none."""
    metering, currency = subscription.metering, subscription.schedule.currency
    if metering is None or not subscription.status.running:
        return []
    month, prices = metering.month_at(max(tx.now, metering.since)), subscription.schedule.current.usage
    earlier = {meter: each for _, stretch in metering.stretches_in(month) for meter, each in stretch.prices.items()}
    known = {meter: (each.name, each.count) for meter, each in tx.policy.meters.items()}
    known |= {meter: (each.name, each.count) for meter, each in (earlier | prices).items()}
    unique = any(counting == "unique" for _, counting in known.values())
    tallies = tallies_since(tx.session, subscription.serial, month.start, values=unique)
    found = []
    for meter, (name, counting) in known.items():
        own = [each for each in tallies if each.meter == meter and each.starts_at < month.end]
        if own or meter in prices:
            lines = tuple(usage_lines(meter, month, own, metering, currency, tx.policy.limits))
            price = prices[meter].price if meter in prices else None
            found.append(MeterMonth(meter, name, counting, month, own, price, lines, currency))
    return found
