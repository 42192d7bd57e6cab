"""What each form of price costs, in each cycle, and when seats or the plan change within a period."""

from datetime import timedelta
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adapters.policy_file import load_policy
from duebook.errors import BadInput
from duebook.money import Money
from rules.billing_schedule import BillingSchedule
from rules.discounts import coupon_discount
from rules.documents import Tax
from rules.invoice_total import InvoiceFacts, total_invoice
from rules.limits import NO_LIMITS
from rules.offers import change_of_plan, change_of_seats
from rules.period_lines import prorations
from rules.phases import Phase
from rules.price_forms import rounded
from rules.pricing import listed_item, listed_plan
from rules.renewal import period_invoice
from tests.billing.price_page import PRICE_PAGE, meetings_at, plan
from tests.story import instant

TIERS = [{"up_to": 10, "each": "12.00"}, {"each": "9.00"}]
FLAT_TIERS = [{"up_to": 5, "flat": "40.00"}, {"up_to": 10, "each": "7.00", "flat": "1.00"}, {"each": "0.125"}]
FACTS = InvoiceFacts("USD", (Tax(),), NO_LIMITS, Money(50, "USD"), Money(0, "USD"))


def policy_with(price):
    return load_policy(changes={"products": meetings_at(price)})


def cost(price, quantity, cycle="monthly"):
    return str(rounded(listed_item("meetings", "USD", policy_with(price)).price(cycle).cost(quantity), "USD"))


def september(policy, name=None, **seats):
    first = Phase(cycle="monthly", plan=name and listed_plan(name, "USD", policy))
    schedule = BillingSchedule.before_start("USD", instant("2027-09-01"), first)
    return schedule.change(change_of_seats(seats, schedule, policy)).renewed()


@pytest.mark.parametrize(
    ("price", "costs"),
    [
        ({"each": "12.00"}, {0: "0.00", 7: "84.00"}),
        ({"each": "0.005"}, {1: "0.01", 2: "0.01", 3: "0.02"}),
        ({"each": "0.000000000001"}, {10**10: "0.01"}),
        ({"each": "5.00", "per": 1000}, {0: "0.00", 1: "5.00", 1000: "5.00", 1001: "10.00"}),
        ({"each": "5.00", "per": 10, "included": 3}, {3: "0.00", 13: "5.00", 14: "10.00"}),
        ({"graduated": TIERS}, {0: "0.00", 10: "120.00", 11: "129.00"}),
        ({"volume": TIERS}, {0: "0.00", 10: "120.00", 11: "99.00"}),
        ({"graduated": TIERS, "included": 3}, {3: "0.00", 13: "120.00", 14: "129.00"}),
        ({"volume": TIERS, "included": 3}, {2: "0.00", 13: "120.00", 14: "99.00"}),
        ({"graduated": FLAT_TIERS}, {0: "0.00", 1: "40.00", 5: "40.00", 6: "48.00", 11: "76.13"}),
        ({"volume": FLAT_TIERS}, {0: "0.00", 5: "40.00", 6: "43.00", 11: "1.38"}),
        ({"volume": FLAT_TIERS, "included": 2}, {2: "0.00", 3: "40.00"}),
    ],
)
def test_a_price_turns_a_quantity_into_a_cost(price, costs):
    assert {quantity: cost(price, quantity) for quantity in costs} == costs


@pytest.mark.parametrize(
    ("price", "cycle", "quantity", "expected"),
    [
        ("9.99", "quarterly", 2, "59.94"),
        ("9.99", "semiannual", 1, "59.94"),
        ("9.99", "annual", 100, "10789.00"),  # 107.892 is rounded before it is multiplied.
        ({"each": "0.001"}, "annual", 1000, "10.80"),  # 0.0108 is not.
        ({"each": "5.00", "per": 10, "included": 3}, "annual", 14, "108.00"),
        ({"graduated": FLAT_TIERS}, "annual", 11, "822.15"),  # 432 + 5 × 75.60 + 10.80 + 1.35.
    ],
)
def test_another_cycle_multiplies_the_sums_and_keeps_the_counts(price, cycle, quantity, expected):
    assert cost(price, quantity, cycle) == expected


@pytest.mark.parametrize(
    ("price", "fault"),
    [
        ({"volume": [{"up_to": 10, "each": "2"}, {"up_to": 10, "each": "1"}, {"each": "1"}]}, "out of order"),
        ({"graduated": TIERS[:1]}, "but the last"),
        ({"graduated": TIERS, "volume": TIERS}, "exactly one"),
        ({"graduated": TIERS, "per": 10}, "per needs each"),
        ({"each": "-1"}, "not negative"),
    ],
)
def test_a_price_that_makes_no_sense_is_named_by_its_key(price, fault):
    with pytest.raises(BadInput, match=rf"products\.meetings\.monthly\.USD.*{fault}"):
        policy_with(price)


@pytest.mark.parametrize(
    ("price", "numbers", "prorated"),
    [
        ({"volume": TIERS}, [10, 11, 13, 14, 15], ["3.00", "4.50"]),
        ({"volume": TIERS}, [9, 11, 5, 13], ["4.50"]),
        ({"graduated": TIERS}, [9, 12, 2, 12, 13], ["15.00", "4.50"]),
        ({"each": "25.00", "per": 5}, [1, 5, 6], ["12.50"]),
        ({"each": "10.00", "included": 3}, [1, 3, 5], ["10.00"]),
    ],
)
def test_added_seats_cost_what_passes_the_periods_highest_cost(price, numbers, prorated):
    policy, lines = policy_with(price), []
    schedule = september(policy, meetings=numbers[0])
    for number in numbers[1:]:
        change = change_of_seats({"meetings": number}, schedule, policy)
        lines += prorations(schedule, change, at=instant("2027-09-16"), limits=NO_LIMITS)
        schedule = schedule.change(change)
    assert [str(line.amount) for line in lines] == prorated


def test_half_a_cent_of_unused_time_is_rounded_away_from_zero():
    policy = load_policy(changes={"plans": {"low": plan("Low", "9.99"), "high": plan("High", "19.99")}})
    schedule = september(policy, "low")
    lines = prorations(schedule, change_of_plan("high", schedule, policy), at=instant("2027-09-16"), limits=NO_LIMITS)
    assert [str(line.amount) for line in lines] == ["-5.00", "10.00"]


PAGE = load_policy(
    changes=PRICE_PAGE
    | {"plans": PRICE_PAGE["plans"] | {"bulk": plan("Bulk", "1", seats=meetings_at({"volume": TIERS}))}}
)
plans = st.sampled_from(["free", "basic", "twin", "pro", "max", "bulk"])
moves = st.tuples(st.integers(0, 4 * 86_400), plans | st.sampled_from(list(PAGE.coupons)) | st.integers(0, 15))


@settings(max_examples=60)
@given(plans, st.lists(st.lists(moves, max_size=7), min_size=1, max_size=3))
def test_no_chain_of_changes_gives_a_negative_total_or_time_on_a_plan_for_less_than_its_price(first, periods):
    schedule = september(PAGE, first, meetings=4)
    for chain in periods:
        period, bills = schedule.period, [period_invoice(schedule, (), FACTS)]
        now, used = period.start, Fraction()
        for seconds, move in chain:
            later = now + timedelta(seconds=seconds)
            now, used = later, used + schedule.current.cost * (period.share_left(now) - period.share_left(later))
            if move in PAGE.coupons:
                schedule = schedule.but(discount=coupon_discount(move, PAGE.coupons[move], "USD"))
                continue
            if move in PAGE.plans:
                change = change_of_plan(move, schedule, PAGE)
            else:
                change = change_of_seats({"meetings": move}, schedule, PAGE)
            lines, schedule = prorations(schedule, change, at=now, limits=NO_LIMITS), schedule.change(change)
            bills.append(total_invoice(lines, FACTS, discount=schedule.discount_between))
        used += schedule.current.cost * period.share_left(now)
        listed = [line.amount.minor for bill in bills for line in bill.lines if line.kind != "discount"]
        assert all(bill.total.minor >= 0 for bill in bills)
        assert sum(listed) + Fraction(len(listed), 2) >= used * 100  # Each line may lose half a cent.
        schedule = schedule.renewed()
