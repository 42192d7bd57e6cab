from backoffice.reports import read_account
from tests.billing.price_page import WHY, amounts, on_plan, selling, totals
from tests.story import card


async def test_a_discount_comes_off_all_other_lines_and_before_tax(tell):
    story = await selling(tell, tax={"rates": [{"country": "GB", "rate": "20%"}]})
    await story.subscribe(plan="basic", seats=None, coupon="two", address={"country": "GB"})
    await story.at("2027-09-16")
    await story.do("set_seats", seats={"meetings": 1})
    await story.do("add_charge", description="Set-up", amount="62.00", **WHY)
    await story.at("2027-11-01")
    assert amounts(story, 2) == ["20.00", "12.00", "6.00", "62.00", "-20.00"]
    assert totals(story) == ["19.20", "96.00", "38.40"]
    assert story.saw("discount.*", "type", "coupon") == [
        ("2027-09-01", "discount.started", "TWO"),
        ("2027-10-01", "discount.ended", "TWO"),
    ]


async def test_a_purchase_that_is_not_paid_is_no_use_of_its_coupon(tell):
    story = await selling(tell)
    order = {"email": "ada@acme.test", "plan": "basic", "coupon": "FIVE"}
    beta = order | {"account": "beta", "subscription": "beta", "method": card()}
    assert await story.refused("subscribe", **order) == "no_payment_method"
    assert await story.refused("subscribe", method=card(token="declined"), **order) == "payment_declined"
    assert (await story.do("subscribe", method=card(token="pending"), **order)).outcome == "pending"
    assert await story.refused("subscribe", **beta) == "coupon_refused"
    story.steer("declined")
    await story.at("2027-09-02")
    await story.do("subscribe", **beta)
    assert await story.refused("subscribe", method=card(), **order) == "coupon_refused"
    assert story.saw("discount.started", "account") == [("2027-09-02", "beta")]


async def test_the_periods_percentage_reduces_an_upgrade_and_the_closing_invoice_after_it_has_ended(tell):
    story = await on_plan(tell, "basic", coupon="HALF")
    await story.do("remove_discount", **WHY)
    await story.at("2027-09-16")
    await story.do("change_plan", plan="pro")
    await story.do("set_seats", seats={"live": 1})
    await story.do("cancel")
    await story.at("2027-10-01")
    assert (amounts(story, 2), amounts(story, 3)) == (["-10.00", "25.00", "-7.50"], ["10.00", "-5.00"])


async def test_an_amount_and_a_percentage_that_has_yet_to_start_leave_an_upgrade_whole(tell):
    story = await on_plan(tell, "basic", coupon="FIVE")
    await story.do("change_plan", plan="team")
    await story.do("apply_coupon", coupon="HALF")
    await story.do("change_plan", plan="pro")
    await story.at("2027-10-01")
    assert totals(story) == ["15.00", "20.00", "10.00", "25.00"]
    assert [name for _, name in story.saw("discount.*", "coupon")] == ["FIVE", "FIVE", "HALF"]


async def test_an_upgrade_out_of_a_coupons_plans_ends_it_once_that_is_paid(tell):
    story = await on_plan(tell, "basic", coupon="BASIC")
    await story.at("2027-09-16")
    assert await story.refused("change_plan", plan="pro", method=card("amex", "declined")) == "payment_declined"
    assert not story.events("discount.ended")
    assert (await story.do("change_plan", plan="pro")).state.discount is None
    assert amounts(story, 2) == ["-10.00", "25.00"]


async def test_a_coupon_goes_by_the_next_periods_plan_and_ends_with_the_downgrade(tell):
    story = await on_plan(tell, "pro")
    assert await story.refused("apply_coupon", coupon="BASIC") == "coupon_refused"
    await story.do("change_plan", plan="basic")
    assert await story.refused("apply_coupon", coupon="PRO") == "coupon_refused"
    await story.do("apply_coupon", coupon="BASIC")
    await story.at("2027-10-01")
    assert (await story.do("change_plan", plan="partner")).state.discount.coupon == "BASIC"
    await story.at("2027-11-01")
    assert totals(story) == ["50.00", "10.00", "5.00"]
    assert story.saw("discount.ended") == ["2027-11-01"]


async def test_a_given_discount_with_periods_is_for_the_next_periods_cycle(tell):
    story = await on_plan(tell, "basic")
    await story.do("change_cycle", cycle="quarterly")
    assert await story.refused("apply_coupon", coupon="TWO") == "coupon_refused"
    assert await story.refused("set_discount", percent="101%", **WHY) == "invalid"
    await story.do("set_discount", amount="100.00", periods=3, **WHY)
    await story.at("2027-12-01")
    await story.do("change_cycle", cycle="monthly")
    await story.at("2028-01-01")
    assert (amounts(story, 2), amounts(story, 3)) == (["60.00", "-60.00"], ["20.00"])
    assert story.saw("notice.receipt") == ["2027-09-01", "2027-10-01", "2028-01-01"]


async def test_a_pause_uses_no_period_and_a_resumption_uses_one(tell):
    story = await selling(tell)
    await story.subscribe(seats={"live": 1}, coupon="TWO")
    await story.do("set_seats", seats={"live": 0})
    await story.at("2027-12-10")
    await story.do("set_seats", seats={"live": 2})
    await story.at("2028-01-10")
    assert totals(story) == ["16.00", "32.00", "40.00"]


async def test_a_coupon_with_a_takeover_starts_at_the_first_renewal(tell):
    story = await on_plan(tell, "basic", coupon="ALL", paid_until="2027-10-01T00:00:00Z")
    await story.do("change_plan", plan="pro")
    await story.at("2027-11-01")
    assert totals(story) == ["30.00", "0.00", "50.00"]


async def test_a_sum_under_the_minimum_is_collected_by_the_next_invoice(tell):
    story = await on_plan(tell, "basic", coupon="NEARLY", method=None)
    await story.do("add_method", method=card(token="declined"))
    await story.at("2027-10-01")
    await story.do("void_invoice", invoice="INV-000002", **WHY)
    story.steer("ok")
    await story.at("2027-11-01")
    assert story.saw("invoice.issued", "total", "due") == [
        *[("2027-09-01", "0.30", "0.00"), ("2027-10-01", "0.30", "0.60"), ("2027-11-01", "0.30", "0.60")]
    ]
    assert [balance for _, balance in story.saw("balance.changed", "balance")] == ["-0.30", "0.00", "-0.30", "0.00"]
    assert story.captured == [("2027-11-01", "visa", "0.60")]

    await story.do("refund", invoice="INV-000003")
    await story.do("refund", invoice="INV-000001")
    assert story.refunded == [("2027-11-01", "visa", "0.30")]
    assert read_account(story.resources, "acme").balance == "0.30"


async def test_a_declined_purchase_leaves_the_balance_as_it_was(tell):
    story = await on_plan(tell, "basic", coupon="NEARLY")
    assert await story.refused("buy_credits", credits=100, method=card("amex", "declined")) == "payment_declined"
    assert read_account(story.resources, "acme").balance == "-0.30"
    assert (await story.do("buy_credits", credits=100)).state.balance == "0.00"
    assert story.captured == [("2027-09-01", "visa", "15.30")]
    assert len(story.events("balance.changed")) == 2
