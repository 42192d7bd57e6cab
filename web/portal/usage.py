"""This month's usage, its cost so far, and its days."""

from dataclasses import dataclass
from datetime import UTC, datetime, time
from typing import Annotated, Any, NamedTuple

from fastapi import APIRouter, Depends
from starlette.responses import Response

from backoffice.reports.overview import subscriptions_of
from billing.transaction import Transaction
from billing.usage.month import MeterMonth, this_month
from billing.usage.uninvoiced import uninvoiced
from duebook.money import Money
from models.subscriptions import Subscription
from rules.calendar import DAY, Period
from rules.documents import Quantity
from web.portal.request import ADMINISTRATOR, PortalRequest, allow_roles, not_found
from web.portal.seats import SUBSCRIPTIONS_A_PAGE

router = APIRouter()
Reader = Annotated[PortalRequest, Depends(allow_roles(ADMINISTRATOR, "usage"))]


class Day(NamedTuple):
    at: datetime
    count: Quantity | None  # type: ignore[assignment]
    """None if it has no event."""


@dataclass(frozen=True)
class Chart:
    """Every UTC day that the month touches."""

    days: list[Day]
    allowance: int
    """Drawn only where a single day's count can be compared with it."""

    @classmethod
    def of(cls, usage: MeterMonth, end: datetime) -> "Chart":
        first, counts = datetime.combine(usage.month.start.date(), time(), UTC), usage.by_day
        starts = (first + DAY * number for number in range(-((first - end) // DAY)))
        days = [Day(start, counts.get(start.date())) for start in starts]
        return cls(days, usage.included if usage.counting in ("max", "last") else 0)

    @property
    def counted(self) -> list[Day]:
        return [day for day in self.days if day.count is not None]

    @property
    def peak(self) -> Day:
        return max(self.days, key=lambda day: day.count or 0)

    @property
    def top(self) -> Quantity:
        return max(self.peak.count or 0, self.allowance) or 1

    def height(self, count: Quantity) -> float:
        """In percent. The least usage still shows."""
        return round(max(float(count) / float(self.top) * 100, 1.5), 2) if count else 0


@router.get("/usage")
def usage(portal: Reader) -> Response:
    """A notice's link sees only that notice's subscription."""
    with portal.reading() as tx:
        if portal.notice:
            found = [tx.row(Subscription, portal.notice.subscription_serial)]
        elif tx.policy.meters:
            skip = (portal.page_number - 1) * SUBSCRIPTIONS_A_PAGE
            found = subscriptions_of(tx, portal.account, skip=skip, limit=SUBSCRIPTIONS_A_PAGE + 1)
        else:
            raise not_found()
        cards = [usage_card(tx, each) for each in found[:SUBSCRIPTIONS_A_PAGE]]
    return portal.render("usage", cards=cards, more=len(found) > SUBSCRIPTIONS_A_PAGE)


def usage_card(tx: Transaction, subscription: Subscription) -> dict[str, Any]:
    meters, currency = this_month(tx, subscription), subscription.schedule.currency
    if not meters:
        return {"subscription": subscription, "month": None, "meters": [], "earlier": []}
    month, period = meters[0].month, subscription.schedule.period
    if subscription.schedule.trial and tx.now < period.end < month.end:
        month = Period(month.start, period.end)
    earlier = uninvoiced(tx, subscription).through(month.start).usage
    return {
        "subscription": subscription,
        "month": month,
        "meters": [(each, Chart.of(each, month.end)) for each in meters],
        "cost": Money.total((each.cost for each in meters), currency),
        "earlier": [line for each in earlier for line in each.lines if line.amount],
    }
