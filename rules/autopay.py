"""When automatic rounds run, in the seller's time zone.

A local time that a clock change skips is taken as much later as the clocks moved. One that comes twice is the first.
"""

from calendar import monthrange
from datetime import UTC, date, datetime, time, timedelta
from itertools import count
from zoneinfo import ZoneInfo

from rules.policy import Policy


def in_window(at: datetime, policy: Policy) -> bool:
    opens, closes = policy.autopay.window
    return opens <= _local(at, policy).time() < closes


def into_window(at: datetime, policy: Policy) -> datetime:
    """That instant if rounds may run then, or else the window's next opening."""
    if in_window(at, policy):
        return at
    today, opens = _local(at, policy).date(), policy.autopay.window[0]
    openings = (
        _instant(today + timedelta(days=days), opens.replace(fold=fold), policy) for days in count() for fold in (0, 1)
    )
    return next(opening for opening in openings if opening > at and in_window(opening, policy))


def runs_at(planned: datetime, policy: Policy, now: datetime) -> datetime:
    """A round that is late, after downtime or a hold, still keeps to the window."""
    if planned <= now and in_window(now, policy):
        return planned
    return into_window(max(planned, now), policy)


def first_round_at(completed: datetime, policy: Policy, now: datetime) -> datetime:
    return into_window(max(completed + policy.autopay.delay, now), policy)


def retries_after(*, began: datetime, failed: datetime, policy: Policy) -> tuple[datetime, ...]:
    """On the days after the failure, at the local time when that round began."""
    day, at = _local(failed, policy).date(), _local(began, policy).time().replace(fold=0)
    days = range(1, policy.autopay.retries + 1)
    return tuple(into_window(_instant(day + timedelta(days=later), at, policy), policy) for later in days)


def consolidation_at(now: datetime, policy: Policy) -> datetime:
    """The next monthly charge. Last month's counts while it still waits for the window."""
    wanted, local = policy.autopay.consolidate, _local(now, policy)

    def in_month(months: int) -> datetime:
        year, month = divmod(months, 12)
        day = date(year, month + 1, min(wanted.day, monthrange(year, month + 1)[1]))
        return into_window(_instant(day, wanted.time, policy), policy)

    return next(at for at in map(in_month, count(local.year * 12 + local.month - 2)) if at > now)


def _local(at: datetime, policy: Policy) -> datetime:
    return at.astimezone(ZoneInfo(policy.seller.timezone))


def _instant(day: date, at: time, policy: Policy) -> datetime:
    return datetime.combine(day, at, ZoneInfo(policy.seller.timezone)).astimezone(UTC)
