from calendar import monthrange
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rules.billing_schedule import BillingSchedule, Change
from rules.calendar import billing_date, card_expires_at, in_days, months_until, parse_duration, share_in_words
from rules.phases import Phase
from tests.story import instant

anchors = st.datetimes(
    datetime.fromisoformat("1900-01-01"), datetime.fromisoformat("8000-01-01"), timezones=st.just(UTC)
)
month_ends = st.builds(lambda at, day: at.replace(month=1, day=day), anchors, st.integers(28, 31))


@pytest.mark.parametrize(
    ("anchor", "months", "date"),
    [
        ("2027-08-31", 1, "2027-09-30"),
        ("2027-08-31", 2, "2027-10-31"),
        ("2027-08-31", 6, "2028-02-29"),
        ("2028-02-29", 12, "2029-02-28"),
        ("2028-02-29", 48, "2032-02-29"),
        ("2096-02-29", 48, "2100-02-28"),
        ("2027-03-31", -1, "2027-02-28"),
    ],
)
def test_billing_dates(anchor, months, date):
    assert billing_date(instant(anchor), months) == instant(date)


@given(anchors | month_ends, st.lists(st.sampled_from(["monthly", "annual"]), min_size=1, max_size=40))
def test_periods_tile_and_never_drift_through_any_switches(anchor, cycles):
    schedule, end, months = (
        BillingSchedule.before_start("USD", anchor, Phase(cycle="monthly")),
        anchor,
        0,
    )
    for cycle in cycles:
        schedule = schedule.change(Change(cycle=cycle)).renewed()
        assert schedule.period.start == end
        end, months = schedule.period.end, months + (12 if cycle == "annual" else 1)
        assert (end.day, end.time()) == (min(anchor.day, monthrange(end.year, end.month)[1]), anchor.time())
        assert months_until(anchor, end) == months
        assert months_until(anchor, end + timedelta(seconds=1)) is None


def test_a_card_lasts_through_its_month():
    assert card_expires_at("2027-12") == instant("2028-01-01")


def test_durations():
    assert parse_duration("1d12h") == parse_duration(" 2160 M") == timedelta(hours=36)
    for wrong in ("7", "-1d", "1w", "", 7, "99999d"):
        with pytest.raises(ValueError, match="expected a duration"):
            parse_duration(wrong)


@pytest.mark.parametrize(
    ("left", "days", "words"),
    [
        (timedelta(days=1), 30, "1 day ÷ 30 days"),
        (timedelta(hours=372), 31, "15 days 12 hours ÷ 31 days"),
        (timedelta(hours=1), 31, "1 hour ÷ 31 days"),
        (timedelta(minutes=90), 28, "about 2 hours ÷ 28 days"),
        (timedelta(days=2, hours=1, minutes=29), 28, "about 2 days 1 hour ÷ 28 days"),
        (timedelta(seconds=31_535_751), 365, "about 365 days ÷ 365 days"),
        (timedelta(seconds=1), 30, "less than 1 hour ÷ 30 days"),
    ],
)
def test_a_share_is_put_in_days_and_hours_and_says_when_it_is_rounded(left, days, words):
    assert share_in_words(left, timedelta(days=days)) == words
    stored = f"2 × 12.00 × {left.total_seconds():,.0f} seconds ÷ {days * 86_400:,} seconds, rounded"
    assert in_days(stored) == in_days(in_days(stored)) == f"2 × 12.00 × {words}, rounded"
