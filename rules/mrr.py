"""Monthly recurring revenue: what a subscription is worth in a month, and which movement a change of that is."""

from collections.abc import Iterable
from fractions import Fraction
from typing import Literal

from duebook.money import Money
from rules.billing_schedule import BillingSchedule
from rules.documents import Tax
from rules.invoice_total import LARGEST_TOTAL

Movement = Literal["new", "expansion", "contraction", "churn", "reactivation"]


def monthly_value(schedule: BillingSchedule, included: Iterable[Tax] = ()) -> Money:
    """Of the plan and seats that it has now, after this period's discount and without the taxes in its prices."""
    if schedule.trial:
        return Money(0, schedule.currency)
    unit, cost = Money.parse("1", schedule.currency), schedule.current.cost
    if discount := schedule.period_discount:
        cost -= Fraction(discount.amount.amount) if discount.amount else cost * Fraction(discount.percent or 0)
    gross = 1 + Fraction(sum(tax.rate for tax in included))
    # Rounded here and nowhere else, so that every movement and every total is a whole number of cents.
    value = unit.times(max(cost, Fraction()) / gross / schedule.current.months)
    return min(value, Money(LARGEST_TOTAL, schedule.currency))


def counted(before: int | None, value: int | None) -> int | None:
    """A subscription counts from its first MRR until it ends, which is when it has no `value`.

    So a pause, a free plan or a full discount is a contraction to zero. One that never cost anything does not count.
    """
    return None if before is None and not value else value


def movement(before: int | None, after: int | None, subscriptions: int | None) -> Movement:
    """`subscriptions` is how many of the account's counted before this change, or None if none ever has."""
    if not subscriptions:
        return "new" if subscriptions is None else "reactivation"
    if after is None and subscriptions == 1:
        return "churn"
    return "expansion" if (after or 0) > (before or 0) else "contraction"
