"""Billing dates, periods and durations, all in UTC."""

import re
from calendar import monthrange
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from fractions import Fraction

from duebook.fields import Cycle

MONTHS_IN: dict[Cycle, int] = {"monthly": 1, "annual": 12}
LONGEST = timedelta(days=36_600)
SECOND = timedelta(seconds=1)
_UNITS = {"d": 86_400, "h": 3_600, "m": 60, "s": 1}


@dataclass(frozen=True)
class Period:
    """It excludes its end."""

    start: datetime
    end: datetime

    @property
    def length(self) -> timedelta:
        return self.end - self.start

    def left(self, at: datetime) -> timedelta:
        # A subscription taken over may be paid further ahead than one period; a seat never costs more than one.
        return min(max(self.end - at, timedelta()), self.length)

    def share_left(self, at: datetime) -> Fraction:
        return Fraction(self.left(at) // SECOND, self.length // SECOND)


def billing_date(anchor: datetime, months: int) -> datetime:
    # Always counted from the anchor, so that the 31st comes back after a short month.
    year, month = divmod(anchor.year * 12 + anchor.month - 1 + months, 12)
    return anchor.replace(year=year, month=month + 1, day=min(anchor.day, monthrange(year, month + 1)[1]))


def period_ending(anchor: datetime, months: int, cycle: Cycle) -> Period:
    return Period(billing_date(anchor, months - MONTHS_IN[cycle]), billing_date(anchor, months))


def months_until(anchor: datetime, instant: datetime) -> int | None:
    """Which of the anchor's billing dates this is, if it is one."""
    months = (instant.year - anchor.year) * 12 + instant.month - anchor.month
    return months if months >= 0 and billing_date(anchor, months) == instant else None


def month_of(instant: datetime) -> Period:
    first = datetime(instant.year, instant.month, 1, tzinfo=UTC)
    return Period(first, billing_date(first, 1))


def card_expires_at(last_month: str) -> datetime:
    year, month = map(int, last_month.split("-"))
    return month_of(datetime(year, month, 1, tzinfo=UTC)).end


def parse_duration(text: object) -> timedelta:
    """Read `7d`, `90m` or `1d12h`."""
    if not isinstance(text, str) or not re.fullmatch(r"\s*([0-9]{1,10}\s*[dhms]\s*)+", text.lower()):
        raise ValueError('expected a duration such as "7d", with s, m, h or d')
    seconds = sum(int(count) * _UNITS[unit] for count, unit in re.findall(r"([0-9]+)\s*([dhms])", text.lower()))
    if seconds > LONGEST.total_seconds():
        raise ValueError(f"expected a duration of at most {LONGEST.days}d")
    return timedelta(seconds=seconds)


def share_in_words(part: timedelta, whole: timedelta) -> str:
    """`15 days ÷ 30 days`, in the largest unit that keeps both exact."""
    units = (("day", 86_400), ("hour", 3_600), ("minute", 60), ("second", 1))
    name, size = next(unit for unit in units if not any(span // SECOND % unit[1] for span in (part, whole)))
    counts = (span // SECOND // size for span in (part, whole))
    return " ÷ ".join(f"{count:,} {name}{'' if count == 1 else 's'}" for count in counts)
