"""Whatever a click charges is named before it, and reported after it."""

import pytest
from playwright.async_api import expect

from tests.story import card
from tests.web.portal.site import BUSINESS
from tests.web.portal.test_in_a_browser import press, sees


def sums(story):
    return [amount for _, _, amount in story.captured]


async def fail_a_service(story, name="1"):
    await story.do("update_account", auto_pay=True)
    await story.do("complete_service", id=name, service="visit", amount="100.00")


async def two_failed(story):
    """INV-000002 of 36.00 and INV-000003 of 100.00."""
    await story.subscribe(on="2027-01-10", **BUSINESS)
    story.steer("declined")
    await story.at("2027-02-10T09:00")
    await fail_a_service(story)
    await story.at("2027-02-10T10:00")


async def test_a_new_card_names_both_failed_invoices_and_says_how_each_went(site, page):
    await two_failed(site.story)
    await page.goto(site.link("pay"))
    await expect(page.get_by_label("A new card")).to_be_checked()
    await expect(page.locator(".overdue")).to_contain_text("INV-000003")
    await page.get_by_label("Declined on 10 Feb 2027").check()
    await expect(page.locator(".overdue")).to_be_hidden()
    await expect(page.get_by_role("button", name="Pay $36.00", exact=True)).to_be_visible()
    await page.get_by_label("A new card").check()
    await press(page, "Pay $36.00 and $100.00 overdue")
    await press(page, "Save and continue")
    await sees(page, "We received $36.00")
    await expect(page.locator(".lines").last).to_have_text("INV-000003 Paid Sandbox card (ok): paid $100.00")
    assert sums(site.story) == ["36.00", "36.00", "100.00"]


@pytest.mark.parametrize(
    ("place", "action", "fields"),
    [
        ("pay", "pay", {"method": "stored:spare"}),
        ("credits", "credits", {"method": "stored:spare", "step": "buy"}),
        ("methods", "methods/primary", {}),
        ("methods", "methods/add", {"method": "new:card"}),
    ],
)
async def test_a_payment_that_failed_after_the_page_was_shown_is_not_taken_with_it(site, place, action, fields):
    story = site.story
    await story.subscribe(on="2027-01-10", **BUSINESS)
    await story.do("add_method", method=card("spare", "declined"))
    story.steer("declined")
    await story.at("2027-02-10T09:00")
    old = await site.open(site.link(place))
    await fail_a_service(story)
    await story.at("2027-02-10T10:00")
    story.steer("ok", "spare")

    async def click(seen):
        after = await seen.submit(action, **fields)
        return await after.submit() if "/sandbox/" in str(after.response.url) else after

    again = await click(old)
    assert "More is overdue than that page showed" in again.text
    assert "INV-000003 10 Feb 2027 $100.00" in again.text
    assert sums(story) == ["36.00"]
    assert "INV-000003 Paid" in (await click(again)).text
    assert sums(story)[-2:] == ["36.00", "100.00"]


async def test_adding_a_card_that_does_not_pay_says_so(site):
    await two_failed(site.story)
    methods = await site.open(site.link("methods"))
    assert "Add a card and pay $136.00" in methods.text
    for behaviour, said in [("declined", "declined"), ("authenticate", "your bank wants you to confirm")]:
        gateway = await (await methods.get("methods")).submit("methods/add", method="new:card")
        added = await gateway.submit(behaviour=behaviour)
        assert "A payment did not go through" in added.text
        assert added.text.count(f"Not paid Sandbox card ({behaviour}): {said}") == 2
    assert sums(site.story) == ["36.00"]


async def test_the_link_for_an_expiring_card_says_what_is_owed_and_when_no_card_is_left(site):
    story = site.story
    await story.subscribe(on="2027-01-10", method=card(expires="2027-02"))
    story.steer("declined")
    await story.at("2027-02-10T09:00")
    expiring = await site.open(site.mailed("card_expiry"))
    assert "Continue and pay $36.00" in expiring.text
    added = await (await expiring.submit("card")).submit(behaviour="declined")
    assert "An invoice Not paid" in added.text
    assert "$36.00 is still unpaid" in (await expiring.get("card")).text
    for _, method in story.saw("method.added", "method"):
        await story.do("remove_method", method=method)
    gone = await expiring.get("card")
    assert "This account has no payment method" in gone.text
    assert "nothing more to do" not in gone.text


async def test_a_renewal_that_waits_behind_an_overdue_one_is_named(site):
    story = site.story
    await story.subscribe(on="2027-01-10")
    story.steer("declined")
    await story.at("2027-02-11")
    await story.do("extend_grace", days=40, reason="asked")
    await story.at("2027-03-12")
    assert "$36.00 that fell due on 10 Mar 2027 is charged as soon as" in (await site.open(site.link("pay"))).text


async def test_a_settled_invoices_page_offers_no_other_in_its_place(site):
    await two_failed(site.story)
    asked = await (await site.open(site.link())).get("pay?invoice=INV-000001")
    assert "There is nothing to pay on INV-000001 It has been paid" in asked.text
    assert asked.forms == []
    assert "Also open $136.00 in all INV-000002" in asked.text
    assert (await asked.get("pay?invoice=INV-000009")).status == 404


async def test_a_managers_history_has_what_it_paid_for_others_and_what_came_back(open_site):
    site = await open_site({"autopay": {"consolidate": {"enabled": True}}})
    story = site.story
    await story.open_account(account="boss", email="bo@boss.test")
    await story.open_account(**BUSINESS)
    await story.do("update_account", account="boss", auto_pay=True, consolidate=True)
    await story.do("update_account", auto_pay=True, consolidate=True, managed_by="boss")
    for name in "12":
        await story.do("complete_service", id=name, service="visit")
    assert "$50.00 is waiting for the monthly charge" in (await site.open(site.link("methods"))).text
    await story.do("pay_invoice", invoice="INV-000002")
    await story.at("2027-02-01")
    await story.do("refund", invoice="INV-000001", amount="5.00")
    history = await site.open(site.link("transactions", account="boss", by="bo@boss.test"))
    assert "Service for Acme Inc Paid $25.00 INV-000001" in history.text
    assert "Refund for Acme Inc Refunded" in history.text
    assert "INV-000002" not in history.text
    assert (await history.get("documents/CN-000001.pdf")).status == 200


async def test_a_managed_account_is_told_whose_charge_failed_and_is_promised_none_of_its_own(open_site):
    site = await open_site({"autopay": {"consolidate": {"enabled": True}}})
    story = site.story
    await story.open_account(account="boss", email="bo@boss.test", method=card(token="declined"))
    await story.open_account()
    await story.do("update_account", account="boss", auto_pay=True, consolidate=True)
    await story.do("update_account", auto_pay=True, consolidate=True, managed_by="boss")
    await story.do("complete_service", id="1", service="visit")
    assert "will be charged to the account that manages yours" in (await site.open(site.link("pay"))).text
    await story.at("2027-02-01")
    methods = await site.open(site.link("methods"))
    assert "$25.00 is overdue. We could not collect it from the account that manages yours." in methods.text
    assert "and pay" not in methods.text
