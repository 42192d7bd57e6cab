"""Discounts: which invoices they reduce, and by how much."""

from datetime import datetime
from decimal import Decimal
from typing import Self

from duebook.errors import Code, Refused
from duebook.fields import Cycle, as_percent
from duebook.money import Money
from duebook.state import DiscountState
from rules.catalog import Coupon
from rules.documents import Line
from rules.limits import Limits
from rules.phases import Phase
from rules.policy import Policy
from rules.setting_types import price_in
from rules.value import Value


class Discount(Value):
    """A subscription's discount, with the terms that it was given with."""

    coupon: str | None = None
    percent: Decimal | None = None
    """A share: 0.2 is 20%."""
    amount: Money | None = None
    periods: int | None = None
    """How many period invoices it has left to reduce."""
    plans: tuple[str, ...] | None = None
    cycles: tuple[Cycle, ...] | None = None

    def is_for_plan(self, plan: str | None) -> bool:
        return self.plans is None or plan in self.plans

    def fits(self, phase: Phase) -> bool:
        return self.is_for_plan(phase.plan_id) and (self.cycles is None or phase.cycle in self.cycles)

    def after_a_period(self) -> Self | None:
        if self.periods is None:
            return self
        return self.but(periods=self.periods - 1) if self.periods > 1 else None

    def line(self, subtotal: Money, limits: Limits) -> Line | None:
        """The negative line that follows lines of this sum. What an amount has left over is lost."""
        if self.amount is None:
            share = self.percent or Decimal(0)
            off, working = limits.rounded(subtotal, share), f"{as_percent(share)} of {subtotal}"
        else:
            off = min(limits.rounded(self.amount), subtotal)
            working = f"{self.amount} off" + (f", up to {subtotal}" if subtotal < self.amount else "")
        if off.minor <= 0:
            return None
        name, amount = f"Discount, coupon {self.coupon}" if self.coupon else "Discount", off.times(-1)
        return Line(kind="discount", description=name, quantity=1, unit_price=amount, amount=amount, working=working)

    def state(self) -> DiscountState:
        return DiscountState(
            coupon=self.coupon,
            percent=None if self.percent is None else as_percent(self.percent),
            amount=None if self.amount is None else str(self.amount),
            periods=self.periods,
        )


def coupon_named(typed: str, policy: Policy) -> tuple[str, Coupon]:
    """Its code as billing.toml spells it, and its terms."""
    for code, coupon in policy.coupons.items():
        if code.lower() == typed.lower():
            return code, coupon
    raise coupon_refused("There is no coupon with that code.")


def coupon_discount(code: str, coupon: Coupon, currency: str) -> Discount:
    amount = price_in(coupon.amount, currency) if coupon.amount else None
    if coupon.amount and amount is None:
        raise coupon_refused(f"Coupon {code} is not for {currency}.")
    # Three months off must not become three years off.
    cycles = coupon.cycles or (("monthly",) if coupon.periods else None)
    terms = {"percent": coupon.percent, "periods": coupon.periods, "plans": coupon.plans}
    return Discount(coupon=code, amount=amount, cycles=cycles).but(**terms)


def offered_discount(code: str, coupon: Coupon, phase: Phase, currency: str, now: datetime) -> Discount:
    """`phase` is the next period to be invoiced. The books decide whether the code has a use left."""
    if coupon.until and now >= coupon.until:
        raise coupon_refused(f"Coupon {code} has expired.")
    discount = coupon_discount(code, coupon, currency)
    if not discount.is_for_plan(phase.plan_id):
        raise coupon_refused(f"Coupon {code} is not for this plan." if phase.plan else f"Coupon {code} needs a plan.")
    if not discount.fits(phase):
        raise coupon_refused(f"Coupon {code} is only for {' or '.join(discount.cycles or ())} billing.")
    return discount


def coupon_refused(why: str) -> Refused:
    return Refused(Code.COUPON_REFUSED, why, about="coupon")
