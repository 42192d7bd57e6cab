"""What a subscription may buy. Each function gives the change that is asked for, or refuses it."""

from collections.abc import Mapping
from decimal import Decimal

from duebook.errors import Code, Refused
from duebook.fields import MAX_PRODUCTS, Cycle
from duebook.prices import PriceTable
from rules.billing_schedule import BillingSchedule, Change
from rules.catalog import Product
from rules.phases import Phase, PricesByCycle
from rules.policy import Policy
from rules.pricing import given_price, listed_item, plan_named, price_list, product_named


def change_of_seats(
    quantities: Mapping[str, int], schedule: BillingSchedule, policy: Policy, *, taken_over: bool = False
) -> Change:
    """A product that is bought for the first time takes today's prices."""
    phase, seats = schedule.current, {}
    for product, quantity in quantities.items():
        held, later = phase.items.get(product), schedule.next.items.get(product)
        if held is None and not quantity:
            product_named(product, policy)
            continue
        if held and held.prices and later and later.prices:
            item = held
        elif product in policy.products or not (phase.plan and product in phase.plan.seats):
            item = listed_item(product, schedule.currency, policy)
        else:
            raise Refused(Code.INVALID, f"Product `{product}` is no longer for sale.", about="product")
        # A number that the subscription already has stays allowed, whatever the limits have become.
        if product in policy.products and quantity not in (0, held and held.quantity, later and later.quantity):
            # A paused subscription has no seats, and may resume with what it had.
            has_it = taken_over or (held is not None and (held.quantity > 0 or not phase.billed))
            _check_quantity(product, policy.products[product], quantity, has_it=has_it)
        seats[product] = item.but(quantity=quantity)
    if len(phase.items.keys() | seats.keys()) > MAX_PRODUCTS:
        raise Refused(Code.INVALID, f"A subscription may hold at most {MAX_PRODUCTS} products.")
    return Change(seats=seats)


def _check_quantity(name: str, product: Product, quantity: int, *, has_it: bool) -> None:
    if not (product.for_sale or has_it):
        raise Refused(Code.INVALID, f"Product `{name}` is no longer for sale.", about="product")
    if product.add_on and quantity > 1:
        raise Refused(Code.INVALID, f"`{name}` is an add-on, so its number is 0 or 1.", about="quantity")
    if not product.min <= quantity <= product.most:
        bound = f"at least {product.min:,}" if quantity < product.min else f"at most {product.most:,}"
        raise Refused(Code.INVALID, f"Product `{name}` is sold with {bound} seats.", about="quantity")


def check_plan_is_offered(plan: str, policy: Policy, *, by_seller: bool, taken_over: bool = False) -> None:
    listed = plan_named(plan, policy)
    if not (listed.public or by_seller):
        raise Refused(Code.SELLER_ONLY, f"Only the seller may give plan `{plan}`.", about="plan")
    if not (listed.for_sale or taken_over):
        raise Refused(Code.INVALID, f"Plan `{plan}` is no longer for sale.", about="plan")


def change_of_plan(plan: str, schedule: BillingSchedule, policy: Policy) -> Change:
    listed = price_list(plan, schedule.current.items, schedule.currency, policy)
    _check_sold(schedule.current.taking(listed), schedule.currency)  # Its cost is compared in the current cycle.
    return Change(plan=listed)


def own_prices(
    given: Mapping[str, Decimal | PriceTable], cycle: Cycle, schedule: BillingSchedule, policy: Policy, *, field: str
) -> dict[str, PricesByCycle]:
    if unknown := given.keys() - schedule.next.items.keys():
        raise Refused(Code.INVALID, f"The subscription has never held product `{min(unknown)}`.")
    return {name: {cycle: given_price(each, schedule.currency, policy, field=field)} for name, each in given.items()}


def check_sold(schedule: BillingSchedule) -> BillingSchedule:
    """Refuse a schedule that holds anything in a cycle or a currency that it has no price for.

    The plan that a downgrade leaves need not be sold in the next cycle, unless the downgrade is taken back.
    """
    for phase in (schedule.current, schedule.next):
        _check_sold(phase, schedule.currency)
    return schedule


def _check_sold(phase: Phase, currency: str) -> None:
    plan = {f"Plan `{phase.plan.id}`": phase.plan} if phase.plan else {}
    for what, each in {**plan, **{f"Product `{name}`": phase.items[name] for name in phase.quantities}}.items():
        if not each.is_sold(phase.cycle):
            where = f" on plan `{phase.plan.id}`" if phase.plan and each is not phase.plan else ""
            raise Refused(Code.INVALID, f"{what} has no {phase.cycle} price in {currency}{where}.", about="cycle")
