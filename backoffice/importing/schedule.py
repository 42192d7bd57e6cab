"""The terms and deadlines that an imported row stands for."""

from datetime import datetime
from decimal import Decimal
from fractions import Fraction

from backoffice.importing.values import ImportedSubscription
from duebook.fields import Cycle
from duebook.money import Money
from rules.billing_schedule import BillingSchedule, Change
from rules.cycles import CYCLES, other_cycle
from rules.documents import Line
from rules.dunning import Dunning
from rules.phases import Item, Phase
from rules.policy import Policy
from rules.price_forms import PerUnit, Price
from rules.pricing import seat_prices


def schedule_of(row: ImportedSubscription, policy: Policy) -> BillingSchedule:
    """As if it were about to be bought."""
    items = {
        product: Item(name=policy.products[product].name, prices=_prices(row, product, policy), quantity=seats)
        for product, seats in row.seats.items()
    }
    return BillingSchedule.before_start(row.currency, row.anchor, Phase(cycle=row.cycle, items=items))


def _given(row: ImportedSubscription, product: str, *prices: dict[str, Decimal] | None) -> dict[Cycle, Price]:
    """From the prices for its own cycle, and those for the other."""
    cycles = zip((row.cycle, other_cycle(row.cycle)), prices, strict=True)
    sums = {cycle: given[product] for cycle, given in cycles if given and product in given}
    return {cycle: PerUnit(each=Money.parse(each, row.currency)) for cycle, each in sums.items()}


def _prices(row: ImportedSubscription, product: str, policy: Policy) -> dict[Cycle, Price]:
    given = _given(row, product, row.prices, row.other_prices)
    if len(given) == 2:
        return given
    listed = policy.products[product].is_sold_in(row.currency)
    catalogue = seat_prices(product, row.currency, policy) if listed else {}
    own = given.get(row.cycle)
    if own is None or own == catalogue.get(row.cycle):
        return catalogue | given
    # A customer with a price of its own keeps the same share of the catalogue's when it changes cycle.
    costs = {cycle: price.cost(1) for cycle, price in catalogue.items()}
    if not (costs and all(costs.values())):
        costs = {cycle: policy.pricing.months_charged(cycle) or Fraction(CYCLES[cycle].months) for cycle in CYCLES}
    least = PerUnit(each=policy.minimum(row.currency)) if own.cost(1) else own
    scaled = {cycle: own.times(cost / costs[row.cycle], policy.limits) for cycle, cost in costs.items()}
    return {cycle: max(price, least, key=lambda each: each.cost(1)) for cycle, price in scaled.items()} | given


def with_scheduled(schedule: BillingSchedule, row: ImportedSubscription) -> BillingSchedule:
    """Add the changes that take effect on the next billing date."""
    prices = {product: _given(row, product, row.next_prices, row.next_other_prices) for product in row.seats}
    schedule = schedule.change(Change(cycle=row.next_cycle))
    # Set here because `change` would grant added seats at once.
    items = {
        product: item.but(
            quantity=(row.next_seats or {}).get(product, item.quantity), prices=item.prices | prices[product]
        )
        for product, item in schedule.next.items.items()
    }
    cancelling = row.cancel_at_period_end and row.status != "paused"
    return schedule.but(next=schedule.next.but(items=items), cancelling=cancelling)


def pending_lines_of(row: ImportedSubscription, policy: Policy) -> list[Line]:
    return [
        Line.carried_debt(f"{policy.products[product].name}, added earlier", Money.parse(owed, row.currency), product)
        for product, owed in (row.prorations or {}).items()
        if owed
    ]


def dunning_of_row(row: ImportedSubscription, policy: Policy, now: datetime) -> Dunning:
    """Rounds whose time has passed were the old system's, and so were the notices that the status shows."""
    dunning = Dunning.begin(row.overdue_since or now, policy.dunning).but(last_round_at=now, holds_counted_to=now)
    if row.grace_until:
        dunning = dunning.extended(row.grace_until - dunning.suspends_at, now)
    if row.status == "suspended":
        dunning = dunning.but(suspends_at=min(dunning.suspends_at, now))
        if dunning.warns_at <= now:
            return dunning.after_warning(now)
    # A warning that is already late still gets its term, and the mails should name the day that this gives.
    return dunning.but(ends_at=max(dunning.ends_at, now + dunning.warning_lasts))
