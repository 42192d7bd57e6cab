"""A payment that was left at the bank is shown everywhere, and can be finished or given up. Money moves once."""

import pytest
from playwright.async_api import expect

from adapters.gateways.base import Outcome, Reply
from tests.story import card
from tests.web.portal.site import BUSINESS
from tests.web.portal.test_in_a_browser import press, sees
from tests.web.portal.test_money_named import fail_a_service, sums


async def left_at_the_bank(site):
    """The Pay page of a failed renewal, and the bank's page that it led to."""
    await site.story.subscribe(on="2027-01-10", **BUSINESS)
    site.story.steer("authenticate")
    await site.story.at("2027-02-10T09:00")
    owed = await site.open(site.link("pay"))
    return owed, await owed.submit("pay")


async def test_an_order_left_at_the_bank_is_given_up_and_paid_another_way(site, page):
    await site.story.open_account(method=card(token="authenticate"), **BUSINESS)
    await page.goto(site.link("checkout"))
    await page.get_by_label("Scheduled meetings seat").fill("3")
    await page.get_by_label("Annual").check()
    await press(page, "Pay $388.80")
    await sees(page, "3-D Secure check")
    bank = page.url
    await page.goto(site.link("notifications"))
    await sees(page, "A payment of $388.80 is pending")
    await press(page, "Finish the payment", "link")
    await press(page, "Give it up and pay another way")
    await sees(page, "you were not charged")
    await expect(page.get_by_label("Scheduled meetings seat")).to_have_value("3")
    await page.get_by_label("A new card").check()
    await press(page, "Pay $388.80")
    await press(page, "Save and continue")
    await sees(page, "Thank you for your order")
    await page.goto(bank)
    await press(page, "Confirm")
    assert sums(site.story) == ["388.80"]


async def test_a_refusal_at_the_bank_keeps_the_order(site):
    await site.story.open_account(method=card(token="authenticate"), **BUSINESS)
    credits = await (await site.open(site.link())).get("credits?package=bulk&credits=3000")
    refused = await (await credits.submit("credits", step="buy")).submit(cancel="")
    assert "The payment was declined" in refused.text
    assert "Due today $240.00" in refused.text


@pytest.mark.parametrize("end", ["lapses", "refused", "given up", "resolved"])
async def test_a_good_card_added_meanwhile_is_charged_as_soon_as_the_attempt_ends(site, end):
    story = site.story
    owed, bank = await left_at_the_bank(site)
    methods = await owed.get("methods")
    assert "only if the payment under way fails" in methods.text
    added = await (await methods.submit("methods/add", method="new:card")).submit()
    assert "Nothing has been charged to it so far" in added.text
    assert sums(story) == ["36.00"]
    if end == "lapses":
        await story.at("2027-02-10T09:40")
    elif end == "resolved":
        attempt = story.saw("payment.pending", "attempt")[-1][1]
        await story.do("resolve_payment", attempt=attempt, outcome="declined", reason="asked the gateway")
    else:
        after = await (bank.submit(cancel="") if end == "refused" else (await owed.get("pay")).submit("give-up"))
        assert "INV-000002 Paid Sandbox card (ok): paid $36.00" in after.text
    assert sums(story) == ["36.00", "36.00"]
    assert story.statuses[-1][1] == "active"


async def test_giving_up_charges_no_card_that_its_page_did_not_name(site):
    owed, _ = await left_at_the_bank(site)
    waiting = await owed.get("pay")
    await site.story.do("add_method", method=card("good"))
    again = await waiting.submit("give-up")
    assert "we try your stored payment methods for $36.00" in again.text
    assert sums(site.story) == ["36.00"]


async def test_giving_up_after_the_bank_has_paid_says_that_it_is_paid(site):
    owed, bank = await left_at_the_bank(site)
    await site.story.do("add_method", method=card("good"))
    waiting = await owed.get("pay")
    await bank.http.post(bank.response.url, data={"behaviour": "ok"}, follow_redirects=False)
    assert "We received $36.00 from visa" in (await waiting.submit("give-up")).text
    assert [method for _, method, _ in site.story.captured] == ["visa", "visa"]


async def test_a_payment_stays_pending_until_its_gateway_has_cancelled_it(site, monkeypatch):
    owed, bank = await left_at_the_bank(site)
    monkeypatch.setattr(site.resources.sandbox, "cancel_attended", lambda transfer: Reply(Outcome.UNKNOWN))
    assert "it may still go through" in (await (await owed.get("pay")).submit("give-up")).text
    monkeypatch.setattr(site.resources.sandbox, "cancels_attended", False)
    assert (await owed.get("pay")).forms == []
    assert "We received $36.00" in (await bank.submit(behaviour="ok")).text
    assert sums(site.story) == ["36.00", "36.00"]


async def test_a_pending_invoice_hides_no_other_and_other_links_cannot_reach_it(site):
    story = site.story
    owed, _ = await left_at_the_bank(site)
    await fail_a_service(story)
    await story.at("2027-02-10T09:10")
    waiting = await owed.get("pay")
    assert "Also open INV-000003 Overdue 10 Feb 2027 Pay $100.00" in waiting.text
    round_ = waiting.fields("give-up")["round"]
    other = await site.open(site.mailed("payment_failed"))
    assert "Pay invoice INV-000003" in other.text
    assert "INV-000002" not in other.text
    assert (await other.get(f"payment?round={round_}")).status == 404
    await story.open_account(account="rival", email="ro@rival.test")
    rival = await site.open(site.link(account="rival", by="ro@rival.test"))
    assert (await rival.get(f"payment?round={round_}")).status == 404


async def test_buying_again_is_not_called_done_while_the_bank_waits(site):
    story = site.story
    await story.subscribe(on="2027-01-10")
    story.steer("authenticate")
    await story.at("2027-02-25")
    link = site.mailed("permanently_suspended")
    await (await site.open(link)).submit("restart", step="buy")
    waiting = await site.open(link)
    assert "Your bank needs you to confirm" in waiting.text
    bank = await (await waiting.submit("give-up")).submit("restart", step="buy")
    assert "Thank you for your order" in (await bank.submit(behaviour="ok")).text
    assert "has been started again It is active" in (await site.open(link)).text
    assert sums(story) == ["36.00", "36.00"]
