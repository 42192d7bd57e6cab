"""What is for sale, at the prices that a purchase would get."""

from contextlib import suppress
from datetime import timedelta

from duebook.errors import Refused
from duebook.fields import Cycle
from duebook.state import Reading
from rules.catalog import Counting, CyclePrices, Plan, Product
from rules.cycles import CYCLES
from rules.phases import PricesByCycle, in_every_cycle
from rules.policy import Policy
from rules.price_forms import PerUnit, Price, rounded
from rules.pricing import listed_plan, listed_prices
from rules.setting_types import price_in


class CatalogTier(Reading):
    up_to: int | None = None
    """Its last unit. The last tier has none."""
    each: str
    flat: str | None = None


class CatalogPrice(Reading):
    """Of seats for a period, or usage for a month. It has `each`, `graduated` or `volume`, as in billing.toml."""

    included: int | None = None
    each: str | None = None
    per: int | None = None
    graduated: tuple[CatalogTier, ...] | None = None
    volume: tuple[CatalogTier, ...] | None = None
    text: str
    """The same in English, such as `3 included, then 10.00 each`."""


SeatPrices = dict[str, dict[Cycle, CatalogPrice]]


class CatalogProduct(Reading):
    id: str
    name: str
    add_on: bool
    min: int
    max: int | None = None
    prices: SeatPrices
    """By currency and cycle. Empty if only plans sell it."""


class CatalogPlan(Reading):
    id: str
    name: str
    public: bool
    trial_days: int | float | None = None
    trial_needs_method: bool | None = None
    features: tuple[str, ...]
    base_fee: dict[str, dict[Cycle, str]]
    """By currency and cycle."""
    seats: dict[str, SeatPrices]
    """By product, in place of that product's own prices."""
    usage: dict[str, dict[str, CatalogPrice]]
    """By meter and currency, for each month of any cycle. Other meters are free."""


class CatalogMeter(Reading):
    id: str
    name: str
    count: Counting


class CreditPackage(Reading):
    credits: int
    price: dict[str, str]
    """By currency."""


class Catalog(Reading):
    """Prices are before discount and tax. Plans, products and meters are in the order of billing.toml."""

    plans: tuple[CatalogPlan, ...]
    products: tuple[CatalogProduct, ...]
    meters: tuple[CatalogMeter, ...]
    credit_packages: tuple[CreditPackage, ...]


def catalog_of(policy: Policy, *, currency: str | None = None, private: bool = False) -> Catalog:
    """With `private`, it has the plans that only the seller may give too."""
    offered = (name for name, plan in policy.plans.items() if plan.for_sale and (plan.public or private))
    plans = tuple(plan for name in offered if (plan := _plan(name, policy.plans[name], policy, currency)).base_fee)
    in_plans = {product for plan in plans for product, prices in plan.seats.items() if prices}
    products = (_product(name, each, policy, currency) for name, each in policy.products.items() if each.for_sale)
    packages = (
        CreditPackage(
            credits=count, price={code: str(price_in(sums, code)) for code in sums if currency in (None, code)}
        )
        for count, sums in sorted(policy.credits.packages.items())
    )
    return Catalog(
        plans=plans,
        products=tuple(each for each in products if each.prices or each.id in in_plans),
        meters=tuple(CatalogMeter(id=name, name=each.name, count=each.count) for name, each in policy.meters.items()),
        credit_packages=tuple(each for each in packages if each.price),
    )


def _plan(name: str, plan: Plan, policy: Policy, only: str | None) -> CatalogPlan:
    held = {}
    for code in _currencies(plan, only):
        with suppress(Refused):  # It cannot be bought under the minimum charge, or with a meter unpriced.
            held[code] = listed_plan(name, code, policy)
    days = plan.trial / timedelta(days=1) if plan.trial else None
    return CatalogPlan(
        id=name,
        name=plan.name,
        public=plan.public,
        trial_days=int(days) if days and days.is_integer() else days,
        trial_needs_method=plan.trial_needs_method if days else None,
        features=plan.features,
        base_fee={
            code: {cycle: str(rounded(fee.cost(1), code, policy.limits)) for cycle, fee in _sold(each.prices)}
            for code, each in held.items()
        },
        seats={
            product: _seat_prices({code: each.seats[product] for code, each in held.items()})
            for product in plan.seats
            if policy.products[product].for_sale
        },
        usage={meter: {code: _price(each.usage[meter].price) for code, each in held.items()} for meter in plan.usage},
    )


def _product(name: str, product: Product, policy: Policy, only: str | None) -> CatalogProduct:
    prices = {}
    for code in _currencies(product, only):
        with suppress(Refused):
            prices[code] = listed_prices(product, code, policy, key=name)
    limits = {"min": max(product.min, 1), "max": 1 if product.add_on else product.max}
    about = {"id": name, "name": product.name, "add_on": product.add_on, "prices": _seat_prices(prices)}
    return CatalogProduct.model_validate(about | limits)


def _currencies(listed: CyclePrices, only: str | None) -> list[str]:
    return [code for code in listed.currencies if only in (None, code)]


def _sold(prices: PricesByCycle) -> list[tuple[Cycle, Price]]:
    sold = in_every_cycle(prices)
    return [(cycle, sold[cycle]) for cycle in CYCLES if cycle in sold]


def _seat_prices(by_currency: dict[str, PricesByCycle]) -> SeatPrices:
    return {
        code: {cycle: _price(price) for cycle, price in _sold(prices)} for code, prices in by_currency.items() if prices
    }


def _price(price: Price) -> CatalogPrice:
    shared = {"included": price.included or None, "text": price.in_words()}
    if isinstance(price, PerUnit):
        return CatalogPrice.model_validate({"each": str(price.each), "per": price.per, **shared})
    tiers = [
        CatalogTier(up_to=each.up_to, each=str(each.each), flat=str(each.flat) if each.flat else None)
        for each in price.tiers
    ]
    return CatalogPrice.model_validate({price.form: tiers, **shared})
