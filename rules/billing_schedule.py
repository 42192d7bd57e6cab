"""What a subscription has in this period and in the next, and how a change alters that."""

from collections.abc import Callable
from datetime import datetime
from typing import Any, Self

from pydantic import Field, model_validator

from duebook.fields import Cycle
from rules.calendar import Period, billing_date
from rules.discounts import Discount
from rules.phases import Item, MeterPrice, Phase, PriceList, PricesByCycle, Sparse
from rules.value import Value


class Change(Value):
    """What a command asks of a subscription. Whatever it does not name stays as it is."""

    seats: dict[str, Item] = Field(default_factory=dict)
    """The new quantity of each product. An item's prices count only if the subscription has none for the product."""
    cycle: Cycle | None = None
    prices: dict[str, PricesByCycle] = Field(default_factory=dict)
    """The subscription's own, by product."""
    plan: PriceList | None = None
    """Another plan, with the prices that taking it fixes."""


class BillingSchedule(Value):
    """A subscription's billing dates, with what it has now and what it will have from the next of those dates."""

    currency: str
    anchor: datetime
    months: int = 0
    """From the anchor to the end of the current period."""
    began: Sparse[datetime | None] = None
    """The start of a trial or of a shortened first period. Both end at the anchor."""
    trial: Sparse[bool] = False
    current: Phase
    next: Phase
    """It lists the same products as `current`."""
    staying: Sparse[Phase | None] = None
    """While a downgrade is scheduled, what `next` would be without it."""
    discount: Sparse[Discount | None] = None
    """For the periods that are yet to be invoiced."""
    period_discount: Sparse[Discount | None] = None
    """The one that the current period's invoice had."""
    cancelling: bool = False
    noticed: bool = False
    """This period's advance notice was sent, or left out."""
    quiet_until: datetime | None = None
    """Advance notices that were due by then are left out, also those of periods that are yet to be invoiced."""

    @classmethod
    def before_start(cls, currency: str, anchor: datetime, first: Phase) -> Self:
        return cls(currency=currency, anchor=anchor, current=first.without_seats().but(plan=None), next=first)

    @property
    def whole_period(self) -> Period:
        """One cycle, up to the next billing date. Prorations are shares of it."""
        start = billing_date(self.anchor, self.months - self.current.months)
        return Period(start, billing_date(self.anchor, self.months))

    @property
    def period(self) -> Period:
        return Period(self.began, self.anchor) if self.began else self.whole_period

    @property
    def bills_usage(self) -> bool:
        """Usage has a price in this period."""
        return bool(self.current.usage) and not self.trial

    @property
    def will_renew(self) -> bool:
        return bool(self.next.plan or self.next.quantities) and not self.cancelling

    @property
    def discount_between(self) -> Discount | None:
        """What reduces purchases and other invoices until the next period's. Only a percentage does."""
        return self.period_discount if self.period_discount and self.period_discount.amount is None else None

    def change(self, change: Change) -> Self:
        """Added seats and a plan that costs no less start at once, and all else on the next billing date.

        In a trial everything starts at once.
        """
        after = self._with_plan(change.plan) if change.plan else self
        for product, asked in change.seats.items():
            after = after._with_seats(product, asked)
        for product, prices in change.prices.items():
            after = after._with_price(product, prices)
        return after.later(lambda phase: phase.but(cycle=change.cycle or phase.cycle))._at_once_in_a_trial()

    def with_base_fee(self, plan: str, prices: PricesByCycle) -> Self:
        def priced(phase: Phase) -> Phase:
            return phase.but(plan=phase.plan.with_own(prices)) if phase.plan and phase.plan.id == plan else phase

        return self.later(priced)._at_once_in_a_trial()

    def with_meter_price(self, meter: str, price: MeterPrice) -> Self:
        return self.later(lambda phase: phase.but(own_usage=phase.own_usage | {meter: price}))._at_once_in_a_trial()

    def _at_once_in_a_trial(self) -> Self:
        return self.but(current=self.next) if self.trial else self

    def later(self, alter: Callable[[Phase], Phase]) -> Self:
        """Alter the next period, whether or not a scheduled downgrade is taken back."""
        return self.but(next=alter(self.next), staying=self.staying and alter(self.staying))

    def _with_seats(self, product: str, asked: Item) -> Self:
        item, cycle = self.current.item_for(product, asked), self.current.cycle
        if asked.quantity > item.quantity:
            counts = (asked.quantity, item.quantity, item.dearest)
            dearest = max(counts, key=item.price(cycle).cost) if item.is_sold(cycle) else asked.quantity
            item = item.but(quantity=asked.quantity, dearest=0 if dearest == asked.quantity else dearest)
        after = self.later(lambda to: to.with_item(product, to.item_for(product, asked).but(quantity=asked.quantity)))
        return after.but(current=self.current.with_item(product, item))

    def _with_price(self, product: str, prices: PricesByCycle) -> Self:
        return self.later(lambda phase: phase.with_item(product, phase.items[product].with_own(prices)))

    def _with_plan(self, listed: PriceList) -> Self:
        now, staying = self.current.taking(listed), self.staying or self.next
        if not self.trial and now.cost < self.current.cost:
            return self.but(next=staying.taking(listed), staying=staying)
        discount, period_discount = (
            each if each and each.is_for_plan(now.plan_id) else None for each in (self.discount, self.period_discount)
        )
        after = self.but(current=now, next=staying.taking(listed), staying=None)
        return after.but(discount=discount, period_discount=period_discount)

    def without_downgrade(self) -> Self:
        return self.but(next=self.staying or self.next, staying=None)

    def renewed(self) -> Self:
        """In the next period, which has used one period of the discount."""
        phase = self.next.on(billing_date(self.anchor, self.months))
        discount = self.discount if self.discount and self.discount.fits(phase) else None
        after = self.but(months=self.months + phase.months, current=phase, next=phase, staying=None, noticed=False)
        return after.but(
            began=None, trial=False, period_discount=discount, discount=discount and discount.after_a_period()
        )

    def started(self, anchor: datetime, *, until: datetime | None = None) -> Self:
        """In a first period from `anchor`. With `until` that period is shortened, and its end becomes the anchor."""
        schedule = self.but(anchor=anchor, months=0).renewed()
        return schedule.but(anchor=until, months=0, began=anchor) if until else schedule

    def in_trial(self, trial: Period) -> Self:
        return self.but(anchor=trial.end, months=0, began=trial.start, trial=True, current=self.next)

    def emptied(self) -> Self:
        """Paused or ended. `current` still names the last plan."""
        later = (self.staying or self.next).without_seats().but(plan=None)
        return self.but(current=self.current.without_seats(), next=later, staying=None, cancelling=False, trial=False)

    @model_validator(mode="before")
    @classmethod
    def _upgrade(cls, stored: Any) -> Any:
        """0.1.0 stored both phases together, as `holdings`."""
        if "holdings" not in stored:
            return stored
        if stored.get("prorations"):
            raise ValueError("these prorations were not migrated to pending lines")
        now = {product: upgraded_item(held, held["usable"]) for product, held in stored["holdings"].items()}
        later = {
            product: upgraded_item(held | {"prices": held["prices"] | held["next_prices"]}, held["wanted"])
            for product, held in stored["holdings"].items()
        }
        return stored | {
            "current": {"cycle": stored["cycle"], "items": now},
            "next": {"cycle": stored["next_cycle"], "items": later},
        }


def upgraded_item(held: dict[str, Any], quantity: int) -> dict[str, Any]:
    """An item as 0.1.0 stored it, in today's JSON."""
    prices = {cycle: {"form": "per_unit", "each": each} for cycle, each in held["prices"].items()}
    return {"name": held["name"], "quantity": quantity, "prices": prices, "own": held.get("own", ())}
