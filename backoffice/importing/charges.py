"""What a row's next period will cost, beside what the catalogue asks for the same plan and seats."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from backoffice.importing.schedule import discount_of, schedule_of, with_scheduled
from backoffice.importing.terms import terms_of
from backoffice.importing.values import ImportedSubscription
from duebook.errors import Refused
from duebook.fields import Cycle
from duebook.money import Money
from rules.phases import Phase
from rules.policy import Policy
from rules.price_forms import rounded
from rules.pricing import price_list

REMEMBERED = 10_000


class Charge(NamedTuple):
    """One period, from the next billing date. Tax, usage, earlier charges and the balance are not in it."""

    phase: Phase
    listed: Phase | None
    """The same at the catalogue's prices, if it has them all."""
    amount: Money | None
    """Less the discount. None if it does not renew."""
    catalogue: Money | None


@dataclass
class ChargeTotal:
    """The subscriptions that renew in one currency and cycle."""

    amount: Money
    catalogue: Money | None
    subscriptions: int = 0
    differing: int = 0


def charge_of(row: ImportedSubscription, policy: Policy) -> Charge:
    schedule = with_scheduled(schedule_of(row, policy).started(row.anchor), row, policy)
    phase, listed = schedule.next, _listed(schedule.next, row.currency, policy)
    if row.status == "paused" or not schedule.will_renew:
        return Charge(phase, listed, None, None)
    amount = rounded(phase.cost, row.currency, policy.limits)
    discount = row.discount and discount_of(row.discount, row, policy)
    if discount and discount.fits(phase) and (off := discount.line(amount, policy.limits)):
        amount += off.amount
    return Charge(phase, listed, amount, rounded(listed.cost, row.currency, policy.limits) if listed else None)


def _listed(phase: Phase, currency: str, policy: Policy) -> Phase | None:
    try:
        prices = price_list(phase.plan_id, phase.items, currency, policy)
    except Refused:
        return None
    items = {product: item.but(prices=prices.of(product, {})) for product, item in phase.items.items()}
    listed = phase.but(plan=prices.plan, items=items)
    return listed if all(each.is_sold(phase.cycle) for each, _ in listed.billed) else None


def charge_totals(rows: Iterable[ImportedSubscription], policy: Policy) -> dict[tuple[str, Cycle], ChargeTotal]:
    """By currency and cycle. Most rows of a file are on the same few terms, which are priced once."""
    totals: dict[tuple[str, Cycle], ChargeTotal] = {}
    known: dict[object, Charge] = {}
    for row in rows:
        terms = terms_of(vars(row)), tuple(row.seats.values()), row.cancel_at_period_end
        charge = known.get(terms) or charge_of(row, policy)
        if len(known) < REMEMBERED:
            known[terms] = charge
        if charge.amount is not None:
            nothing = Money(0, row.currency)
            total = totals.setdefault((row.currency, charge.phase.cycle), ChargeTotal(nothing, nothing))
            total.subscriptions += 1
            total.differing += charge.amount != charge.catalogue
            total.amount += charge.amount
            if total.catalogue is not None:
                total.catalogue = None if charge.catalogue is None else total.catalogue + charge.catalogue
    return totals
