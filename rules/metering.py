"""Which month a usage event counts in, and which prices applied when."""

from datetime import datetime, timedelta
from typing import Self

from pydantic import Field

from rules.billing_schedule import BillingSchedule
from rules.calendar import DAY, Period, month_from
from rules.phases import MeterPrice, Sparse
from rules.value import Value

LATEST_EVENT = timedelta(days=35)
EARLIEST_EVENT = timedelta(minutes=5)
"""How long after and before its `used_at` an event may be recorded."""


class Stretch(Value):
    """A time with one plan, one anchor and one set of prices. It lasts until the next one begins."""

    since: datetime
    anchor: datetime
    """Its months count from this."""
    trial: Sparse[bool] = False
    plan: Sparse[str | None] = None
    plan_name: Sparse[str | None] = None
    prices: Sparse[dict[str, MeterPrice]] = Field(default_factory=dict)

    @classmethod
    def of(cls, schedule: BillingSchedule, since: datetime) -> Self:
        if schedule.trial:
            return cls(since=since, anchor=schedule.period.start, trial=True)
        phase, free = schedule.current, cls(since=since, anchor=schedule.anchor)
        if not phase.usage:
            return free
        return free.but(plan=phase.plan_id, plan_name=phase.plan and phase.plan.name, prices=phase.usage)

    def has_months_of(self, other: "Stretch") -> bool:
        return (self.anchor, self.trial) == (other.anchor, other.trial)


class Metering(Value):
    """A subscription's months and usage prices, as far back as an event may still come or be unbilled."""

    stretches: tuple[Stretch, ...] = Field(min_length=1)
    billed_to: datetime
    """The end of the last month that was closed. An event for an earlier month is late."""
    closings: Sparse[int] = 0
    """How often usage has been invoiced. Each event keeps the number that it arrived at."""

    @classmethod
    def begin(cls, schedule: BillingSchedule, since: datetime) -> Self:
        return cls(stretches=(Stretch.of(schedule, since),), billed_to=since)

    @property
    def since(self) -> datetime:
        return self.stretches[0].since

    @property
    def priced_since(self) -> datetime | None:
        """The start of the first month that may cost anything."""
        return next((self.month_at(each.since).start for each in self.stretches if each.prices), None)

    @property
    def next_month_end(self) -> datetime | None:
        """None while all usage is free."""
        since = self.priced_since
        return since and self.month_at(max(since, self.billed_to)).end

    def stretch_at(self, instant: datetime) -> Stretch:
        return next((each for each in reversed(self.stretches) if each.since <= instant), self.stretches[0])

    def month_at(self, instant: datetime) -> Period:
        """It is cut short where the subscription began, and where a trial ended or a new anchor was set."""
        stretch = self.stretch_at(instant)
        whole, start, end = month_from(stretch.anchor, instant), self.since, None
        for before, each in zip(self.stretches, self.stretches[1:], strict=False):
            if not each.has_months_of(before):
                start, end = (each.since, None) if each.since <= instant else (start, end or each.since)
        return Period(max(whole.start, start), min(whole.end, end or whole.end))

    def stretches_in(self, month: Period) -> list[tuple[Period, Stretch]]:
        starts = [month.start, *(each.since for each in self.stretches if month.start < each.since < month.end)]
        spans = map(Period, starts, [*starts[1:], month.end])
        return [(span, self.stretch_at(span.start)) for span in spans]

    def tally_at(self, instant: datetime) -> Period:
        """Events are added up by UTC day, and a day is divided where a month or a stretch begins."""
        day = instant.replace(hour=0, minute=0, second=0)
        span = next(span for span, _ in self.stretches_in(self.month_at(instant)) if instant < span.end)
        return Period(max(day, span.start), min(day + DAY, span.end))

    def following(self, schedule: BillingSchedule, since: datetime) -> Self:
        """With the schedule's plan and prices from then on. A late renewal replaces what was changed meanwhile."""
        new, earlier = Stretch.of(schedule, since), [each for each in self.stretches if each.since < since]
        same = earlier and earlier[-1].but(since=since) == new
        return self.but(stretches=tuple(earlier if same else [*earlier, new]))

    def closed_to(self, end: datetime) -> Self:
        """Forgets the months that are closed and too old for any event."""
        oldest = end - LATEST_EVENT - DAY
        if self.priced_since is None or oldest <= self.since:
            return self.but(billed_to=end)
        start = self.month_at(oldest).start
        kept = (self.stretch_at(start).but(since=start), *(each for each in self.stretches if each.since > start))
        return self.but(stretches=kept, billed_to=end)
