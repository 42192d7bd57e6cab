import re

import pytest

from adapters.policy_file import load_policy
from backoffice.reports import read_account, read_subscription
from rules.policy import overlay
from tests.web.portal.price_page import PRICE_PAGE, monthly
from tests.web.portal.site import BUSINESS

TEAM = {"plan": "team", "seats": {"editor": 3}, **BUSINESS}


@pytest.fixture
async def site(open_site):
    return await open_site(PRICE_PAGE)


def says(page, *sentences):
    for words in sentences:
        assert words in page.text


async def test_choosing_a_plan_and_buying_it_with_a_coupon(site):
    await site.story.open_account(on="2027-04-01", **BUSINESS)
    plans = await site.open(site.link("checkout"))
    says(plans, "Choose a plan Monthly Quarterly Annual", "Team $30.00 a month", "Not included: Audit log")
    says(plans, "3 included, then $10.00 each 2 to 50 seats", "$0.05 each for the first 100, $0.002 each for the rest")
    assert not re.search("Secret|Legacy|Fax", plans.text)
    says(await plans.get("plans?cycle=quarterly"), "Team $90.00 a quarter", "Business $250.00 a quarter")
    for hidden in ("secret", "legacy", "nothing"):
        says(await plans.get(f"checkout?plan={hidden}"), "That plan is not on sale.")

    order = await plans.get("checkout?plan=team&trial=no")
    says(await order.submit(step="update", **{"seats.editor": "1"}), "Editor is sold with 2 to 50 seats.")
    says(await order.submit(step="update", coupon="LUNCH"), "There is no coupon with that code.")
    order = await order.submit(step="update", coupon=" launch", **{"seats.sso": "1", "seats.viewer": "600"})
    # 30.00 + 20.00 + 100 × 0.05 + 500 × 0.002, less 20%.
    says(order, "100 × 0.05 + 500 × 0.002", "-$11.20", "Pay $44.80")
    site.story.steer("declined")
    order = await order.submit(step="buy")
    says(order, "The payment was declined", "Subscribe to Team", "Pay $44.80")
    site.story.steer("ok")
    for _ in range(2):
        says(await order.submit(step="buy", method="stored:visa"), "Your plan is Team.")
    assert site.story.captured == [("2027-04-01", "visa", "44.80")]

    assert (await plans.get("usage")).status == 404
    home = await plans.get("seats")
    assert "Usage" not in home.text
    says(home, "20% off each of the next 2 periods, with coupon LAUNCH.", "Single sign-on Added")
    for page in ("seats", "plans", "methods", "transactions", "notifications", "checkout"):
        assert not re.search(r"(?i)sms|credit|visit|(?<!base )\bfees?\b", (await home.get(page)).text)
    assert [(await home.get(page)).status for page in ("sms", "sms/export", "credits")] == [404] * 3


async def test_an_upgrade_and_a_downgrade_that_is_taken_back(site):
    await site.story.subscribe(on="2027-04-01", trial=False, **TEAM)
    await site.story.at("2027-04-16")
    home = await site.open(site.link())
    upgrade, old_tab = (
        await home.get("plan?subscription=acme&plan=business"),
        await home.get("plan?subscription=acme&plan=free"),
    )
    says(upgrade, "-30.00 × 15 days ÷ 30 days", "90.00 × 15 days ÷ 30 days", "Pay $30.00")
    site.story.steer("declined")
    upgrade = await upgrade.submit(step="buy")
    says(upgrade, "The payment was declined", "From Team to Business")
    site.story.steer("ok")
    for _ in range(2):
        says(await upgrade.submit(step="buy", method="stored:visa"), "We received $30.00")
    says(await home.get("plan?subscription=acme&plan=business"), "That is already your plan.")
    says(await old_tab.submit(step="buy"), "out of date. Your plan is now Business.")

    downgrade = await home.get("plan?subscription=acme&plan=free")
    says(downgrade, "it starts on 1 May 2027", "You lose Audit log, Single sign-on.", "Due on 1 May 2027 $12.00")
    planned = await downgrade.submit(step="buy")
    says(planned, "Your plan changes to Free on 1 May 2027. Keep Business")
    says(await planned.submit("change"), "Your plan is Business. Your subscription renews on 1 May 2027 for $90.00")
    await site.story.at("2027-05-01")
    assert [amount for _, _, amount in site.story.captured] == ["30.00", "30.00", "90.00"]


async def test_a_trial_gets_its_card_from_the_mail(site):
    await site.story.open_account(on="2027-04-01", method=None, **BUSINESS)
    order = await (await site.open(site.link())).get("checkout?plan=team")
    home = await order.submit(step="buy")
    says(home, "14 days left in your trial.", "Add a payment method by then to keep your subscription.")
    await site.story.at("2027-04-09")
    mailed = await site.open(site.mailed("trial_ending"))
    says(mailed, "Your trial has 6 days left", "Due on 15 Apr 2027 $30.00")
    assert [(await mailed.get(page)).status for page in ("seats", "plans", "methods", "renewal")] == [403] * 4
    first, second = await mailed.submit(), await (await mailed.get("trial")).submit()
    says(await first.submit(), "The payment method was added.", "We then charge $30.00")
    says(await second.submit(), "That was not done")
    assert (len(read_account(site.resources, "acme").methods), site.story.captured) == (1, [])
    await site.story.at("2027-04-15")
    says(await site.open(site.mailed("trial_started")), "This trial is over It became a subscription.")


async def test_a_lapsed_trial_is_bought_from_the_mail(site):
    await site.story.subscribe(on="2027-04-01", method=None, **TEAM | {"seats": {"editor": 3, "sso": 1}})
    await site.story.at("2027-04-02")
    await site.story.do("set_seats", seats={"editor": 5, "sso": 0})
    await site.story.at("2027-04-16")
    says(await site.open(site.mailed("trial_started")), "The subscription ended with it.")
    again = await site.open(site.mailed("trial_ended"))
    says(again, "Your trial has ended, and you owe nothing.", "Pay $50.00")
    await (await again.submit(step="buy")).submit()
    state = read_subscription(site.resources, "acme")
    assert (state.status, state.plan, state.seats) == ("active", "team", {"editor": 5})


@pytest.mark.parametrize(("page", "editors"), [("checkout?plan=business", 10), ("checkout?add=editor", 3)])
async def test_what_needs_a_method_asks_for_one_and_charges_nothing(site, page, editors):
    await site.story.open_account(on="2027-04-01", method=None, **BUSINESS)
    home = await site.open(site.link())
    if "plan" not in page:
        says(await (await home.get("checkout?plan=free")).submit(step="buy"), "Your plan is Free.")
    order = await home.get(page)
    says(order, "Nothing is charged today.", "Add a method and confirm")
    await (await order.submit(step="buy")).submit()
    assert read_subscription(site.resources, "acme").seats == {"editor": editors}
    assert (len(read_account(site.resources, "acme").methods), site.story.captured) == (1, [])


async def test_a_coupon_leaves_a_sum_that_is_too_small_to_charge(site):
    await site.story.subscribe(on="2027-04-01", trial=False, coupon="LAUNCH", **TEAM)
    home = await site.open(site.link())
    says(await home.get("change?subscription=acme&to=annual"), "Your discount is not for annual billing")
    says(await home.get("change?subscription=acme&to=coupon&coupon=launch"), "has already used coupon LAUNCH")
    confirm = await home.get("change?subscription=acme&to=coupon&coupon=nearly")
    says(confirm, "It replaces the discount", "Total $0.20", "too small to charge", "Due on 1 May 2027 $0.00")
    says(await confirm.submit("change"), "$0.00 next payment", "$29.80 off the next period")
    await site.story.at("2027-05-01")
    says(await home.get("seats"), "$30.20 next payment", "-$0.20")
    upgrade = await home.get("plan?subscription=acme&plan=business")
    says(upgrade, "Total $60.00", "Pay $60.20")
    says(await upgrade.submit(step="buy"), "We received $60.20")


async def test_new_prices_are_shown_for_as_long_as_they_are_ahead(site):
    await site.story.subscribe(on="2027-04-01", trial=False, **TEAM)
    site.resources.policy = load_policy(None, overlay(PRICE_PAGE, {"plans": {"team": monthly("35.00")}}))
    await site.story.at("2027-04-10")
    await site.story.do("reprice", reason="The price list of 2027")
    await site.story.at("2027-04-11")
    news = "From 1 Jun 2027, Team has a new price. $35.00 a month Until then: $30.00 a month"
    says(await site.open(site.mailed("price_change")), news, "Due on 1 May 2027 $30.00")
    says(await site.open(site.link()), news)
    says(await site.open(site.link("plans")), "Team Your plan $30.00 a month")
    await site.story.do("change_plan", plan="business")
    says(await site.open(site.mailed("price_change")), "No change of prices is ahead")


async def test_an_overdue_plan_is_not_upgraded_and_is_bought_again_once_it_has_ended(site):
    await site.story.subscribe(on="2027-04-01", trial=False, **TEAM)
    site.story.steer("declined")
    await site.story.at("2027-05-02")
    home = await site.open(site.link())
    says(await home.get("plan?subscription=acme&plan=business"), "Please pay it before you buy anything more.")
    await site.story.at("2027-07-01")
    says(await home.get("seats"), "Permanently suspended", "Choose a plan")
    site.story.steer("ok")
    again = await site.open(site.mailed("permanently_suspended"))
    says(await again.submit(step="buy", method="stored:visa"), "We received $30.00", "Your plan is Team.")


async def test_checkout_starts_in_a_cycle_and_at_a_number_that_are_sold(open_site):
    yearly = {"name": "Archive", "annual": {"USD": "100.00"}, "min": 3}
    site = await open_site({"products": {"archive": yearly}})
    await site.story.open_account(**BUSINESS)
    says(await (await site.open(site.link())).get("checkout?add=archive"), "Archive, annual 3 × $100.00", "Pay $300.00")
