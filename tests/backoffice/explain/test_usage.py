"""What mails, `explain` and the forecast say of usage."""

from datetime import timedelta

from adapters.policy_file import load_policy
from backoffice.explain.story import explain
from backoffice.reports.charges import coming_charges
from rules.policy import overlay
from tests.backoffice.explain.test_price_page import mailed
from tests.billing.metered import METERED, metered, priced, use


def told(story, name, kind=None):
    found = explain(story.resources, name, kind)
    return " ".join([*found.summary, *(entry.text for entry in (*found.story, *found.next))])


async def test_a_usage_invoice_and_its_late_events_are_explained(tell):
    story = await metered(tell, cycle="annual")
    await use(story, 85, on="2027-09-05")
    await story.do("void_usage", id=await use(story, 7), reason="A test call")
    await use(story, "65.5", on="2027-09-06")
    assert "is 85, of the 100 included." in mailed(story, "usage_alert")[0]
    assert "is 150.5, which is 50.5 more than the 100 included." in mailed(story, "usage_alert")[1]
    now = told(story, "acme")
    assert "Meter calls has counted 150.5 since 1 Sep 2027, with 100 included, which costs $5.05." in now
    assert "Its next invoice, on 1 Oct 2027, is for usage: $5.05 so far." in now
    assert "of 7 on meter calls, was taken back." in now
    assert "Month's end: bill usage, 5.05 USD so far." in now
    assert "Meter calls reached 80% of the month's allowance, at 85." in told(story, "acme", "account")
    (day,) = coming_charges(story.resources, timedelta(days=90))
    assert (str(day.day), str(day.sum("due"))) == ("2027-10-01", "5.05")

    await use(story, 30, on="2027-10-02", at="2027-09-30")
    await story.do("cancel", now=True)
    assert "2 events gave a count of 150.5 (their sum). 1 event came late, for INV-000003." in told(story, "INV-000002")
    assert "1 event came after INV-000002, and took the count from 150.5 to 180.5." in told(story, "INV-000003")
    assert "The seller asked to cancel at once." in told(story, "acme")
    assert "The invoice is for usage" in mailed(story, "receipt")[1]
    assert "Quantity 30: 100 included + 80.5 × 0.10 − 5.05 billed before" in mailed(story, "receipt")[2]


async def test_mails_before_a_renewal_and_after_permanent_suspension_name_the_usage(tell):
    story = await metered(tell)
    await use(story, 150, on="2027-09-05")
    story.steer("declined")
    await use(story, 200, on="2027-10-02")
    await story.at("2027-10-20")
    (notice,) = mailed(story, "advance_billing")
    assert "$15.00 for acme on 1 Oct 2027. That includes your usage so far, and may still grow." in notice
    assert "is billed separately, on closing invoice INV-000003." in mailed(story, "permanently_suspended")[0]
    assert "$10.00 from acme. This is the subscription's closing invoice" in mailed(story, "payment_failed")[-1]


async def test_a_change_of_only_a_usage_price_is_mailed_as_a_price_for_a_month(tell):
    story = await metered(tell, cycle="annual")
    dearer = {"plans": {"small": {"usage": priced(calls={"included": 100, "each": "0.12"})}}}
    story.resources.policy = load_policy(changes=overlay(METERED, dearer))
    await story.do("reprice", reason="New list")
    (mail,) = mailed(story, "price_change")
    assert (
        "Calls, each month, in USD. Old price: 100 included, then 0.10 each. New price: 100 included, then 0.12" in mail
    )
    await story.do("set_price", meter="calls", price="0.002", reason="A deal")
    assert "the price of meter calls is 0.002 each, for each month." in told(story, "acme")
