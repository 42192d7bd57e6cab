from tests.billing.price_page import WHY, amounts, on_plan, selling, totals
from tests.story import card, instant


async def test_changes_in_a_trial_are_free_and_immediate_and_its_end_is_the_anchor(tell):
    story = await on_plan(tell, "team", seats={"meetings": 5})
    for user in ("uma", "vic"):
        await story.do("assign_seat", product="meetings", user=user)
    await story.at("2027-09-03")
    await story.do("change_plan", plan="max")
    await story.do("change_plan", plan="basic")
    await story.do("change_cycle", cycle="annual")
    state = (await story.do("set_seats", seats={"meetings": 1})).state
    assert (state.status, state.access, state.plan, state.cycle) == ("trialing", "full", "basic", "annual")
    assert (state.seats, state.trial_end) == ({"meetings": 1}, instant("2027-09-15"))
    assert story.saw("seat.unassigned", "user") == [("2027-09-03", "vic")]
    await story.at("2028-09-15")
    assert story.invoices == [("2027-09-15", "renewal", "345.60"), ("2028-09-15", "renewal", "345.60")]
    assert story.statuses == [("2027-09-01", "trialing"), ("2027-09-15", "active")]
    assert story.saw("notice.trial_ending", "amount") == [("2027-09-08", "345.60")]
    assert story.saw("notice.advance_billing") == ["2028-09-08"]


async def test_a_trial_whose_round_fails_goes_straight_to_grace(tell):
    story = await on_plan(tell, "team", method=card(token="declined"))
    await story.at("2027-09-16")
    await story.do("void_invoice", invoice="INV-000001", **WHY)
    assert story.statuses == [("2027-09-01", "trialing"), ("2027-09-15", "grace"), ("2027-09-16", "active")]


async def test_it_is_trialing_until_its_first_payment_is_decided(tell):
    story = await on_plan(tell, "team", method=card(token="pending"))
    await story.at("2027-09-15")
    assert await story.refused("set_trial", until="2027-10-01T00:00:00Z", **WHY) == "invalid"
    story.steer("ok")
    await story.at("2027-09-16")
    await story.do("refund_renewal")
    assert story.statuses[1:] == [("2027-09-15T00:01", "active"), ("2027-09-16", "cancelled")]
    assert story.refunded == [("2027-09-16", "visa", "40.00")]


async def test_a_trial_with_no_method_lapses_and_the_account_gets_another_only_from_the_seller(tell):
    story = await on_plan(tell, "team", method=None)
    assert await story.refused("change_plan", plan="max") == "no_payment_method"
    await story.do("add_charge", description="Set-up", amount="10", **WHY)
    await story.at("2027-09-20")
    assert story.statuses[1:] == [("2027-09-15", "cancelled")]
    assert [name for _, name in story.notices] == ["trial_started", "trial_ending", "trial_ended"]
    assert await story.refused("subscribe", plan="team") == "no_payment_method"
    again = {"plan": "team", "trial": False, "trial_until": "2027-10-01T00:00:00Z"}
    assert await story.refused("subscribe", by="ada@acme.test", **again) == "seller_only"
    assert (await story.do("subscribe", **again)).state.status == "trialing"
    assert (await story.do("change_plan", plan="max", method=card())).state.plan == "max"
    await story.at("2027-10-01")
    assert story.captured == [("2027-10-01", "visa", "90.00")]


async def test_with_nothing_due_a_trial_needs_no_method_and_uses_no_period_of_a_coupon(tell):
    story = await on_plan(tell, "team", method=None, coupon="ALL")
    await story.at("2027-10-15")
    assert totals(story) == ["0.00", "40.00"]
    assert story.statuses[1:] == [("2027-09-15", "active"), ("2027-10-15", "grace")]


async def test_months_off_do_not_become_a_year_off_in_a_trial(tell):
    story = await on_plan(tell, "team", coupon="ALL")
    await story.do("change_cycle", cycle="annual")
    await story.at("2027-09-15")
    assert story.saw("notice.trial_ending", "amount") == [("2027-09-08", "432.00")]
    assert amounts(story, 1) == ["432.00"]
    assert story.saw("discount.ended", "coupon") == [("2027-09-15", "ALL")]


async def test_moving_a_trial_moves_its_notice_unless_that_time_has_passed(tell):
    story = await on_plan(tell, "team")
    await story.at("2027-09-10")
    await story.do("set_trial", until="2027-09-30T00:00:00Z", **WHY)
    await story.at("2027-09-24")
    await story.do("set_trial", until="2027-09-29T00:00:00Z", **WHY)
    await story.at("2027-09-26")
    assert (await story.do("set_trial", until="2027-01-01T00:00:00Z", **WHY)).state.status == "active"
    await story.at("2027-10-26")
    assert story.saw("notice.trial_ending") == ["2027-09-08", "2027-09-23"]
    assert story.saw("invoice.issued") == ["2027-09-26", "2027-10-26"]


async def test_a_trial_of_seats_keeps_one_and_a_week_has_no_reminder(tell):
    story = await selling(tell)
    await story.subscribe(trial_until="2027-09-08T00:00:00Z")
    assert await story.refused("set_seats", seats={"meetings": 0}) == "invalid"
    await story.do("set_seats", seats={"meetings": 0, "live": 1})
    await story.do("set_price", product="live", price="15.00", **WHY)
    await story.at("2027-09-08")
    assert story.notices == [("2027-09-01", "trial_started"), ("2027-09-08", "receipt")]
    assert totals(story) == ["15.00"]


async def test_a_cancelled_trial_runs_to_its_end_in_silence(tell):
    story = await on_plan(tell, "team")
    assert (await story.do("cancel")).state.cancel_at == instant("2027-09-15")
    await story.at("2027-09-10")
    await story.do("uncancel")
    await story.do("cancel")
    await story.at("2027-10-01")
    assert story.statuses[1:] == [("2027-09-15", "cancelled")]
    assert (story.notices, story.invoices) == ([("2027-09-01", "trial_started")], [])


async def test_a_held_trial_starts_and_its_end_waits_for_the_release(tell):
    story = await selling(tell)
    await story.open_account()
    await story.do("hold", **WHY)
    await story.do("subscribe", plan="team")
    await story.at("2027-09-20")
    await story.do("change_plan", plan="basic")
    await story.do("release", **WHY)
    await story.at("2027-10-15")
    assert story.invoices == [("2027-09-20", "renewal", "20.00"), ("2027-10-15", "renewal", "20.00")]
    assert not story.events("notice.trial_ending")
