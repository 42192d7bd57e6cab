"""Three seats cost 36.00 a month, and 42.84 in Germany."""

import pytest

from billing.payments.reversals import take_from_gateway
from billing.transaction import writing
from duebook.money import Money
from models.payments import Attempt
from tests.billing.price_page import WHY
from tests.billing.test_balance import balance
from tests.story import card

SELLER = {"tax": {"rates": [{"country": "DE", "rate": "19%"}]}, "autopay": {"consolidate": {"enabled": True}}}


@pytest.fixture
async def story(tell):
    story = await tell(SELLER, start="2027-05-01")
    await story.subscribe(address={"country": "DE"})
    return story


async def fail_in_june(story):
    story.steer("declined")
    await story.at("2027-06-01")


async def reissue(story, invoice, country="US"):
    await story.do("update_account", address={"country": country})
    await story.do("reissue_invoice", invoice=invoice, **WHY)


async def test_credits_lower_what_is_due_and_end_dunning_without_a_receipt(story):
    await fail_in_june(story)
    assert await story.refused("credit_invoice", invoice="INV-000002", amount="42.85", **WHY) == "invalid"
    await story.do("credit_invoice", invoice="INV-000002", amount="11.90", **WHY)
    await story.do("record_payment", invoice="INV-000002", amount="20", **WHY)
    await story.do("credit_invoice", invoice="INV-000002", **WHY)
    assert [row[1:] for row in story.saw("credit_note.issued", "total", "tax")] == [
        ("11.90", "1.90"),
        ("30.94", "4.94"),
    ]
    assert (story.statuses[-1], balance(story)) == (("2027-06-01", "active"), "20.00")
    assert story.saw("notice.receipt") == ["2027-05-01"]
    assert await story.refused("credit_invoice", invoice="INV-000002", **WHY) == "invalid"
    assert await story.refused("refund", invoice="INV-000002") == "not_refundable"


async def test_a_credit_stops_at_what_refunds_and_reversals_left(story):
    await story.do("refund", invoice="INV-000001", amount="10")
    await story.do("record_reversal", invoice="INV-000001", amount="30", **WHY)
    assert await story.refused("credit_invoice", invoice="INV-000001", amount="2.85", **WHY) == "invalid"
    assert await story.refused("reissue_invoice", invoice="INV-000001", **WHY) == "invalid"
    await story.do("credit_invoice", invoice="INV-000001", **WHY)
    assert balance(story) == "2.84"


async def test_nothing_is_corrected_while_its_payment_is_undecided(story):
    story.steer("pending")
    await story.at("2027-06-01")
    for command in ("credit_invoice", "reissue_invoice"):
        assert await story.refused(command, invoice="INV-000002", **WHY) == "payment_pending"


async def test_a_paid_invoice_reissued_twice_keeps_its_payment(story):
    await story.do("update_account", name="Acme GmbH")
    await reissue(story, "INV-000001", "DE")
    await reissue(story, "INV-000002")
    assert await story.refused("reissue_invoice", invoice="INV-000001", **WHY) == "invalid"
    assert await story.refused("refund", invoice="INV-000002") == "not_refundable"
    await story.do("update_account", address={"country": "DE"})
    assert await story.refused("reissue_invoice", invoice="INV-000003", **WHY) == "invalid"
    await story.do("refund", invoice="INV-000003")
    assert [total for _, total in story.saw("credit_note.issued", "total")] == ["42.84", "42.84", "36.00"]
    assert (story.refunded, balance(story)) == ([("2027-05-01", "visa", "36.00")], "6.84")
    assert (len(story.saw("invoice.paid")), len(story.saw("notice.receipt"))) == (1, 1)
    assert story.document("INV-000003").buyer.name == "Acme GmbH"


async def test_a_reissued_failed_renewal_takes_over_the_dunning(story):
    await fail_in_june(story)
    await story.do("record_payment", invoice="INV-000002", amount="6", **WHY)
    await story.at("2027-06-03")
    await reissue(story, "INV-000002")
    assert await story.refused("pay_invoice", invoice="INV-000002") == "invalid"
    await story.at("2027-06-09")
    await story.do("add_method", method=card("amex"))
    await story.do("refund_renewal")
    assert [at for at, _ in story.statuses] == ["2027-05-01", "2027-06-01", "2027-06-08", "2027-06-09", "2027-06-09"]
    assert story.saw("notice.payment_failed") == ["2027-06-01"]
    assert (story.captured[1:], story.refunded) == ([("2027-06-09", "amex", "30.00")],) * 2
    assert balance(story) == "6.00"


@pytest.mark.parametrize(("paid", "left"), [("40", "4.00"), ("35.80", "-0.20")])
async def test_a_lower_total_may_settle_what_was_paid_in_part(story, paid, left):
    await fail_in_june(story)
    await story.do("record_payment", invoice="INV-000002", amount=paid, **WHY)
    await reissue(story, "INV-000002")
    assert (story.statuses[-1], balance(story)) == (("2027-06-01", "active"), left)


async def test_a_reissued_invoice_keeps_its_due_date(story):
    await story.do("update_account", net_days=10)
    await story.at("2027-06-05")
    await story.do("update_account", clear=["net_days"], po_number="PO-7")
    await reissue(story, "INV-000002")
    await story.at("2027-06-12")
    assert story.saw("invoice.overdue", "invoice", "due") == [("2027-06-11", "INV-000003", "36.00")]
    assert (story.statuses[-1], len(story.captured)) == (("2027-06-11", "grace"), 1)
    assert story.document("INV-000003").buyer.po_number == "PO-7"


async def test_a_deleted_accounts_invoice_can_be_corrected_but_not_its_balance(story):
    await story.do("delete_account")
    await story.do("reissue_invoice", invoice="INV-000001", **WHY)
    await story.do("credit_invoice", invoice="INV-000002", amount="2", **WHY)
    assert await story.refused("adjust_balance", amount="-2", **WHY) == "not_found"
    assert story.saw("balance.changed", "balance") == [("2027-05-01", "2.00")]


async def test_a_managers_charge_and_its_chargeback_follow_what_was_due_on_each_invoice(story):
    await story.do("cancel", now=True)
    await story.open_account(account="ward", method=None)
    await story.do("update_account", auto_pay=True, consolidate=True)
    await story.do("update_account", account="ward", auto_pay=True, consolidate=True, managed_by="acme")
    await story.do("adjust_balance", account="ward", amount="10", **WHY)
    for job in "abc":
        await story.do("complete_service", account="ward", id=job, service="visit")
    await story.do("credit_invoice", account="ward", invoice="INV-000003", amount="5", **WHY)
    await story.do("reissue_invoice", account="ward", invoice="INV-000004", **WHY)
    await story.at("2027-06-02")
    assert [row[1:] for row in story.captured[1:]] == [("visa", "60.00")]
    attempt = story.events("payment.succeeded")[-1]["attempt"]
    with writing(story.resources, "account/acme", "chargeback") as tx:
        tx.enter("acme")
        take_from_gateway(tx, tx.row(Attempt, attempt), Money(6000, "USD"))
    assert [row[1:] for row in story.saw("payment.reversed", "invoice", "amount")] == [
        ("INV-000002", "15.00"),
        ("INV-000003", "20.00"),
        ("INV-000005", "25.00"),
    ]
