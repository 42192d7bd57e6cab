"""What billing.toml offers: products, plans, meters and coupons."""

from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import Any, Literal, Self

from pydantic import Field, StrictBool, StrictInt, model_validator

from duebook.fields import MAX_SEATS, Currency, Cycle, Fields, Id, Instant, Periods, Text
from duebook.prices import ListedPrice
from rules.cycles import CYCLES
from rules.setting_types import Duration, Prices, SeatPrices, Share

MAX_FEATURES = 500
Counting = Literal["sum", "max", "last", "unique"]


class CyclePrices(Fields):
    monthly: SeatPrices = Field(default_factory=dict)
    """The price for a month, by currency. Without it, only the cycles that are listed are sold."""
    quarterly: SeatPrices = Field(default_factory=dict)
    """The price for 3 months, in place of 3 times the monthly one."""
    semiannual: SeatPrices = Field(default_factory=dict)
    """The price for 6 months, in place of 6 times the monthly one."""
    annual: SeatPrices = Field(default_factory=dict)
    """The price for a year, in place of 12 months less the annual discount."""

    @property
    def by_cycle(self) -> dict[Cycle, SeatPrices]:
        return {cycle: getattr(self, cycle) for cycle in CYCLES}

    @property
    def currencies(self) -> list[str]:
        return list({currency: None for prices in self.by_cycle.values() for currency in prices})

    def is_sold_in(self, currency: str) -> bool:
        return currency in self.currencies


class Product(CyclePrices):
    name: Text
    """The name on invoices."""
    min: StrictInt = Field(1, ge=0, le=MAX_SEATS)
    """The fewest seats that a subscription may have, other than none."""
    max: StrictInt | None = Field(None, ge=1, le=MAX_SEATS)
    """The most seats that a subscription may have."""
    add_on: StrictBool = False
    """A flat extra, such as single sign-on. It is had once, is never assigned, and its id is among the features."""
    for_sale: StrictBool = True
    """False keeps it for those who have it, and sells it to nobody else."""

    @property
    def most(self) -> int:
        return 1 if self.add_on else self.max or MAX_SEATS

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.add_on and (self.min > 1 or (self.max or 1) > 1):
            raise ValueError("an add-on is had once, so expected no min or max above 1")
        if self.min > self.most:
            raise ValueError("expected min to be no more than max")
        return self


class Meter(Fields):
    name: Text
    """The name on invoices."""
    count: Counting = "sum"
    """A month's count: the `sum` of the quantities, their `max`, the `last` one, or the number of `unique` values."""


class Plan(CyclePrices):
    """Its prices by cycle are the base fee, which may be zero."""

    name: Text
    """The name on invoices and pages."""
    trial: Duration | None = None
    """The length of its free trial."""
    trial_needs_method: StrictBool = False
    """Whether the trial needs a payment method."""
    features: tuple[Id, ...] = Field((), max_length=MAX_FEATURES)
    """What `/access` lists while a subscription has full access."""
    seats: dict[Id, CyclePrices] = Field(default_factory=dict)
    """Prices by product, in place of the catalogue's in every cycle."""
    usage: dict[Id, dict[Currency, ListedPrice]] = Field(default_factory=dict)
    """Prices by meter and currency, for each month. A meter that is not listed is counted, and free."""
    public: StrictBool = True
    """False lets only the seller give it, and hides it in the portal."""
    for_sale: StrictBool = True
    """False keeps it for those who have it, and sells it to nobody else."""

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if not self.currencies:
            raise ValueError('expected a base fee, such as monthly = { USD = "0.00" }')
        if self.trial == timedelta():
            raise ValueError("trial: expected a length above zero, or none")
        return self


class Coupon(Fields):
    percent: Share | None = None
    """What it takes off, such as "20%"."""
    amount: Prices | None = None
    """What it takes off each period's invoice, by currency, in place of a percentage."""
    periods: Periods | None = None
    """For how many periods. Without it, for ever."""
    plans: tuple[Id, ...] | None = Field(None, min_length=1)
    """The plans that it is for. Without it, any plan or none."""
    cycles: tuple[Cycle, ...] | None = Field(None, min_length=1)
    """The cycles that it is for. Without it, any; but with `periods`, only monthly."""
    until: Instant | None = None
    """From this instant its code is refused."""
    max_uses: StrictInt | None = Field(None, ge=0, le=10**15)
    """How many accounts may use it."""

    @model_validator(mode="after")
    def _percent_or_amount(self) -> Self:
        if (self.percent is None) == (not self.amount):
            raise ValueError("expected either a percent or an amount")
        return self


def name_faults(tables: Mapping[str, Any]) -> Iterator[str]:
    """Each name must stand for one thing that exists. It reads a file's raw tables, whatever else is wrong in them."""
    products, plans = _tables_in(tables, "products"), _tables_in(tables, "plans")
    for name, plan in plans.items():
        for meter in _tables_in(plan, "usage"):
            if meter not in _tables_in(tables, "meters"):
                yield f"plans.{name}.usage.{meter}: there is no such meter"
        for product, prices in _tables_in(plan, "seats").items():
            if product not in products:
                yield f"plans.{name}.seats.{product}: there is no such product"
            elif not any(prices.get(cycle) for cycle in CYCLES):
                yield f"plans.{name}.seats.{product}: expected a price for at least one cycle"
    in_plans = {product for plan in plans.values() for product in _tables_in(plan, "seats")}
    for name, listed in products.items():
        if name not in in_plans and all(listed.get(cycle) is None for cycle in CYCLES):
            yield f"products.{name}.monthly is required, or a price in another cycle or in a plan"
    codes: dict[str, str] = {}
    for code, coupon in _tables_in(tables, "coupons").items():
        if codes.setdefault(code.lower(), code) != code:
            yield f"coupons.{code}: its code differs from {codes[code.lower()]} only in letter case"
        for name in coupon["plans"] if isinstance(coupon.get("plans"), list | tuple) else ():
            if isinstance(name, str) and name not in plans:
                yield f"coupons.{code}.plans: there is no plan {name}"


def _tables_in(parent: Mapping[str, Any], key: str) -> dict[str, Mapping[str, Any]]:
    found = parent[key].items() if isinstance(parent.get(key), Mapping) else ()
    return {name: table if isinstance(table, Mapping) else {} for name, table in found}
