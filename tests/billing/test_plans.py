import pytest

from adapters.policy_file import load_policy
from rules.policy import overlay
from tests.billing.price_page import PRICE_PAGE, WHY, amounts, meetings_at, on_plan, plan, selling, totals
from tests.story import card


def change_the_catalogue(story, **changes):
    story.resources.policy = load_policy(changes=overlay(PRICE_PAGE, changes))


async def test_an_upgrade_is_bought_at_once_and_keeps_the_billing_date_and_the_seats(tell):
    story = await on_plan(tell, "basic", seats={"meetings": 4})
    await story.do("assign_seat", product="meetings", user="uma")
    await story.at("2027-09-16")
    story.steer("declined")
    assert await story.refused("change_plan", plan="max") == "payment_declined"
    await story.do("change_plan", plan="max", method=card("amex"))
    await story.at("2027-10-01")
    assert amounts(story, 2) == ["-34.00", "69.00"]  # Half of 20 + 48, and half of 90 + 48.
    assert story.captured[1:] == [("2027-09-16", "amex", "35.00"), ("2027-10-01", "amex", "138.00")]
    assert story.saw("plan.changed", "plan", "previous") == [
        ("2027-09-01", "basic", None),
        ("2027-09-16", "max", "basic"),
    ]
    assert not story.events("seat.unassigned")


async def test_the_seats_decide_whether_a_plan_is_dearer(tell):
    story = await on_plan(tell, "basic", seats={"meetings": 4})
    await story.at("2027-09-16")
    state = (await story.do("change_plan", plan="pro")).state  # 60 in place of 68.
    assert (state.plan, state.next_plan) == ("basic", "pro")
    await story.do("set_seats", seats={"meetings": 5})
    await story.at("2027-10-01")
    assert amounts(story, 2) == ["50.00", "20.00", "6.00"]  # The added seat is prorated at the old 12.00.


async def test_a_later_change_replaces_a_downgrade_and_the_current_plan_takes_it_back(tell):
    story = await on_plan(tell, "basic")
    await story.do("set_price", plan="basic", price="18.00", **WHY)
    steps = [("free", "basic", "free"), ("partner", "basic", "partner"), ("basic", "basic", "basic")]
    for name, now, later in steps:
        state = (await story.do("change_plan", plan=name)).state
        assert (state.plan, state.next_plan) == (now, later)
    await story.at("2027-10-01")
    await story.do("change_plan", plan="free")
    assert (await story.do("change_plan", plan="twin")).state.next_plan == "twin"
    await story.at("2027-11-01")
    assert totals(story) == ["20.00", "18.00", "2.00", "20.00"]


async def test_a_plan_of_the_same_cost_starts_at_once_and_drops_own_prices(tell):
    story = await on_plan(tell, "basic", seats={"meetings": 1})
    await story.do("set_price", product="meetings", price="1.00", **WHY)
    answer = await story.do("change_plan", plan="twin")
    assert (answer.invoice, answer.state.plan) == (None, "twin")
    await story.at("2027-10-01")
    assert amounts(story, 2) == ["20.00", "12.00"]


async def test_an_upgrade_under_the_minimum_joins_the_next_invoice(tell):
    story = await on_plan(tell, "basic")
    await story.at("2027-09-30T18:00")
    assert (await story.do("change_plan", plan="pro")).state.plan == "pro"
    await story.at("2027-10-01")
    assert amounts(story, 2) == ["50.00", "-0.17", "0.42"]


async def test_an_overdue_subscription_may_go_down_but_not_up(tell):
    story = await on_plan(tell, "basic")
    story.steer("declined")
    await story.at("2027-10-02")
    assert await story.refused("change_plan", plan="pro") == "payment_overdue"
    assert (await story.do("change_plan", plan="twin")).state.plan == "twin"
    assert (await story.do("change_plan", plan="free")).state.next_plan == "free"


async def test_an_upgrade_waits_for_a_release_unless_it_counts_in_a_held_renewal(tell):
    story = await on_plan(tell, "basic")
    await story.do("hold", **WHY)
    assert await story.refused("change_plan", plan="pro") == "on_hold"
    await story.at("2027-10-03")
    await story.do("change_plan", plan="pro")
    await story.do("release", **WHY)
    assert story.invoices[1:] == [("2027-10-03", "renewal", "50.00")]


async def test_an_undecided_upgrade_is_granted_when_paid_and_the_renewal_follows_it(tell):
    story = await on_plan(tell, "basic")
    await story.at("2027-09-30")
    story.steer("pending")
    assert (await story.do("change_plan", plan="pro")).state.plan == "basic"
    assert await story.refused("change_plan", plan="free") == "payment_pending"
    await story.at("2027-10-01")
    story.steer("ok")
    await story.at("2027-10-02")
    assert totals(story) == ["20.00", "1.00", "50.00"]


async def test_seats_alone_can_take_a_plan_but_not_while_paused(tell):
    story = await selling(tell)
    await story.subscribe(seats={"meetings": 1})
    await story.do("set_seats", seats={"meetings": 0})
    await story.at("2027-10-01")
    assert await story.refused("change_plan", plan="pro") == "invalid"
    await story.do("set_seats", seats={"meetings": 1})
    await story.do("change_plan", plan="pro")
    await story.do("set_seats", seats={"meetings": 0})
    await story.at("2027-11-01")
    assert totals(story) == ["12.00", "12.00", "38.00", "50.00"]


async def test_a_free_plan_needs_no_method_and_gets_no_receipt_until_a_seat_costs_something(tell):
    story = await on_plan(tell, "free", method=None, coupon="ALL")
    await story.do("set_seats", seats={"meetings": 2})
    assert await story.refused("set_seats", seats={"meetings": 3}) == "no_payment_method"
    await story.at("2027-09-30T23:59:59")
    assert await story.refused("set_seats", seats={"meetings": 3}) == "no_payment_method"
    await story.at("2027-10-16T12:00")
    assert await story.refused("change_plan", plan="pro") == "no_payment_method"
    await story.do("set_seats", seats={"meetings": 3}, method=card())
    await story.at("2027-11-01")
    assert totals(story) == ["0.00", "0.00", "22.50"]
    assert story.saw("notice.receipt") == ["2027-11-01"]


async def test_a_plan_with_no_monthly_price_is_left_for_another_cycle_only_with_a_downgrade(tell):
    story = await selling(tell)
    assert await story.refused("subscribe", email="ada@acme.test", plan="yearly") == "invalid"
    await story.subscribe(plan="yearly", seats=None, cycle="annual")
    assert await story.refused("change_cycle", cycle="monthly") == "invalid"
    await story.do("change_plan", plan="basic")
    await story.do("change_cycle", cycle="monthly")
    assert await story.refused("change_plan", plan="yearly") == "invalid"
    await story.at("2028-09-01")
    assert totals(story) == ["1000.00", "20.00"]


async def test_what_is_not_on_offer_is_refused(tell):
    story = await selling(tell, products={"meetings": {"min": 2, "max": 5}, "live": {"for_sale": False}})
    await story.open_account()
    ada, october = {"by": "ada@acme.test"}, "2027-10-01T00:00:00Z"
    for fields, code in [
        ({"plan": "gold"}, "invalid"),
        ({"plan": "legacy"}, "invalid"),
        ({"plan": "partner", **ada}, "seller_only"),
        ({"seats": {"live": 1}}, "invalid"),
        ({"seats": {"meetings": 1}}, "invalid"),
        ({"seats": {"meetings": 6}}, "invalid"),
        ({"seats": {"sso": 2}}, "invalid"),
        ({"plan": "pro", "first_renewal": october}, "invalid"),
        ({"plan": "pro", "first_renewal": "2027-09-10T00:00:00Z", **ada}, "seller_only"),
        ({"plan": "pro", "paid_until": october, "trial_until": october}, "invalid"),
        ({"seats": {"meetings": 2}, "prices": {"meetings": "0.10"}}, "invalid"),
        ({"seats": {"meetings": 2}, "prices": {"meetings": "9.00"}, **ada}, "seller_only"),
    ]:
        assert await story.refused("subscribe", **fields) == code, fields
    await story.do("subscribe", plan="legacy", seats={"live": 1}, paid_until=october)
    await story.do("set_seats", seats={"live": 2, "sso": 1}, **ada)
    assert await story.refused("assign_seat", product="sso", user="uma") == "invalid"
    await story.at("2027-10-01")
    assert amounts(story, 1) == ["9.00", "40.00", "30.00", "20.00", "30.00"]


async def test_a_first_renewal_buys_part_of_a_period_in_place_of_a_trial(tell):
    story = await on_plan(tell, "team", seats={"meetings": 1}, first_renewal="2027-09-11T00:00:00Z")
    await story.at("2027-09-06")
    await story.do("change_plan", plan="max")
    await story.at("2027-10-11")
    assert amounts(story, 1) == ["12.90", "3.87"]  # 10 of the 31 days from 11 August.
    assert amounts(story, 2) == ["-8.39", "16.45"]
    assert story.invoices[2:] == [("2027-09-11", "renewal", "102.00"), ("2027-10-11", "renewal", "102.00")]


@pytest.mark.parametrize(("on", "first"), [("2027-09-01", "2027-10-01"), ("2027-09-01T00:00:01", "2027-11-01")])
async def test_new_prices_start_30_days_after_their_notice_and_leave_own_prices(tell, on, first):
    story = await on_plan(tell, "basic", seats={"meetings": 1, "live": 1}, prices={"live": "7.00"})
    products = meetings_at("13.00") | {"live": {"monthly": {"USD": "99.00"}}}
    change_the_catalogue(story, plans={"basic": plan("Basic", "25.00")}, products=products)
    await story.at(on)
    await story.do("reprice", **WHY)
    await story.do("reprice", **WHY)
    await story.at("2027-11-01")
    assert totals(story) == ["39.00", "45.00" if first == "2027-10-01" else "39.00", "45.00"]
    assert story.saw("notice.price_change") == [on]


async def test_a_plan_that_leaves_the_catalogue_keeps_billing(tell):
    story = await on_plan(tell, "pro", seats={"meetings": 3})
    story.resources.policy = load_policy()
    await story.do("reprice", **WHY)
    await story.do("set_seats", seats={"meetings": 4})
    await story.do("change_cycle", cycle="semiannual")
    await story.at("2027-10-01")
    assert amounts(story, 2) == ["300.00", "60.00", "10.00"]


async def test_a_charge_is_owed_as_a_proration_is(tell):
    story = await on_plan(tell, "basic", cycle="quarterly")
    charge = {"description": "Set-up", "amount": "150.00", **WHY}
    assert await story.refused("add_charge", by="ada@acme.test", **charge) == "seller_only"
    assert await story.refused("add_charge", **charge | {"amount": "0"}) == "invalid"
    await story.do("add_charge", **charge)
    await story.do("change_plan", plan="pro")
    await story.at("2027-12-01")
    await story.do("add_charge", **charge)
    await story.do("cancel")
    await story.at("2028-03-01")
    assert [(kind, total) for _, kind, total in story.invoices] == [
        *[("purchase", "60.00"), ("purchase", "90.00"), ("renewal", "300.00"), ("closing", "150.00")]
    ]
