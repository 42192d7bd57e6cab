"""Moving a subscription to the catalogue's present prices, after notice."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from itertools import count

from duebook.fields import Cycle
from duebook.money import Money
from rules.billing_schedule import BillingSchedule
from rules.calendar import billing_date
from rules.notices import PriceChange
from rules.phases import Phase, Repricing
from rules.policy import Policy
from rules.price_forms import rounded
from rules.pricing import price_list


@dataclass(frozen=True)
class Repriced:
    schedule: BillingSchedule
    at: datetime
    """The first billing date at the new prices."""
    cycle: Cycle
    previous: Money
    cost: Money
    """Of one period, before discount and tax."""
    changes: tuple[PriceChange, ...]
    """Of the prices that it is billed at. Without any, the customer is not told."""
    usage_changes: tuple[PriceChange, ...]
    """Those among them that are for usage, which the costs leave out."""


def repriced(schedule: BillingSchedule, policy: Policy, now: datetime, *, paused: bool = False) -> Repriced:
    """A second call changes nothing, so a run over all subscriptions can be repeated."""
    at = now + policy.pricing.reprice_notice
    if not paused:
        at = first_billing_date(schedule, at)
    after = schedule.later(lambda phase: _with_repricing(phase, at, schedule.currency, policy))
    old, new, cycle = schedule.next.on(at), after.next.on(at), schedule.next.cycle
    changes = tuple(
        PriceChange(name=was.name, previous=was.in_words(cycle), price=now.in_words(cycle))
        for (was, _), (now, _) in zip(old.billed, new.billed, strict=True)
        if was.price(cycle) != now.price(cycle)
    )
    usage = tuple(_usage_changes(old, new))
    previous, cost = rounded(old.cost, schedule.currency), rounded(new.cost, schedule.currency)
    return Repriced(after, at, cycle, previous, cost, changes + usage, usage)


def first_billing_date(schedule: BillingSchedule, earliest: datetime) -> datetime:
    dates = (billing_date(schedule.anchor, months) for months in count(schedule.months, schedule.next.months))
    return next(date for date in dates if date >= earliest)


def usage_price(phase: Phase, meter: str) -> str:
    return phase.usage[meter].price.in_words() if meter in phase.usage else "free"


def _usage_changes(old: Phase, new: Phase) -> Iterator[PriceChange]:
    for meter, priced in (old.usage | new.usage).items():
        was, now = usage_price(old, meter), usage_price(new, meter)
        if was != now:
            yield PriceChange(name=f"{priced.name}, each month", previous=was, price=now, meter=meter)


def _with_repricing(phase: Phase, at: datetime, currency: str, policy: Policy) -> Phase:
    if phase.plan and phase.plan.id not in policy.plans:
        return phase  # The catalogue no longer has its prices.
    listed = price_list(phase.plan_id, phase.items, currency, policy)
    announced = phase.on(max([at, *(each.at for each in phase.repricings)]))
    if announced.relisted(listed) == announced:
        return phase
    earlier = (each for each in phase.repricings if each.at < at)
    return phase.but(repricings=(*earlier, Repricing(at=at, prices=listed)))
