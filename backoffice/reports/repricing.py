"""What `reprice` would do to each subscription, and to the revenue."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from fractions import Fraction

from sqlmodel import col, select

from backoffice.reports.listing import check_filtered, paged
from billing.resources import Resources
from billing.subscriptions.prices import repricing_of
from billing.transaction import Transaction
from duebook.errors import Refused
from duebook.fields import Cycle
from duebook.money import Money
from duebook.state import Status
from models.accounts import Account
from models.subscriptions import Subscription
from rules.cycles import CYCLES
from rules.notices import PriceChange
from rules.policy import Policy


@dataclass(frozen=True)
class NewCost:
    """A subscription whose prices would change."""

    subscription: str
    account: str
    plan: str | None
    cycle: Cycle
    effective_at: datetime
    previous: Money
    amount: Money
    """Of one period, before discount and tax."""
    notified: bool
    """False if only prices change that it is not billed at, such as those of another cycle."""
    cancelling: bool
    usage: tuple[PriceChange, ...]
    """The usage prices that would change. The sums leave usage out."""


@dataclass(frozen=True)
class NotRepriced:
    """A subscription that `reprice` refuses."""

    subscription: str
    refused: Refused


def repricings(
    resources: Resources,
    *,
    proposed: Policy | None = None,
    plan: str | None = None,
    product: str | None = None,
    only: str | None = None,
) -> Iterator[NewCost | NotRepriced]:
    """`plan` and `product` select those that have it, now or from their next billing date. `only` is an id."""
    query = select(Subscription, Account).join(Account, col(Account.id) == Subscription.account)
    query = query.where(col(Subscription.ended_at).is_(None), Subscription.state != Status.PENDING.value)
    if only:
        query = query.where(Subscription.id == only)

    def read(tx: Transaction, row: tuple[Subscription, Account]) -> NewCost | NotRepriced | None:
        subscription, account = row
        schedule = subscription.schedule
        phases = schedule.current, schedule.next
        if plan and all(phase.plan_id != plan for phase in phases):
            return None
        if product and all(product not in phase.quantities for phase in phases):
            return None
        tx.use_clock(account.clock)
        tx.policy = proposed.within(resources.policy.limits) if proposed else tx.policy
        try:
            new = repricing_of(tx, subscription)
        except Refused as refused:
            return NotRepriced(subscription.id, refused)
        if new.schedule == schedule:
            return None
        about = subscription.id, account.id, schedule.next.plan_id, new.cycle, new.at
        return NewCost(*about, new.previous, new.cost, bool(new.changes), schedule.cancelling, new.usage_changes)

    if not only:
        check_filtered(resources, Subscription)
    return paged(resources, query, Subscription.id, read)


@dataclass(frozen=True)
class RevenueChange:
    """Of the subscriptions in one currency that are notified and will renew, before discount and tax."""

    currency: str
    subscriptions: int
    previous_a_year: Money
    amount_a_year: Money

    @property
    def change_a_year(self) -> Money:
        return self.amount_a_year - self.previous_a_year

    @property
    def change_a_month(self) -> Money:
        return self.change_a_year.times(Fraction(1, 12))


@dataclass
class RevenueTally:
    """Adds costs up by the year, which every cycle divides, so that nothing is rounded."""

    _counts: Counter[str] = field(default_factory=Counter)
    _previous: Counter[str] = field(default_factory=Counter)
    _amounts: Counter[str] = field(default_factory=Counter)

    def add(self, new: NewCost) -> None:
        if new.notified and not new.cancelling:
            currency, periods = new.amount.currency, 12 // CYCLES[new.cycle].months
            self._counts[currency] += 1
            self._previous[currency] += new.previous.minor * periods
            self._amounts[currency] += new.amount.minor * periods

    def totals(self) -> list[RevenueChange]:
        return [
            RevenueChange(code, count, Money(self._previous[code], code), Money(self._amounts[code], code))
            for code, count in sorted(self._counts.items())
        ]
