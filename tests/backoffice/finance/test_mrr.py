"""Three seats of meetings cost 36.00 a month."""

import pytest

from tests.backoffice.finance.reading import figures
from tests.billing.price_page import PRICE_PAGE, WHY
from tests.story import card


async def test_an_account_moves_through_all_five(story):
    await story.subscribe(on="2027-01-10")
    await story.subscribe(on="2027-01-20", subscription="second", seats={"meetings": 1})
    await story.do("cancel", subscription="second")
    await story.do("set_seats", seats={"meetings": 2})
    await story.at("2027-02-25")
    await story.do("cancel")
    await story.subscribe(on="2027-04-30T23:59:59")
    await story.at("2027-05-01")
    await story.do("set_seats", seats={"meetings": 5})
    assert figures(story, "mrr") == [
        "2027-01 new=36.00 expansion=12.00 closing=48.00",
        "2027-02 opening=48.00 contraction=24.00 closing=24.00",
        "2027-03 opening=24.00 churn=24.00",
        "2027-04 reactivation=36.00 closing=36.00",
        "2027-05 opening=36.00 expansion=24.00 closing=60.00",
    ]
    assert figures(story, "mrr", first="2027-02-11", last="2027-03-09", by="account") == [
        "2027-02 acme opening=36.00 contraction=12.00 closing=24.00"
    ]


@pytest.mark.parametrize(
    ("bought", "monthly"),
    [
        ({"plan": "yearly", "cycle": "annual"}, "83.33"),  # 1,000.00 ÷ 12
        ({"plan": "basic", "cycle": "quarterly", "coupon": "FIVE"}, "18.33"),  # (60.00 − 5.00) ÷ 3
        ({"plan": "pro", "seats": {"meetings": 5}, "coupon": "HALF"}, "35.00"),  # (50.00 + 2 × 10.00) ÷ 2
        ({"plan": "basic", "first_renewal": "2027-01-02T00:00:00Z"}, "20.00"),
        ({"plan": "basic", "paid_until": "2027-01-20T00:00:00Z"}, "20.00"),
        ({"plan": "basic", "address": {"country": "DE"}}, "20.00"),
        ({"plan": "basic", "net_days": 30}, "20.00"),
        ({"plan": "team"}, None),
        ({"plan": "free"}, None),
        ({"plan": "basic", "method": card(token="pending")}, None),
    ],
)
async def test_what_a_subscription_is_worth(tell, bought, monthly):
    story = await tell(PRICE_PAGE | {"tax": {"rates": [{"country": "DE", "rate": "19%"}]}})
    await story.subscribe(**{"seats": None, **bought})
    assert figures(story, "mrr") == [f"2027-01 new={monthly} closing={monthly}" if monthly else "2027-01"]


async def test_tax_within_a_price_and_one_off_sums_do_not_count(tell):
    story = await tell({"tax": {"inclusive": ["USD"], "rates": [{"country": "DE", "rate": "20%"}]}})
    await story.subscribe(address={"country": "DE"})
    await story.do("add_charge", description="Set-up", amount="75.00", **WHY)
    await story.at("2027-02-02")
    assert figures(story, "mrr") == ["2027-01 new=30.00 closing=30.00", "2027-02 opening=30.00 closing=30.00"]


async def test_a_trial_a_full_discount_and_a_free_plan_are_no_churn(tell):
    story = await tell(PRICE_PAGE)
    await story.subscribe(on="2027-01-25", plan="team", seats=None)
    await story.at("2027-02-10")
    await story.do("apply_coupon", coupon="ALL")
    await story.at("2027-04-10")
    await story.do("change_plan", plan="free")
    await story.at("2027-05-10")
    await story.do("cancel", now=True)
    await story.subscribe(on="2027-06-01", plan="basic", seats=None)
    assert figures(story, "mrr") == [
        "2027-01",
        "2027-02 new=40.00 closing=40.00",
        "2027-03 opening=40.00 contraction=40.00",
        "2027-04 expansion=40.00 closing=40.00",
        "2027-05 opening=40.00 contraction=40.00",
        "2027-06 reactivation=20.00 closing=20.00",
    ]


async def test_a_pause_is_no_end_and_so_no_churn(story):
    await story.subscribe(on="2027-01-10")
    await story.do("set_seats", seats={"meetings": 0})
    await story.at("2027-03-01")
    await story.do("set_seats", seats={"meetings": 1})
    assert figures(story, "mrr")[1:] == [
        "2027-02 opening=36.00 contraction=36.00",
        "2027-03 expansion=12.00 closing=12.00",
    ]


async def test_it_counts_while_overdue_and_until_dunning_ends_it(story):
    await story.subscribe(on="2027-01-20")
    story.steer("declined")
    await story.at("2027-06-01")
    assert [at[:7] for at, _ in story.statuses[1:]] == ["2027-02", "2027-02", "2027-03"]
    assert figures(story, "mrr")[1:3] == ["2027-02 opening=36.00 closing=36.00", "2027-03 opening=36.00 churn=36.00"]


async def test_a_late_renewal_counts_in_the_month_that_it_runs(story):
    await story.subscribe(on="2027-01-28")
    await story.do("set_seats", seats={"meetings": 1})
    await story.outage(until="2027-03-02")
    assert figures(story, "mrr")[1:] == [
        "2027-02 opening=36.00 closing=36.00",
        "2027-03 opening=36.00 contraction=24.00 closing=12.00",
    ]
