"""Billing dates, periods and durations, all in UTC."""

import re
from calendar import monthrange
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from fractions import Fraction

LONGEST = timedelta(days=36_600)
SECOND = timedelta(seconds=1)
DAY = timedelta(days=1)
_HOUR = timedelta(hours=1)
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


def months_until(anchor: datetime, instant: datetime) -> int | None:
    """Which of the anchor's billing dates this is, if it is one."""
    months = (instant.year - anchor.year) * 12 + instant.month - anchor.month
    return months if months >= 0 and billing_date(anchor, months) == instant else None


def month_from(anchor: datetime, instant: datetime) -> Period:
    """The month that holds the instant, counted from the anchor, forwards or backwards."""
    months = (instant.year - anchor.year) * 12 + instant.month - anchor.month
    months -= billing_date(anchor, months) > instant
    return Period(billing_date(anchor, months), billing_date(anchor, months + 1))


def month_of(instant: datetime) -> Period:
    first = datetime(instant.year, instant.month, 1, tzinfo=UTC)
    return Period(first, billing_date(first, 1))


def card_expires_at(last_month: str) -> datetime:
    year, month = map(int, last_month.split("-"))
    return month_of(datetime(year, month, 1, tzinfo=UTC)).end


def next_expiry_notice(month: str, before: Iterable[timedelta], *, done_to: datetime, now: datetime) -> datetime | None:
    """Notices missed in downtime become one, and none goes out once the card has expired."""
    expires_at = card_expires_at(month)
    ahead = (at for span in before if (at := expires_at - span) > done_to and now < expires_at)
    return min(ahead, default=None)


def parse_duration(text: object) -> timedelta:
    """Read `7d`, `90m` or `1d12h`."""
    if not isinstance(text, str) or not re.fullmatch(r"\s*([0-9]{1,10}\s*[dhms]\s*)+", text.lower()):
        raise ValueError('expected a duration such as "7d", with s, m, h or d')
    seconds = sum(int(count) * _UNITS[unit] for count, unit in re.findall(r"([0-9]+)\s*([dhms])", text.lower()))
    if seconds > LONGEST.total_seconds():
        raise ValueError(f"expected a duration of at most {LONGEST.days}d")
    return timedelta(seconds=seconds)


def share_in_words(part: timedelta, whole: timedelta) -> str:
    """`15 days 12 hours ÷ 30 days`. A span that is not whole hours is rounded to the nearest, and says `about`."""
    return f"{_in_words(part)} ÷ {_in_words(whole)}"


def in_days(working: str) -> str:
    """A proration's arithmetic that 0.1.0 stored in hours, minutes or seconds, as it is worded now."""

    def reworded(found: re.Match[str]) -> str:
        part, whole = (int(count.replace(",", "")) * _UNITS[found[2][0]] * SECOND for count in (found[1], found[3]))
        return share_in_words(part, whole)

    return re.sub(r"(?<=× )([0-9,]+) (hour|minute|second)s? ÷ ([0-9,]+) \2s", reworded, working)


def _in_words(span: timedelta) -> str:
    if timedelta(0) < span < _HOUR:
        return "less than 1 hour"
    days, hours = divmod((span + _HOUR / 2) // _HOUR, 24)
    counts = [(count, unit) for count, unit in ((days, "day"), (hours, "hour")) if count] or [(0, "day")]
    words = " ".join(f"{count:,} {unit}{'' if count == 1 else 's'}" for count, unit in counts)
    return f"about {words}" if span % _HOUR else words
