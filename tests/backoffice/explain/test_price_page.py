"""What mails, invoices, `explain` and the forecast say of plans, trials, discounts and the balance."""

import re
from datetime import timedelta

import pytest

from adapters.policy_file import load_policy
from backoffice.explain.story import explain
from backoffice.reports.charges import coming_charges
from tests.story import card

TIERS = {"included": 3, "graduated": [{"up_to": 10, "each": "10.00"}, {"each": "8.00"}]}
PRICES = {
    "plans": {
        "free": {"name": "Free", "monthly": {"USD": "0.00"}},
        "tiny": {"name": "Tiny", "monthly": {"USD": {"each": "0.30"}}},
        "team": {"name": "Team", "monthly": {"USD": "20.00"}},
        "pro": {
            "name": "Pro",
            "monthly": {"USD": "49.00"},
            "trial": "14d",
            "seats": {"meetings": {"monthly": {"USD": TIERS}}},
        },
    },
    "products": {"rows": {"name": "Rows", "monthly": {"USD": {"each": "0.002"}}}},
    "coupons": {"LAUNCH": {"percent": "20%", "periods": 2}},
}
DEARER = PRICES | {"plans": PRICES["plans"] | {"team": {"name": "Team", "monthly": {"USD": "25.00"}}}}


@pytest.fixture
async def story(tell):
    return await tell(PRICES)


def mailed(story, notice):
    mails = (mail for mail in story.mails if mail["X-Duebook-Notice"] == notice)
    return [" ".join(mail.get_body(("plain",)).get_content().split()) for mail in mails]


def printed(story, number):
    return " ".join(re.sub("<[^>]*>", " ", story.resources.layout.html(story.document(number))).split())


def told(story, name):
    return [entry.text for entry in explain(story.resources, name).story]


def to_be_charged(story, days):
    found = coming_charges(story.resources, timedelta(days=days))
    return [(day.day.isoformat(), str(day.sum("due"))) for day in found]


async def test_a_trial_with_tiers_a_coupon_and_a_set_up_fee(story):
    await story.subscribe(plan="pro", seats={"meetings": 15, "rows": 1500}, coupon="launch")
    await story.do("add_charge", description="Set-up", amount="32.00", reason="Agreed by phone")
    assert explain(story.resources, "acme").summary[:4] == [
        "Subscription acme of account acme is in a trial, with plan pro, 15 × meetings and 1,500 × rows, monthly.",
        "It has 20% off the next 2 periods, by coupon LAUNCH.",
        "Its trial ends on 15 Jan 2027, 00:00 UTC.",
        "Its next invoice, on 15 Jan 2027, will be $160.00:",
    ]
    ahead = to_be_charged(story, 80)
    await story.at("2027-03-20")
    assert ahead == [(day, paid) for day, _, paid in story.captured]
    assert [paid for _, paid in ahead] == ["160.00", "134.40", "168.00"]
    assert "The trial of Pro for acme is free until 15 Jan 2027." in mailed(story, "trial_started")[0]
    assert "We expect to charge $160.00 when it ends" in mailed(story, "trial_ending")[0]
    for words in (
        "3 included + 10 × 10.00 + 2 × 8.00 15 $116.00",
        "1,500 $0.002 $3.00",
        "Set-up 1 $32.00 $32.00",
        "Discount, coupon LAUNCH 20% of 200.00 -$40.00 Subtotal $160.00",
    ):
        assert words in printed(story, "INV-000001")
    assert told(story, "INV-000001")[:3] == [
        "It got 20% off the next 2 periods, by coupon LAUNCH.",
        "The seller asked to add a charge, with the reason “Agreed by phone”.",
        "A one-off charge of $32.00, “Set-up”, joins the next invoice.",
    ]
    assert "Its trial is over, and subscription acme is active." in told(story, "acme")


async def test_a_trial_without_a_method_lapses(tell):
    story = await tell(PRICES | {"seller": {"pay_url": "https://example.com/{account}"}})
    await story.subscribe(plan="pro", seats={}, method=None)
    assert "it will be cancelled then, with no invoice" in explain(story.resources, "acme").summary[1]
    assert to_be_charged(story, 60) == []
    await story.at("2027-01-16")
    assert "add a payment method before then, and we will charge it $49.00" in mailed(story, "trial_ending")[0]
    assert "Subscribe to Pro: https://example.com/acme" in mailed(story, "trial_ended")[0]
    assert "Its trial ended with no payment method, so subscription acme is cancelled." in told(story, "acme")


async def test_a_free_plan_an_upgrade_and_a_downgrade(story):
    await story.subscribe(on="2027-03-01", plan="free", seats={}, method=None)
    await story.at("2027-04-16")
    [notice] = mailed(story, "advance_billing")
    assert "and we expect to charge nothing" in notice
    assert "method" not in notice and "seats" not in notice
    await story.do("change_plan", plan="team", method=card())
    await story.do("change_plan", plan="pro")
    await story.do("change_plan", plan="team")
    await story.do("set_price", plan="pro", price="40.00", reason="A deal")
    assert "-20.00 × 15 days ÷ 30 days 1 -$10.00 Pro, remaining time" in printed(story, "INV-000004")
    assert "On 1 May 2027 it moves to plan team, monthly." in explain(story.resources, "acme").summary
    assert {
        "Plan pro took effect, in place of team.",
        "From the next billing date it has plan team, monthly.",
        "From the next renewal, the monthly price of plan pro is 40.00.",
    } <= set(told(story, "acme"))


async def test_a_sum_too_small_to_charge_is_carried_collected_and_refunded(story):
    await story.subscribe(plan="tiny", seats={})
    assert "Total (USD) $0.30 Too small to charge, so carried to your next invoice -$0.30" in printed(
        story, "INV-000001"
    )
    assert "Nothing was charged for invoice INV-000001. $0.30 is too small to charge" in mailed(story, "receipt")[0]
    assert (
        "Its balance is -$0.30, which the next invoice collects." in explain(story.resources, "acme", "account").summary
    )
    assert to_be_charged(story, 95) == [("2027-02-01", "0.60"), ("2027-04-01", "0.60")]
    await story.at("2027-02-01")
    assert "We expect to charge $0.60" in mailed(story, "advance_billing")[0]
    assert "Carried from earlier invoices $0.30 Amount due (USD) $0.60" in printed(story, "INV-000002")
    assert "INV-000002 was issued for a renewal: $0.30, with $0.60 due." in told(story, "INV-000002")
    await story.do("refund", invoice="INV-000001")
    [refund] = mailed(story, "refund")
    assert "Your refund of $0.30 $0.30 was never charged" in refund
    await story.at("2027-03-01")
    assert "Paid from your balance -$0.30 Amount due (USD) $0.00" in printed(story, "INV-000003")
    assert explain(story.resources, "INV-000003").summary[-1] == "It was paid on 1 Mar 2027, from the balance."


async def test_new_prices_are_told_for_the_subscriptions_cycle(story):
    await story.subscribe(plan="team", seats={"meetings": 1}, cycle="quarterly")
    story.resources.policy = load_policy(changes=DEARER)
    await story.do("reprice", reason="List prices rose")
    await story.do("set_price", product="meetings", price=TIERS, reason="A deal")
    [notice] = mailed(story, "price_change")
    assert "change on 1 Apr 2027. Your subscription then costs $111.00 a quarter instead of $96.00" in notice
    assert "Team, in USD a quarter. Old price: 60.00. New price: 75.00." in notice
    assert told(story, "acme")[-1:] == [
        "From the next renewal, the quarterly price of a meetings seat is 3 included, "
        "then 10.00 each for the first 10, 8.00 each for the rest."
    ]
    await story.do("change_plan", plan="pro")
    assert await story.refused("resend", notice="price_change") == "invalid"
