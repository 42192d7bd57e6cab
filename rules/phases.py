"""What a subscription has for one period: its plan, its seats and its cycle, with the prices that it keeps."""

from datetime import datetime
from fractions import Fraction
from typing import Annotated, Self, TypeVar

from pydantic import Field

from duebook.fields import Cycle
from rules.catalog import Counting
from rules.cycles import CYCLES
from rules.limits import NO_LIMITS
from rules.price_forms import Price
from rules.value import Value

PricesByCycle = dict[Cycle, Price]
_Optional = TypeVar("_Optional")
Sparse = Annotated[_Optional, Field(exclude_if=lambda value: not value)]
"""Stored only where it is used, which keeps the JSON of a plain subscription short."""


def in_every_cycle(prices: PricesByCycle) -> PricesByCycle:
    """Adds the quarter and the half-year, which are stored only where they are not a multiple of the month."""
    if (month := prices.get("monthly")) is None:
        return prices
    return {cycle: prices.get(cycle) or month.times(Fraction(each.months), NO_LIMITS) for cycle, each in CYCLES.items()}


class Priced(Value):
    name: str
    prices: PricesByCycle
    """For each cycle that it is sold in, so that a change of cycle keeps the prices of the day when it was bought."""
    own: Sparse[tuple[Cycle, ...]] = ()
    """The cycles whose price the seller gave this subscription. `reprice` leaves them alone."""

    def is_sold(self, cycle: Cycle) -> bool:
        return cycle in self.prices or "monthly" in self.prices

    def price(self, cycle: Cycle) -> Price:
        return self.prices.get(cycle) or in_every_cycle(self.prices)[cycle]

    def in_words(self, cycle: Cycle) -> str:
        return self.price(cycle).in_words()

    def with_own(self, prices: PricesByCycle) -> Self:
        own = tuple(cycle for cycle in CYCLES if cycle in prices or cycle in self.own)
        return self.but(prices=in_every_cycle(self.prices) | prices, own=own)

    def relisted(self, listed: PricesByCycle) -> Self:
        """At the catalogue's prices, but for its own and for those that the catalogue no longer has."""
        before = in_every_cycle(self.prices)
        after = before | {cycle: price for cycle, price in in_every_cycle(listed).items() if cycle not in self.own}
        return self if after == before else self.but(prices=after)


class Item(Priced):
    """The seats of one product. An item stays when its quantity falls to zero, because it keeps the prices."""

    quantity: int = 0
    add_on: Sparse[bool] = False
    dearest: Sparse[int] = 0
    """A smaller quantity of this period and plan that cost more, as one can under a volume price."""


class MeterPrice(Value):
    """What a month's count costs."""

    name: str
    count: Counting
    price: Price


class HeldPlan(Priced):
    """A plan as it was on the day when it was taken. Its prices are the base fee."""

    id: str
    features: tuple[str, ...] = ()
    """They count only once the catalogue no longer has the plan."""
    seats: dict[str, PricesByCycle] = Field(default_factory=dict)
    usage: Sparse[dict[str, MeterPrice]] = Field(default_factory=dict)

    def in_words(self, cycle: Cycle) -> str:
        return super().in_words(cycle).removesuffix(" each")


class PriceList(Value):
    """The catalogue's prices on one day, for a plan and for the products that a subscription holds."""

    plan: HeldPlan | None = None
    products: dict[str, PricesByCycle] = Field(default_factory=dict)
    """One that the catalogue no longer has is left out."""

    def of(self, product: str, otherwise: PricesByCycle) -> PricesByCycle:
        return (self.products | (self.plan.seats if self.plan else {})).get(product, otherwise)


class Repricing(Value):
    """Prices that were announced for the first billing date at or after `at`."""

    at: datetime
    prices: PriceList


class Phase(Value):
    """What a subscription has for one period."""

    cycle: Cycle
    plan: Sparse[HeldPlan | None] = None
    items: dict[str, Item] = Field(default_factory=dict)
    """By product."""
    repricings: Sparse[tuple[Repricing, ...]] = ()
    """In order of their dates. Taking a plan drops them."""
    own_usage: Sparse[dict[str, MeterPrice]] = Field(default_factory=dict)
    """The prices that the seller gave this subscription, by meter."""

    @property
    def usage(self) -> dict[str, MeterPrice]:
        return (self.plan.usage if self.plan else {}) | self.own_usage

    @property
    def months(self) -> int:
        return CYCLES[self.cycle].months

    @property
    def plan_id(self) -> str | None:
        return self.plan.id if self.plan else None

    @property
    def quantities(self) -> dict[str, int]:
        """Of the products that have seats."""
        return {product: item.quantity for product, item in self.items.items() if item.quantity}

    @property
    def billed(self) -> list[tuple[Priced, int]]:
        """The plan and each product that has seats, with their quantities."""
        seats: list[tuple[Priced, int]] = [(item, item.quantity) for item in self.items.values() if item.quantity]
        return [(self.plan, 1), *seats] if self.plan else seats

    @property
    def cost(self) -> Fraction:
        """Of one period, before discount and tax."""
        return sum((each.price(self.cycle).cost(quantity) for each, quantity in self.billed), Fraction())

    def without_seats(self) -> Self:
        return self.but(items={product: item.but(quantity=0, dearest=0) for product, item in self.items.items()})

    def with_item(self, product: str, item: Item) -> Self:
        return self.but(items=self.items | {product: item})

    def item_for(self, product: str, listed: Item) -> Item:
        """The item that it has, or else one with no seats at its plan's price or the catalogue's."""
        if (held := self.items.get(product)) and held.prices:
            return held
        return listed.but(quantity=0, prices=PriceList(plan=self.plan).of(product, listed.prices))

    def taking(self, listed: PriceList) -> Self:
        """On the list's plan, and at its prices in place of any earlier ones."""
        items = {
            product: item.but(prices=listed.of(product, item.prices), own=(), dearest=0)
            for product, item in self.items.items()
        }
        return self.but(plan=listed.plan, items=items, repricings=(), own_usage={})

    def relisted(self, listed: PriceList) -> Self:
        plan = self.plan
        if plan and listed.plan:
            plan = plan.relisted(listed.plan.prices).but(seats=listed.plan.seats, usage=listed.plan.usage)
        items = {product: item.relisted(listed.of(product, {})) for product, item in self.items.items()}
        return self.but(plan=plan, items=items)

    def on(self, billing_date: datetime) -> Self:
        """With the new prices that apply to a period that starts then."""
        phase = self
        while phase.repricings and phase.repricings[0].at <= billing_date:
            phase = phase.relisted(phase.repricings[0].prices).but(repricings=phase.repricings[1:])
        return phase
