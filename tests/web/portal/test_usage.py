import pytest

from tests.billing.metered import METERED, use
from tests.web.portal.site import BUSINESS
from tests.web.portal.test_plans import says


@pytest.fixture
async def site(open_site):
    return await open_site(METERED)


async def subscribe(site, plan, **fields):
    await site.story.subscribe(plan=plan, seats=None, **fields)


async def test_the_usage_page_shows_each_way_of_counting_and_an_alert_opens_only_its_subscription(site):
    story = site.story
    await subscribe(site, "gauges", on="2027-01-10", **BUSINESS)
    await subscribe(site, "tried", subscription="lab", account="acme", email=None, method=None)
    for on, quantity, user in (("2027-01-11", "12.5", "ada"), ("2027-01-13", "4", "eve")):
        await story.at(on)
        for meter in ("calls", "storage", "projects"):
            await use(story, quantity, meter=meter)
        await use(story, None, meter="users", value=user)
    await use(story, 150, subscription="lab")

    page = await site.open(site.link("usage"))
    # 16.5 × 0.01 for calls, and 2.5 × 2.00 for storage.
    says(page, "10 Jan 2027 – 10 Feb 2027", "$5.17 so far", "16.5 so far", "Storage 2.5 over", "4 so far, 5 included")
    says(page, "Highest count of each day 11 Jan 2027 12.5 13 Jan 2027 4", "2 so far, 2 included")
    says(
        page,
        "lab Trial 10 Jan 2027 – 24 Jan 2027",
        "Usage is free until your trial ends on 24 Jan 2027",
        "150 so far, 100 included",
    )
    assert page.response.text.count('<svg role="img"') == 5
    says(await page.get("plans"), "Calls Each month: 100 included, then $0.10 each")
    says(await page.get("plan?subscription=acme&plan=large"), "Each month: 1,000 included, then $0.025 each")
    says(await page.get("transactions"), "This includes the usage so far, and may still grow. $25.17")

    alerted = await site.open(site.mailed("usage_alert"))
    says(alerted, "$5.17 so far")
    assert "lab" not in alerted.text.split()
    assert (await alerted.get("seats")).status == 403

    asked = await page.get("change?subscription=acme&to=cancel")
    await use(story, 500)
    says(await asked.submit(), "ends on 10 Feb 2027. We will then charge the $10.17 that is still owed.")


async def test_an_annual_subscription_whose_usage_invoice_goes_unpaid(site):
    story = site.story
    await subscribe(site, "small", on="2027-01-10", cycle="annual", **BUSINESS)
    await use(story, 250, on="2027-01-12")
    page = await site.open(site.link("transactions"))
    says(page, "Next payment 10 Feb 2027 · Calls", "$15.00 Then 10 Jan 2028 · Small")
    says(await page.get("change?subscription=acme&to=monthly"), "Due on 10 Jan 2028 $10.00")

    story.steer("declined")
    await story.at("2027-02-11")
    says(await page.get("transactions"), "$15.00 is overdue.", "10 Feb 2027 Usage Payment failed")
    asked = await page.get("change?subscription=acme&to=cancel")
    says(asked, "You have paid for the time until 10 Jan 2028", "Cancelling does not settle the overdue payment")
    done = await asked.submit()
    says(done, "Your subscription ends on 10 Jan 2028. Usage until then is still billed.", "Keep my subscription")
    assert "Cancel subscription" not in done.text

    await use(story, 130)
    await story.at("2027-03-11")
    assert (await page.get("transactions")).text.count("$3.00") == 1
    says(
        await page.get("pay"), "The invoice for $3.00 that fell due on 10 Mar 2027 is charged as soon as this is paid."
    )


async def test_subscribing_again_after_an_unpaid_usage_invoice_brings_back_the_seats(site):
    await site.story.subscribe(on="2027-01-10", plan="small", cycle="quarterly", **BUSINESS)
    site.story.steer("declined")
    await use(site.story, 250)
    await site.story.at("2027-04-11")
    again = await site.open(site.mailed("permanently_suspended"))
    says(again, "with the same plan and seats", "Calls Each month: 100 included", "Pay $138.00")


async def test_cancelling_an_overdue_renewal_names_the_usage_that_is_charged(site):
    await subscribe(site, "small", on="2027-01-10", **BUSINESS)
    site.story.steer("declined")
    await use(site.story, 250, on="2027-02-11")
    asked = await (await site.open(site.link())).get("change?subscription=acme&to=cancel")
    says(asked, "It ends now", "Quantity 250 · 100 included + 150 × 0.10", "Charged now $15.00")
