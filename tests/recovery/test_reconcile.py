import json
from dataclasses import replace

import pytest
from sqlmodel import select

from billing.payments.attempts import call_for
from billing.transaction import reading
from cli.app import main
from models.payments import Attempt
from tests.recovery.harness import on_paypal, on_stripe
from tests.story import instant

RENEWAL = "WHERE number = 'INV-000002'"
ITS_ALLOCATION = f"WHERE invoice = (SELECT serial FROM invoices {RENEWAL})"
ITS_PAYMENT = f"WHERE id = (SELECT attempt FROM allocations {ITS_ALLOCATION})"
TAMPERING = {
    f"UPDATE invoices SET sequence = 1 {RENEWAL}": {"number"},
    "UPDATE counters SET value = value + 1 WHERE name = 'credit_notes'": {"number"},
    "UPDATE counters SET value = 2 WHERE name = 'invoices'": {"number"},
    f"DELETE FROM invoices {RENEWAL}": {"number", "period", "one_payment"},
    f"UPDATE invoices SET total = 3500 {RENEWAL}": {"total", "payment"},
    f"DELETE FROM allocations {ITS_ALLOCATION}": {"payment", "one_payment"},
    f"UPDATE allocations SET minor = 3500 {ITS_ALLOCATION}": {"payment"},
    f"UPDATE invoices SET status = 'open', due = 100 {RENEWAL}": {"payment", "claim"},
    f"UPDATE invoices SET refunded = 1 {RENEWAL}": {"refund"},
    f"UPDATE invoices SET refunding = 1 {RENEWAL}": {"refund"},
    f"UPDATE invoices SET reversed = 1 {RENEWAL}": {"refund"},
    "UPDATE credit_notes SET attempt = 'none'": {"refund"},
    "DELETE FROM claims": {"claim"},
    f"UPDATE attempts SET minor = 3500 {ITS_PAYMENT}": {"payment", "sum_differs"},
    f"UPDATE attempts SET state = 'abandoned' {ITS_PAYMENT}": {"payment", "claim", "given_up"},
    f"UPDATE attempts SET state = 'undecided' {ITS_PAYMENT}": {"payment", "claim", "undecided"},
    f"UPDATE attempts SET gateway = 'stripe' {ITS_PAYMENT}": {"not_compared", "not_in_books"},
    f"UPDATE invoices SET dunned = true {RENEWAL}": {"period"},
    "DELETE FROM wakeups": {"workflow"},
}


def three_months(harness):
    harness.subscribe()
    harness.do("refund", invoice="INV-000001", amount="10.00")
    harness.at("2027-03-11")
    return harness


@pytest.mark.parametrize("database", ["sqlite", "postgres"])
def test_each_broken_invariant_is_listed(open_harness, database):
    harness = three_months(open_harness(database))
    assert harness.differences() == []
    backup = harness.backup()
    for statement, kinds in list(TAMPERING.items())[:: 1 if database == "sqlite" else 8]:
        harness.tamper(statement)
        assert {kind for kind, _ in harness.differences()} == kinds, statement
        harness.restore(backup)


def test_a_second_movement_for_one_attempt_is_listed(harness):
    three_months(harness)
    with reading(harness.resources) as tx:
        transfer = call_for(tx, tx.session.exec(select(Attempt).order_by(Attempt.id)).first(), sending=True).transfer
    harness.resources.sandbox.charge(replace(transfer, reference=None))
    assert harness.differences() == [("moved_twice", "acme")]


def test_what_is_in_flight_is_no_difference(harness):
    harness.subscribe("lost", "lost_reply")
    harness.subscribe("slow", "pending")
    assert (harness.moved("lost"), harness.differences()) == (["36.00"], [])


def test_a_payment_is_missed_at_the_gateway_only_after_its_reporting_lag(live, paypal):
    live.subscribe(method=on_paypal(paypal))
    live.at("2027-01-10T04:00")
    live.do("buy_credits", credits=100)
    assert live.differences() == []
    live.tamper("UPDATE attempts SET decided_at = (SELECT min(decided_at) FROM attempts)")
    assert live.differences() == [("not_at_gateway", "acme")]
    assert live.differences(since=instant("2027-01-10T04:01")) == []


def test_a_refund_from_the_dashboard_is_listed_until_it_is_recorded(live, stripe):
    live.subscribe(method=on_stripe(stripe))
    stripe.refund_in_dashboard(stripe.captured[0]["id"], 500)
    live.at("2027-01-11")
    assert live.differences() == [("refunded_elsewhere", None)]
    live.do("record_reversal", invoice="INV-000001", amount="5.00", reason="Refunded in the dashboard")
    assert live.differences() == []
    stripe.refund_in_dashboard(stripe.captured[0]["id"], 500)
    assert live.differences() == [("refunded_elsewhere", None)]
    with stripe.failing("", "down"):
        assert live.differences() == [("not_compared", None)]


def test_the_command_lists_adopts_and_exits_by_what_is_left(harness, capsys, monkeypatch):
    monkeypatch.setattr("cli.recovery.WAIT_SECONDS", 0)  # The office's clock stands still, so no wait would end.
    harness.subscribe()
    backup = harness.backup()
    harness.at("2027-02-11")
    capsys.readouterr()
    assert main(["reconcile"]) == 0
    assert capsys.readouterr().out == "The books hold together, and agree with sandbox.\n"
    harness.restore(backup)
    assert main(["reconcile", "--json"]) == 1
    assert json.loads(capsys.readouterr().out)["kind"] == "not_in_books"
    assert main(["reconcile", "--since", "2027-02-10T12:00:00Z"]) == 0
    assert main(["reconcile", "--last-invoice", "7"]) == main(["reconcile", "--adopt", "--last-invoice", "x"]) == 2
    assert main(["reconcile", "--adopt"]) == 1
    assert "adopt again then" in capsys.readouterr().err
    assert main(["reconcile", "--adopt", "--stopped-at", "2027-02-10T12:00:00Z"]) == 0
    assert "Took in 1 charge and 0 refunds.\nNew invoices are numbered after INV-002000" in capsys.readouterr().out
    assert main(["reconcile"]) == 0
