import pytest

from tests.web.portal.price_page import PRICE_PAGE
from tests.web.portal.site import BUSINESS
from tests.web.portal.test_plans import says

BANK = {"seller": {"bank_details": "First Bank\nIBAN DE02 1203 0000 0000 2020 51"}}
PATIENT = {"suspend_after": "30d", "permanent_after": "60d", "remind_after": ["5d"], "at_the_end": "keep_open"}
FIRST = "INV-000001"


@pytest.fixture
async def site(open_site):
    return await open_site(BANK | {"dunning": {"policies": {"patient": PATIENT}}})


async def test_ordering_on_terms_asks_for_no_card_and_charges_none(site):
    story = site.story
    await story.open_account(on="2027-01-10", net_days=30, **BUSINESS)
    order = await (await site.open(site.link())).get("checkout?seats.meetings=3")
    says(order, "Invoiced, due on 9 Feb 2027 $36.00", "Order for $36.00", "Save $43.20 a year")
    assert "A new card" not in order.text
    for _ in range(2):
        done = await order.submit(step="buy", po_number="PO <7>")
        says(done, "Nothing was charged. We have invoiced $36.00, due on 9 Feb 2027.", "First Bank")
    page = await done.get("transactions")
    says(page, "due on 9 Feb 2027 · purchase order PO <7>", "Next invoice 10 Feb 2027", "no payment method is charged")
    says(await page.submit("details", part="buyer", po_number="PO 8"), "Saved.")
    says(await page.submit("details", part="buyer", po_number="PO 9", key="0" * 24), "purchase order is now “PO 8”")
    says(await (await done.get("credits")).submit(step="buy"), "We have invoiced", "SMS credits.")

    more = await done.get("checkout?seats.meetings=4")
    await story.do("update_account", clear=["net_days"])
    says(await more.submit(step="buy"), "You no longer pay by invoice.")
    assert story.captured == []


async def test_a_transfer_a_credit_and_a_reissue_while_the_pay_page_is_open(site):
    story = site.story
    await story.subscribe(on="2027-01-10", net_days=30, **BUSINESS)
    link = site.mailed("invoice")
    old = await site.open(link)
    says(old, "First Bank IBAN", "Due on 9 Feb 2027 $36.00")
    await story.do("record_payment", invoice=FIRST, amount="10.00", reason="Agreed")
    await story.do("reissue_invoice", invoice=FIRST, reason="Agreed")
    await story.do("credit_invoice", invoice="INV-000002", amount="6.00", reason="Agreed")
    new = await site.open(link)
    says(new, "Pay invoice INV-000002", f"replaces {FIRST}", "Credited -$6.00 Already paid -$10.00", "Pay $20.00")
    assert (await new.http.get(f"{new.base}documents/INV-000002.pdf")).content.startswith(b"%PDF")
    page = await site.open(site.link("transactions"))
    says(page, "$20.00 left of $36.00", "Part payment For INV-000002", "Replaced by INV-000002 Reissued")
    says(page, "Credit note On INV-000002. No money was paid back. Credited -$6.00")
    assert "Refunded" not in page.text
    for note in ("CN-000001", "CN-000002"):
        assert (await page.http.get(f"{page.base}documents/{note}.pdf")).content.startswith(b"%PDF")

    says(await old.submit(), "We received $20.00", "Already paid -$10.00 Paid $20.00")
    says(await new.submit(), "you were not charged")
    says(await page.get(f"pay?invoice={FIRST}"), "It was replaced by INV-000002. It has been paid.")
    assert [amount for _, _, amount in story.captured] == ["20.00"]


async def test_several_invoices_go_past_due_and_stay_owed(site):
    story = site.story
    await story.subscribe(on="2027-01-10", net_days=10, **BUSINESS)
    await story.at("2027-01-21")
    page = await site.open(site.link())
    says(page, f"$36.00 is overdue. Pay {FIRST} by 19 Feb 2027")
    says(await site.open(site.mailed("invoice_overdue")), "Pay by 19 Feb 2027", "Pay $36.00")
    asked = await page.get("change?subscription=acme&to=cancel")
    says(asked, "It runs to the end of its period on 10 Feb 2027", "Its open invoices stay owed: $36.00")
    says(await asked.submit(), "Your subscription ends on 10 Feb 2027.", f"{FIRST} was due on 20 Jan 2027.")
    await story.do("uncancel")
    await story.at("2027-02-21")
    says(await page.get("seats"), "$72.00 is overdue, on 2 invoices.", "ends for good on 21 Mar", "Pay $36.00 first")
    says(await page.get("pay"), "Another of its invoices is overdue too")

    await story.at("2027-03-22")
    ended = await site.open(site.mailed("permanently_suspended"))
    await story.do("record_payment", invoice=FIRST, amount="50.00", reason="Agreed")
    says(await ended.submit(), "you were not charged", "It has been paid.")
    says(await page.get("transactions"), f"Overpayment For {FIRST}. $14.00 went to your balance.", "$36.00 is overdue.")
    await story.do("adjust_balance", amount="-4.00", reason="Agreed")
    changes = f"Taken off by us 22 Mar 2027 -$4.00 Balance $10.00 Overpayment of {FIRST} 22 Mar 2027 +$14.00"
    says(await page.get("balance"), changes)
    says(await (await page.get("pay")).submit(), "We received $36.00")


async def test_a_named_policy_sets_the_deadline_and_keeps_the_invoice_open(site):
    story = site.story
    await story.subscribe(on="2027-01-10", dunning="patient", **BUSINESS)
    story.steer("declined")
    await story.at("2027-02-16")
    says(await site.open(site.mailed("payment_reminder")), "$36.00 is overdue. Pay by 12 Mar 2027")
    await story.at("2027-06-01")
    says(await site.open(site.link()), "$36.00 is overdue. Its subscription has ended, but INV-000002 is still owed.")
    story.steer("ok")
    page = await site.open(site.mailed("permanently_suspended"))
    says(page, "paying does not bring it back")
    says(await page.submit(), "We received $36.00")


async def test_a_trial_an_upgrade_and_the_advance_notice_promise_no_charge(open_site):
    site = await open_site(PRICE_PAGE)
    story = site.story
    await story.subscribe(on="2027-01-10", plan="team", seats=None, trial=False, net_days=60, method=None, **BUSINESS)
    upgrade = await (await site.open(site.link())).get("plan?subscription=acme&plan=business")
    says(upgrade, "Invoiced, due on 11 Mar 2027")
    says(await upgrade.submit(step="buy"), "Nothing was charged.", "Your plan is Business.")
    await story.at("2027-02-09")
    says(await site.open(site.mailed("advance_billing")), "Invoiced on 10 Feb 2027", "no payment method is charged")
    await story.open_account(account="lab", net_days=60, method=None, **BUSINESS)
    trial = await (await site.open(site.link(account="lab"))).get("checkout?plan=business")
    says(trial, "We then invoice")
    says(await trial.submit(step="buy"), "left in your trial", "first invoice")
