"""The terms and deadlines that an imported row stands for."""

from datetime import datetime

from backoffice.importing.prices import as_given, with_next_prices
from backoffice.importing.values import GivenPrices, ImportedDiscount, ImportedSubscription
from duebook.errors import Refused
from duebook.fields import share_of
from duebook.money import Money
from rules.billing_schedule import BillingSchedule
from rules.discounts import Discount, coupon_discount, coupon_named
from rules.documents import Line
from rules.dunning import Dunning
from rules.phases import HeldPlan, Item, Phase
from rules.policy import Policy
from rules.pricing import listed_plan, meter_price, price_list, seat_prices

_NO_PRICES = GivenPrices(by_column={})


def schedule_of(row: ImportedSubscription, policy: Policy) -> BillingSchedule:
    """As if it were about to be bought."""
    plan = None
    if row.plan:
        plan = as_given(listed_plan(row.plan, row.currency, policy), row.base_fee or _NO_PRICES, row, policy)
    items = {product: _item(row, product, plan, policy) for product in row.seats}
    first = _with_meters(Phase(cycle=row.cycle, plan=plan, items=items), row, policy)
    return BillingSchedule.before_start(row.currency, row.anchor, first)


def _with_meters(phase: Phase, row: ImportedSubscription, policy: Policy) -> Phase:
    if row.usage is None:
        return phase
    given = {meter: meter_price(meter, each.price, row.currency, policy) for meter, each in row.usage.items()}
    listed = {meter: price for meter, price in phase.usage.items() if meter in given}
    own = {meter: price for meter, price in given.items() if price != listed.get(meter)}
    return phase.but(plan=phase.plan and phase.plan.but(usage=listed), own_usage=own)


def _item(row: ImportedSubscription, product: str, plan: HeldPlan | None, policy: Policy) -> Item:
    listed = policy.products[product]
    try:
        prices = plan.seats[product] if plan and product in plan.seats else seat_prices(product, row.currency, policy)
    except Refused:  # The catalogue's price is under a gateway's minimum, which the row's own need not be.
        if product not in row.prices:
            raise
        prices = {}
    item = Item(name=listed.name, prices=prices, quantity=row.seats[product], add_on=listed.add_on)
    return as_given(item, row.prices_of(product), row, policy)


def with_scheduled(schedule: BillingSchedule, row: ImportedSubscription, policy: Policy) -> BillingSchedule:
    """Add the changes that take effect on the next billing date, and the discount that the current period had."""
    # Set here because `change` would grant added seats, and a dearer plan, at once.
    seats = row.next_seats or {}
    items = {name: item.but(quantity=seats.get(name, item.quantity)) for name, item in schedule.next.items.items()}
    later, staying = schedule.next.but(cycle=row.next_cycle or row.cycle, items=items), None
    if row.next_plan not in (None, row.plan):
        later, staying = later.taking(price_list(row.next_plan, items, row.currency, policy)), later
    later = later.but(
        plan=later.plan and with_next_prices(later.plan, row.base_fee or _NO_PRICES, row),
        items={name: with_next_prices(item, row.prices_of(name), row) for name, item in later.items.items()},
    )
    return schedule.but(
        next=later,
        staying=staying,
        cancelling=row.cancel_at_period_end and row.status != "paused",
        period_discount=_period_discount(row, policy),
    )


def discount_of(given: ImportedDiscount, row: ImportedSubscription, policy: Policy) -> Discount:
    """The old system accepted the coupon, so its `until` and `max_uses` do not count."""
    if given.coupon and given.percent is None and given.amount is None:
        discount = coupon_discount(*coupon_named(given.coupon, policy), row.currency)
    else:
        discount = Discount(
            coupon=given.coupon,
            percent=None if given.percent is None else share_of(given.percent),
            amount=None if given.amount is None else Money.parse(given.amount, row.currency),
        )
    # As with `set_discount`, three months off must not become three years off.
    cycles = given.cycles or discount.cycles or ((row.next_cycle or row.cycle,) if given.periods else None)
    return discount.but(periods=given.periods or discount.periods, plans=given.plans or discount.plans, cycles=cycles)


def _period_discount(row: ImportedSubscription, policy: Policy) -> Discount | None:
    if row.status in ("trialing", "paused") or not (given := row.period_discount or row.discount):
        return None
    discount = discount_of(given, row, policy)
    return discount if (discount.percent or discount.amount) and discount.is_for_plan(row.plan) else None


def pending_lines_of(row: ImportedSubscription, policy: Policy) -> list[Line]:
    lines = [
        Line.carried_debt(f"{policy.products[product].name}, added earlier", Money.parse(owed, row.currency), product)
        for product, owed in (row.prorations or {}).items()
        if owed
    ]
    if row.pending_charges:
        owed = Money.parse(row.pending_charges, row.currency)
        lines.append(Line(kind="charge", description="Earlier charges", quantity=1, unit_price=owed, amount=owed))
    return lines


def dunning_of_row(row: ImportedSubscription, policy: Policy, now: datetime, *, named: str | None) -> Dunning:
    """Past rounds and reminders were the old system's, and so were the notices that the status shows."""
    deadlines = policy.dunning.terms if row.due_at else policy.dunning.named(named)
    dunning = Dunning.begin(row.overdue_since or now, deadlines).joined_at(now)
    if row.grace_until:
        dunning = dunning.extended(row.grace_until - dunning.suspends_at, now)
    if row.status == "suspended":
        dunning = dunning.but(suspends_at=min(dunning.suspends_at, now))
        if dunning.warns_at <= now:
            return dunning.after_warning(now)
    # A warning that is already late still gets its term, and the mails should name the day that this gives.
    return dunning.but(ends_at=max(dunning.ends_at, now + dunning.warning_lasts))
