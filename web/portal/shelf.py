"""What the portal offers an account: plans, products and cycles, with their prices in words."""

from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import NamedTuple

from adapters import formats
from duebook.fields import MAX_SEATS, Cycle
from rules.billing_schedule import BillingSchedule
from rules.cycles import CYCLES
from rules.phases import HeldPlan, Item, MeterPrice, Phase, Priced
from rules.policy import Policy
from rules.price_forms import rounded
from rules.pricing import listed_item, listed_plan
from rules.repricing import first_billing_date

_COUNTED = {
    "sum": "Each month",
    "max": "On each month's highest count",
    "last": "On each month's last count",
    "unique": "Each month, with each one counted once",
}


def plans_on_sale(policy: Policy, currency: str) -> list[str]:
    return [name for name, plan in policy.plans.items() if plan.public and plan.for_sale and plan.is_sold_in(currency)]


def first_phase(plan: str | None, policy: Policy, currency: str) -> Phase:
    """What a buyer of this plan has before choosing any seat."""
    return Phase(cycle="monthly", plan=listed_plan(plan, currency, policy) if plan else None)


def products_for(policy: Policy, currency: str, phase: Phase) -> dict[str, Item]:
    """What is for sale, in the catalogue's order, and what the phase holds, at the prices that it keeps."""
    listed = {
        name: phase.item_for(name, listed_item(name, currency, policy))
        for name, product in policy.products.items()
        if product.for_sale
    }
    # A paused subscription may resume with a product that is no longer for sale.
    kept = {
        name: item
        for name, item in phase.items.items()
        if item.quantity or not phase.billed or name not in policy.products
    }
    return {name: item for name, item in (listed | kept).items() if item.prices}


def products_in_cycle(policy: Policy, currency: str, phase: Phase, cycle: Cycle) -> dict[str, Item]:
    return {name: item for name, item in products_for(policy, currency, phase).items() if item.is_sold(cycle)}


def cycles_for(
    policy: Policy, currency: str, *, every: Iterable[Priced] = (), some: Iterable[Priced] = ()
) -> list[Cycle]:
    """The cycles that `every` thing and one of `some` is sold in.

    A monthly price gives all four, but a quarter or a half-year is offered only by a seller who lists one.
    """
    plans = [policy.plans[name] for name in plans_on_sale(policy, currency)]
    tables = [*policy.products.values(), *plans, *(seats for plan in plans for seats in plan.seats.values())]
    listed = {cycle for table in tables for cycle, prices in table.by_cycle.items() if currency in prices}
    every, some = list(every), list(some)
    return [
        cycle
        for cycle, length in CYCLES.items()
        if (length.months in (1, 12) or cycle in listed)
        and all(each.is_sold(cycle) for each in every)
        and (not some or any(each.is_sold(cycle) for each in some))
    ]


def price_words(priced: Priced, cycle: Cycle) -> str:
    """`$49.00 a month`, `$12.00 a seat, each month` or `Each month: 3 included, then $10.00 each`."""
    price, unit = priced.price(cycle), CYCLES[cycle].unit
    if isinstance(priced, HeldPlan) or (isinstance(priced, Item) and priced.add_on):
        cost = rounded(price.cost(1), price.unit_price.currency)
        if cost:
            return f"{formats.money(cost)} a {unit}"
        return "Included" if isinstance(priced, Item) else "No base fee" if priced.seats else "Free"
    if price.is_plain:
        return f"{formats.money(price.unit_price)} a seat, each {unit}"
    return f"Each {unit}: {price.in_words(formats.money)}"


def usage_words(priced: MeterPrice | None) -> str:
    """`Each month: 10,000 included, then $0.002 each`, in every cycle."""
    return f"{_COUNTED[priced.count]}: {priced.price.in_words(formats.money)}" if priced else "Free"


def bounds_of(product: str, policy: Policy) -> tuple[int, int]:
    """The fewest seats other than none, and the most."""
    listed = policy.products.get(product)
    return (max(listed.min, 1), listed.most) if listed else (1, MAX_SEATS)


def bounds_words(product: str, policy: Policy) -> str:
    """`5 to 50 seats`. Empty if the seller sets no limit."""
    least, most = bounds_of(product, policy)
    if most == MAX_SEATS:
        return f"at least {least:,} seats" if least > 1 else ""
    seats = f"{most:,} seat{'s' * (most > 1)}"
    return f"exactly {seats}" if least == most else f"{least:,} to {seats}" if least > 1 else f"at most {seats}"


def feature_name(feature: str, policy: Policy) -> str:
    """A feature has only an id, unless an add-on also gives it."""
    product = policy.products.get(feature)
    return product.name if product and product.add_on else feature[0].upper() + feature[1:].replace("_", " ")


class NewPrice(NamedTuple):
    """A price that was announced, and is not yet in force."""

    at: datetime
    name: str
    previous: str
    price: str


def new_prices(schedule: BillingSchedule) -> Iterator[NewPrice]:
    before, cycle = schedule.next, schedule.next.cycle
    for repricing in before.repricings if schedule.will_renew else ():
        at = first_billing_date(schedule, repricing.at)
        after = before.on(at)
        for (was, _), (now, _) in zip(before.billed, after.billed, strict=True):
            if was.price(cycle) != now.price(cycle):
                yield NewPrice(at, was.name, price_words(was, cycle), price_words(now, cycle))
        for meter, priced in (before.usage | after.usage).items():
            previous, price = (usage_words(phase.usage.get(meter)) for phase in (before, after))
            if previous != price:
                yield NewPrice(at, priced.name, previous, price)
        before = after
