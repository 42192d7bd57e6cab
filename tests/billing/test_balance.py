"""Three seats cost 36.00 a month."""

from backoffice.reports import read_account
from billing.commands.preview import preview
from duebook.commands import parse_command
from tests.billing.price_page import WHY
from tests.story import card


async def with_balance(story, amount, **fields):
    await story.open_account(on="2027-05-01", **fields)
    await story.do("adjust_balance", amount=amount, **WHY)


def balance(story, account="acme"):
    return read_account(story.resources, account).balance


async def test_the_balance_pays_each_invoice_as_far_as_it_goes(story):
    await with_balance(story, "50", method=None)
    assert await story.refused("adjust_balance", amount="-50.01", **WHY) == "invalid"
    assert await story.refused("adjust_balance", amount="1", by="ada@acme.test", **WHY) == "seller_only"
    await story.subscribe(method=None)
    await story.at("2027-06-01")
    assert story.saw("invoice.issued", "total", "due") == [
        ("2027-05-01", "36.00", "0.00"),
        ("2027-06-01", "36.00", "22.00"),
    ]
    assert story.notices == [
        ("2027-05-01", "receipt"),
        ("2027-05-25", "advance_billing"),
        ("2027-06-01", "payment_failed"),
    ]
    await story.do("adjust_balance", amount="100", **WHY)
    await story.do("add_method", method=card())
    assert (story.captured, balance(story)) == ([("2027-06-01", "visa", "22.00")], "100.00")


async def test_a_purchase_sets_the_balance_aside_and_a_decline_gives_it_back(story):
    await with_balance(story, "10", method=card(token="pending"))
    assert (await story.do("buy_credits", credits=100)).outcome == "pending"
    assert await story.refused("adjust_balance", amount="-1", **WHY) == "invalid"
    await story.do("complete_service", id="job", service="visit")
    story.steer("declined")
    await story.at("2027-05-02")
    assert story.saw("invoice.issued", "due") == [("2027-05-01", "25.00")]
    assert (story.saw("balance.changed", "balance"), balance(story)) == ([("2027-05-01", "10.00")], "10.00")


async def test_a_rest_too_small_to_charge_is_collected_by_the_next_invoice(story):
    await with_balance(story, "35.80")
    await story.subscribe()
    assert (story.captured, balance(story)) == ([], "-0.20")
    await story.at("2027-06-01")
    await story.do("refund", invoice="INV-000002")
    assert (story.captured, balance(story)) == ([("2027-06-01", "visa", "36.20")], "0.00")
    assert story.refunded == [("2027-06-01", "visa", "36.00")]


async def test_voiding_returns_the_balance_and_a_part_payment(story):
    await story.subscribe(on="2027-05-01")
    await story.do("adjust_balance", amount="6", **WHY)
    story.steer("declined")
    await story.at("2027-06-01")
    await story.do("record_payment", invoice="INV-000002", amount="10", **WHY)
    await story.do("credit_invoice", invoice="INV-000002", amount="5", **WHY)
    await story.at("2027-06-15")
    assert [amount for _, amount in story.saw("payment.failed", "amount")] == ["30.00", *["15.00"] * 4]
    assert (story.saw("invoice.voided"), balance(story)) == (["2027-06-15"], "16.00")


async def test_a_refund_goes_to_the_card_as_far_as_that_paid(story):
    await with_balance(story, "6")
    await story.do("update_account", net_days=30)
    await story.subscribe(method=None)
    await story.do("record_payment", invoice="INV-000001", amount="10", **WHY)
    await story.do("pay_invoice", invoice="INV-000001")
    await story.do("credit_invoice", invoice="INV-000001", amount="4", **WHY)
    await story.do("refund", invoice="INV-000001", amount="15")
    assert await story.refused("refund", invoice="INV-000001", amount="17.01") == "not_refundable"
    await story.do("refund", invoice="INV-000001")
    assert [amount for *_, amount in story.captured + story.refunded] == ["20.00", "15.00", "5.00"]
    assert [total for _, total in story.saw("credit_note.issued", "total")] == ["4.00", "15.00", "17.00"]
    assert balance(story) == "16.00"


async def test_a_preview_shows_what_the_balance_leaves_and_spends_none_of_it(story):
    await with_balance(story, "50")
    order = parse_command("subscribe", {"subscription": "acme", "account": "acme", "seats": {"meetings": 3}})
    shown = preview(story.resources, order)
    assert [(each.total, each.due) for each in (*shown.charged_now, shown.next_invoice)] == [
        ("36.00", "0.00"),
        ("36.00", "22.00"),
    ]
    assert balance(story) == "50.00"


async def test_a_whole_credit_does_not_forgive_what_the_invoice_collected_for_earlier_ones(story):
    await with_balance(story, "35.80")
    await story.subscribe()
    await story.do("update_account", net_days=30)
    await story.do("complete_service", id="job", service="visit")
    await story.do("credit_invoice", invoice="INV-000002", **WHY)
    assert story.saw("invoice.paid", "invoice")[-1] == ("2027-05-01", "INV-000002")
    assert balance(story) == "-0.20"


async def test_late_money_for_a_cancelled_renewal_is_kept_if_it_was_only_for_earlier_invoices(story):
    await story.subscribe(on="2027-05-01")
    for job in "ab":
        await story.do("complete_service", id=job, service="visit")
    for invoice in ("INV-000002", "INV-000003"):
        await story.do("record_payment", invoice=invoice, amount="24.70", **WHY)
    story.steer("declined")
    await story.at("2027-06-01")
    await story.do("credit_invoice", invoice="INV-000004", **WHY)
    story.steer("pending")
    await story.at("2027-06-02")
    await story.do("cancel")
    story.steer("ok")
    await story.at("2027-06-03")
    assert story.saw("invoice.paid", "invoice")[-1] == ("2027-06-02T00:01", "INV-000004")
    assert (story.captured[-1][1:], story.refunded, balance(story)) == (("visa", "0.60"), [], "0.00")
