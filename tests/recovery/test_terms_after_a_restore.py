import pytest
from sqlmodel import select

from backoffice.reconcile.adopt import adopt
from models.invoices import Invoice
from tests.recovery.companies import TERMS, seller
from tests.recovery.test_adopt import catch_up, problems, release
from tests.recovery.test_plans_after_a_restore import closed

TAKEN_OVER = {"paid_until": "2027-02-10T00:00:00Z"}


def held(harness):
    return [event["account"] for event in harness.events("billing.held") if event.get("account")]


def assert_caught_up(harness, *moved):
    assert (harness.moved(), harness.differences()) == (list(moved), [])
    assert {each.difference.minor for month in closed(harness) for each in month} == {0}


def test_card_payments_of_invoices_on_terms_are_taken_in(harness):
    harness.subscribe(**TERMS)
    backup = harness.backup()
    seller(harness, "pay_invoice", nth=0)
    harness.at("2027-02-20")
    seller(harness, "pay_invoice", nth=1)

    harness.restore(backup)
    assert (catch_up(harness).charges, problems(harness)) == (2, [])
    assert harness.invoices() == [("INV-000001", "36.00", "paid"), ("INV-000002", "36.00", "paid")]
    renewal = harness.rows(select(Invoice).where(Invoice.kind == "renewal"))[0]
    assert f"{renewal.due_at:%F} {renewal.content.due_at:%F}" == "2027-03-12 2027-03-12"
    release(harness, "2027-03-01")
    assert_caught_up(harness, "36.00", "36.00")


@pytest.mark.parametrize(
    ("lost", "fields", "advice", "rest"),
    [
        ("record_payment", {"amount": "10.00"}, "a part payment or a credit is lost", "26.00"),
        ("credit_invoice", {"amount": "10.00"}, "a part payment or a credit is lost", "26.00"),
        ("reissue_invoice", {}, "replaced INV-000001, and that `reissue_invoice` is lost", "36.00"),
    ],
)
def test_a_lost_correction_holds_its_account_until_it_is_sent_again(harness, lost, fields, advice, rest):
    harness.subscribe(**TERMS)
    harness.subscribe("bolt")
    backup = harness.backup()
    seller(harness, lost, nth=0, **fields)
    seller(harness, "pay_invoice", nth=-1)
    harness.at("2027-01-12")

    harness.restore(backup)
    assert (catch_up(harness).charges, held(harness)) == (0, ["acme"])
    assert advice in problems(harness)[0]
    seller(harness, lost, nth=0, **fields)
    assert (adopt(harness.resources).charges, problems(harness)) == (1, [])
    release(harness, "2027-01-13")
    seller(harness, "refund", nth=-1)
    assert_caught_up(harness, rest, f"-{rest}")


def test_a_lost_adjustment_holds_its_account_until_it_is_sent_again(harness):
    harness.subscribe()
    backup = harness.backup()
    seller(harness, "adjust_balance", amount="6.00")
    harness.at("2027-02-11")

    harness.restore(backup)
    assert (catch_up(harness).charges, held(harness)) == (0, ["acme"])
    assert "`adjust_balance`" in problems(harness)[0]
    seller(harness, "adjust_balance", amount="6.00")
    assert adopt(harness.resources).charges == 1
    harness.do("release", reason="Caught up")
    release(harness, "2027-03-11")
    assert_caught_up(harness, "36.00", "30.00", "36.00")


@pytest.mark.parametrize(("part_of", "paid"), [(0, "26.00"), (1, "36.00")])
def test_lost_invoices_on_terms_are_issued_after_the_release_and_not_charged_again(harness, part_of, paid):
    """The card paid the rest of the first lost invoice, or all of the second."""
    harness.subscribe(**TERMS, **TAKEN_OVER)
    backup = harness.backup()
    harness.at("2027-03-11")
    seller(harness, "record_payment", nth=0, amount="10.00")
    seller(harness, "pay_invoice", nth=part_of)

    harness.restore(backup)
    assert (catch_up(harness).charges, held(harness)) == (0, ["acme"])
    assert "enter lost part payments and credits" in problems(harness)[0]
    release(harness, "2027-03-12")
    harness.do("release", reason="Caught up")
    seller(harness, "record_payment", nth=0, amount="10.00")
    if problems(harness):
        adopt(harness.resources)
    assert [number for number, _, _ in harness.invoices()] == ["INV-002001", "INV-002002"]
    assert harness.invoices()[part_of][2] == "paid"
    assert_caught_up(harness, paid)


def test_a_lost_purchase_on_terms_takes_the_card_payment_of_its_rest(harness):
    harness.subscribe(**TERMS, **TAKEN_OVER)
    backup = harness.backup()
    seller(harness, "buy_credits", credits=100, key="k")
    seller(harness, "record_payment", nth=0, amount="5.00")
    seller(harness, "pay_invoice", nth=0)
    harness.at("2027-01-12")

    harness.restore(backup)
    catch_up(harness)
    release(harness, "2027-01-13")
    seller(harness, "buy_credits", credits=100, key="k")
    seller(harness, "record_payment", nth=0, amount="5.00")
    assert adopt(harness.resources).charges == 1
    assert_caught_up(harness, "10.00")
