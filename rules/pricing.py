"""Looking up prices in the catalogue, and checking those that a command gives."""

from collections.abc import Iterable, Mapping
from decimal import Decimal

from duebook.errors import Code, Refused
from duebook.money import Money
from duebook.prices import PriceTable
from rules.catalog import CyclePrices, Meter, Plan, Product
from rules.documents import Line
from rules.phases import HeldPlan, Item, MeterPrice, PriceList, PricesByCycle
from rules.policy import Policy
from rules.price_forms import Price, price_of, rounded
from rules.setting_types import price_in


def money(amount: Decimal, currency: str, *, field: str) -> Money:
    try:
        return Money.parse(amount, currency)
    except ValueError as error:
        raise Refused(Code.INVALID, f"{field}: {error}.") from None


def positive_amount(amount: Decimal | None, currency: str) -> Money | None:
    """A command's optional `amount`."""
    if amount is not None and not amount:
        raise Refused(Code.INVALID, "amount: expected more than zero.")
    return None if amount is None else money(amount, currency, field="amount")


def chargeable(price: Money, policy: Policy, *, what: str) -> Money:
    # Anything between zero and the minimum could be invoiced but never collected.
    minimum = policy.minimum(price.currency)
    if price and price < minimum:
        raise Refused(Code.INVALID, f"{what} is {price}; it must be zero or at least {minimum.with_code}.")
    return price


def given_price(given: Decimal | PriceTable, currency: str, policy: Policy, *, field: str) -> Price:
    """Only a table's sums may be finer than a cent, or under the minimum charge."""
    if isinstance(given, Decimal):
        chargeable(money(given, currency, field=field), policy, what="The price")
    return price_of(given, currency)


def product_named(product: str, policy: Policy) -> Product:
    if product not in policy.products:
        raise Refused(Code.INVALID, f"There is no product `{product}`. {_known(policy.products)}", about="product")
    return policy.products[product]


def plan_named(plan: str, policy: Policy) -> Plan:
    if plan not in policy.plans:
        public = (name for name, each in policy.plans.items() if each.public)
        raise Refused(Code.INVALID, f"There is no plan `{plan}`. {_known(public)}", about="plan")
    return policy.plans[plan]


def meter_named(meter: str, policy: Policy) -> Meter:
    if meter not in policy.meters:
        raise Refused(Code.INVALID, f"There is no meter `{meter}`. {_known(policy.meters)}", about="meter")
    return policy.meters[meter]


def meter_price(meter: str, given: Decimal | PriceTable, currency: str, policy: Policy) -> MeterPrice:
    listed = meter_named(meter, policy)
    return MeterPrice(name=listed.name, count=listed.count, price=price_of(given, currency))


def _known(names: Iterable[str]) -> str:
    listed = ", ".join(list(names)[:10])
    return f"The catalogue has: {listed}." if listed else "The catalogue has none."


def listed_prices(listed: CyclePrices, currency: str, policy: Policy, *, key: str) -> PricesByCycle:
    """Empty if it is not sold in that currency. `key` is its place in billing.toml."""
    given = {cycle: prices[currency] for cycle, prices in listed.by_cycle.items() if currency in prices}
    prices = {cycle: price_of(price, currency) for cycle, price in given.items()}
    if "monthly" in given and "annual" not in given:
        given["annual"] = given["monthly"]
        prices["annual"] = prices["monthly"].times(policy.pricing.months_charged("annual"), policy.limits)
    for cycle, price in prices.items():
        if isinstance(given[cycle], Decimal):
            chargeable(rounded(price.cost(1), currency), policy, what=f"The price {key}.{cycle}")
    return prices


def seat_prices(product: str, currency: str, policy: Policy) -> PricesByCycle:
    return listed_prices(product_named(product, policy), currency, policy, key=f"products.{product}")


def listed_item(product: str, currency: str, policy: Policy) -> Item:
    """With no seats, at the catalogue's prices."""
    listed = product_named(product, policy)
    return Item(name=listed.name, prices=seat_prices(product, currency, policy), add_on=listed.add_on)


def listed_plan(plan: str, currency: str, policy: Policy) -> HeldPlan:
    listed, key = plan_named(plan, policy), f"plans.{plan}"
    seats = {
        name: listed_prices(each, currency, policy, key=f"{key}.seats.{name}") for name, each in listed.seats.items()
    }
    prices = listed_prices(listed, currency, policy, key=key)
    if prices and (unpriced := next((name for name, each in listed.usage.items() if currency not in each), None)):
        raise Refused(Code.INVALID, f"Plan `{plan}` has no price in {currency} for meter `{unpriced}`.", about="plan")
    usage = {name: meter_price(name, each[currency], currency, policy) for name, each in listed.usage.items() if prices}
    return HeldPlan(id=plan, name=listed.name, prices=prices, features=listed.features, seats=seats, usage=usage)


def price_list(plan: str | None, held: Mapping[str, Item], currency: str, policy: Policy) -> PriceList:
    products = {product: seat_prices(product, currency, policy) for product in held if product in policy.products}
    return PriceList(plan=listed_plan(plan, currency, policy) if plan else None, products=products)


def service_line(service: str, amount: Decimal | None, currency: str, policy: Policy) -> Line:
    if service not in policy.services:
        raise Refused(Code.INVALID, f"There is no service `{service}`. {_known(policy.services)}")
    listed = policy.services[service]
    price = price_in(listed.price, currency) if amount is None else money(amount, currency, field="amount")
    if price is None:
        raise Refused(Code.INVALID, f"Service `{service}` has no price in {currency}, so amount is required.")
    chargeable(price, policy, what="The service's amount")
    return Line(kind="service", description=listed.name, product=service, quantity=1, unit_price=price, amount=price)
