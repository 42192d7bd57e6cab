from datetime import timedelta
from decimal import Decimal
from itertools import accumulate, pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from adapters.policy_file import load_policy
from duebook.money import Money
from rules.billing_schedule import BillingSchedule, Change
from rules.calendar import Period
from rules.fees import fee_on
from rules.limits import NO_LIMITS
from rules.period_lines import prorations
from rules.phases import Item, Phase
from rules.price_forms import PerUnit
from rules.sms_credits import alert, message_credits
from rules.tax import tax_refunded
from tests.story import instant

POLICY = load_policy()
JUNE = Period(instant("2027-06-01"), instant("2027-07-01"))
moments = st.integers(-40 * 86_400, 40 * 86_400).map(lambda seconds: JUNE.start + timedelta(seconds=seconds))


def prorate(price, seats, period, *, at):
    """What these seats cost when they are added to three others."""
    item = Item(name="Seat", quantity=3, prices={"monthly": PerUnit(each=price)})
    schedule = BillingSchedule.before_start(price.currency, period.start, Phase(cycle="monthly", items={"seat": item}))
    [line] = prorations(
        schedule.renewed(), Change(seats={"seat": item.but(quantity=3 + seats)}), at=at, limits=NO_LIMITS
    )
    return line.amount


@pytest.mark.parametrize(
    ("price", "currency", "seats", "at", "amount"),
    [
        ("12.00", "USD", 2, "2027-06-11", "16.00"),
        ("20.00", "USD", 7, "2027-06-30", "4.67"),  # Seven times 0.67 would be 4.69.
        ("0.53", "USD", 1, "2027-06-16", "0.27"),  # Half a cent goes up.
        ("1001", "JPY", 1, "2027-06-16", "501"),
        ("1.001", "KWD", 1, "2027-06-16", "0.501"),
        ("12.00", "USD", 1, "2027-06-30T23:59:59", "0.00"),
    ],
)
def test_a_proration_is_rounded_once(price, currency, seats, at, amount):
    assert str(prorate(Money.parse(price, currency), seats, JUNE, at=instant(at))) == amount


@given(st.integers(0, 10**11), st.integers(1, 10**6), moments, moments)
def test_a_proration_falls_from_the_full_price_to_zero(cents, seats, one, other):
    early, late = (prorate(Money(cents, "USD"), seats, JUNE, at=at).minor for at in sorted([one, other]))
    assert 0 <= late <= early <= cents * seats


@given(st.lists(st.integers(1, 5000), min_size=1, max_size=30), st.integers(0, 500))
def test_credit_notes_give_back_exactly_the_tax_however_a_refund_is_split(parts, thousandths):
    total = Money(sum(parts), "USD")
    tax = total.times(Decimal(thousandths) / 1000)
    so_far = [tax_refunded(Money(minor, "USD"), total=total, tax=tax).minor for minor in accumulate(parts, initial=0)]
    assert so_far[-1] == tax.minor
    assert all(0 <= after - before <= part for (before, after), part in zip(pairwise(so_far), parts, strict=True))


@pytest.mark.parametrize(("collected", "fee"), [("49.49", "0.49"), ("49.50", "0.50"), ("0.49", "0.00")])
def test_fees(collected, fee):
    assert str(fee_on(Money.parse(collected, "USD"), POLICY.fees)) == fee


@pytest.mark.parametrize(
    ("characters", "segments", "credits"), [(1, None, 1), (320, None, 2), (321, None, 3), (9, 2, 2)]
)
def test_the_cost_of_a_message(characters, segments, credits):
    assert message_credits(characters, segments, POLICY.credits) == credits


@pytest.mark.parametrize(
    ("balance", "mark", "name"),
    [(26, 25, None), (25, 25, "credits_low"), (3, None, None), (0, 25, "credits_empty"), (0, None, "credits_empty")],
)
def test_credit_alerts(balance, mark, name):
    assert alert(balance, low_at=mark) == name
