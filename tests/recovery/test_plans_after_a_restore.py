from itertools import pairwise

import pytest

from backoffice.exporting.balance import balances
from backoffice.exporting.table import Span, consistent_read
from backoffice.reconcile.adopt import adopt
from tests.recovery.test_adopt import catch_up, problems, release
from tests.story import card, instant

CONFIG = """
[plans.pro]
name = "Pro"
monthly = { USD = "40.00" }
trial = "14d"

[coupons]
HALF = { percent = "50%", periods = 1 }
GIFT = { percent = "100%", periods = 2 }
ALMOST = { percent = "99%", periods = 1 }
"""
PRO = {"plan": "pro", "seats": {}}
MONTHS = [Span(*edges) for edges in pairwise(instant(f"2027-0{month}-01") for month in range(1, 6))]


def closed(harness):
    with consistent_read(harness.resources) as tx:
        return [balances(tx, month) for month in MONTHS]


def test_a_trials_end_and_periods_with_nothing_due_are_rebuilt(open_harness):
    harness = open_harness(config=CONFIG)
    for coupon in ("half", "gift", "almost"):
        harness.subscribe(coupon, coupon=coupon, **PRO)
    backup = harness.backup()
    harness.at("2027-03-25")
    before = closed(harness)

    harness.restore(backup)
    assert (catch_up(harness).charges, problems(harness)) == (6, [])
    assert closed(harness) == before
    assert [total for _, total, _ in harness.invoices("gift")] == ["0.00", "0.00", "40.00"]
    release(harness, "2027-04-25")
    assert [harness.moved(who) for who in ("half", "gift", "almost")] == [
        ["20.00", "40.00", "40.00", "40.00"],
        ["40.00", "40.00"],
        ["40.40", "40.00", "40.00"],
    ]
    assert (harness.statuses("gift"), harness.notices("gift")) == (["trialing", "active"], ["trial_started", "receipt"])
    assert harness.differences() == []


@pytest.mark.parametrize("small", ["a-first", "z-last"])
def test_a_small_sum_is_rebuilt_before_the_other_subscription_that_collected_it(open_harness, small):
    harness = open_harness(config=CONFIG)
    taken_over = PRO | {"paid_until": "2027-02-10T00:00:00Z"}
    harness.subscribe(**taken_over)
    harness.subscribe(subscription=small, coupon="almost", **taken_over)
    backup = harness.backup()
    harness.at("2027-02-11")

    harness.restore(backup)
    assert (catch_up(harness).charges, problems(harness)) == (1, [])
    release(harness, "2027-03-11")
    assert sorted(harness.moved()) == ["40.00", "40.00", "40.40"]
    assert harness.differences() == []


def test_a_lost_discount_holds_only_its_account_until_it_is_given_again(open_harness):
    harness = open_harness(config=CONFIG)
    harness.subscribe(**PRO)
    harness.subscribe("bolt", method=None, **PRO)
    backup = harness.backup()
    harness.do("apply_coupon", coupon="half")
    harness.do("add_method", "bolt", method=card())
    harness.at("2027-01-25")

    harness.restore(backup)
    assert catch_up(harness).charges == 1
    discount, method = sorted(problems(harness))
    assert "would bill 40.00 USD, so a change of plan, seats, price, discount or tax is lost" in discount
    assert "its method visa is lost" in method
    assert [event["account"] for event in harness.events("billing.held") if event.get("account")] == ["acme"]
    assert (harness.invoices(), harness.statuses("bolt")) == ([], ["trialing", "active"])
    harness.do("apply_coupon", coupon="half")
    assert adopt(harness.resources).charges == 1
    assert (harness.invoices(), harness.moved()) == ([("INV-000001", "20.00", "paid")], ["20.00"])


def test_the_part_of_a_refund_that_went_to_the_balance_is_left_to_a_person(open_harness):
    harness = open_harness(config=CONFIG)
    harness.subscribe(coupon="almost", trial=False, **PRO)
    harness.at("2027-02-11")
    harness.do("refund", invoice="INV-000001")  # 0.40 to the balance, which pays that much of the third invoice.
    harness.at("2027-03-11")
    backup = harness.backup()
    harness.do("refund", invoice="INV-000003")

    harness.restore(backup)
    assert catch_up(harness).refunds == 1
    assert "does not see the other 0.40 USD" in problems(harness)[0]
    release(harness, "2027-03-12")
    harness.do("refund", invoice="INV-000003")
    harness.at("2027-04-11")
    assert harness.moved() == ["40.40", "39.60", "-39.60", "39.60"]
    assert [each.difference.minor for (each,) in closed(harness)] == [0] * 4


def test_reconcile_checks_the_balance_and_the_uses_of_coupons(open_harness):
    harness = open_harness(config=CONFIG)
    harness.subscribe(coupon="almost", trial=False, **PRO)
    harness.do("apply_coupon", coupon="gift")
    harness.subscribe(subscription="undecided", method=card("amex", "pending"))
    harness.subscribe("bolt", coupon="almost", trial=False, **PRO)
    assert harness.differences() == []
    backup = harness.backup()
    for statement, found in {
        "UPDATE accounts SET balance = 0 WHERE id = 'bolt'": [("balance", "bolt")],
        "DELETE FROM balance_entries WHERE account = 'bolt'": [("balance", "bolt")] * 2,
        "UPDATE balance_entries SET invoice = 'none' WHERE account = 'bolt'": [("balance", "bolt")] * 2,
        "UPDATE coupons SET uses = 1": [("coupon", None)],
        "DELETE FROM coupon_uses WHERE code = 'gift'": [("coupon", None), ("coupon", "acme")],
    }.items():
        harness.tamper(statement)
        assert harness.differences() == found, statement
        harness.restore(backup)


def test_each_rebuilt_invoice_is_taxed_at_its_own_date(open_harness):
    dated = [("20%", "2020-01-01"), ("25%", "2027-03-01"), ("30%", "2027-03-20")]
    rates = ", ".join(f'{{ country = "FI", rate = "{rate}", from = {day} }}' for rate, day in dated)
    harness = open_harness(config=f"{CONFIG}[tax]\nrates = [{rates}]")
    harness.subscribe(address={"country": "FI"}, paid_until="2027-02-10T00:00:00Z", **PRO)
    backup = harness.backup()
    harness.at("2027-03-25")

    harness.restore(backup)
    assert (catch_up(harness).charges, problems(harness)) == (2, [])
    assert [total for _, total, _ in harness.invoices("acme")] == ["48.00", "50.00"]
    assert harness.differences() == []
