"""Usage where it meets holds, outages, undecided payments and other changes to a subscription."""

from billing.usage import recording
from tests.billing.metered import metered, use
from tests.billing.price_page import WHY, amounts, totals
from tests.story import card


async def test_a_month_that_waits_for_a_payment_holds_up_neither_the_notice_nor_the_cancellation(tell):
    story = await metered(tell, cycle="quarterly")
    await use(story, 110, on="2027-09-05")
    story.steer("pending")
    await story.outage("2027-10-01")
    await use(story, 120)
    await story.outage("2027-11-24")
    assert story.saw("notice.advance_billing", "amount") == [("2027-11-24", "30.00")]
    await story.do("cancel")
    await story.outage("2027-11-30T23:30")
    await story.at("2027-12-01")
    assert story.statuses[-1] == ("2027-12-01", "cancelled")
    assert story.invoices[1:] == [("2027-10-01", "usage", "1.00"), ("2027-12-01", "closing", "2.00")]


async def test_after_an_outage_each_month_is_invoiced_before_the_subscription_ends(tell):
    story = await metered(tell, cycle="quarterly")
    await story.do("cancel")
    await story.do("hold", **WHY)
    for month, quantity in ((9, 110), (10, 120), (11, 130), (12, 140)):
        await use(story, quantity, on=f"2027-{month:02}-05")
    await story.do("release", **WHY)
    assert [each[1:] for each in story.invoices[1:]] == [("usage", "1.00"), ("usage", "2.00"), ("closing", "7.00")]


async def test_an_event_that_a_pause_has_invoiced_is_not_invoiced_again_after_resuming(tell):
    story = await metered(tell, None, seats={"meetings": 1})
    await story.do("set_price", meter="calls", price="0.01", **WHY)
    await story.at("2027-10-02")
    await story.do("set_seats", seats={"meetings": 0})
    await use(story, 300, on="2027-10-31T23:59", at="2027-11-01T00:03")
    await story.at("2027-11-01T00:01")
    await story.do("set_seats", seats={"meetings": 1})
    await story.do("set_seats", seats={"meetings": 0})
    await use(story, 50)
    await use(story, 100, on="2027-11-05")
    await story.at("2027-12-02")
    assert totals(story)[2:] == ["3.00", "12.00", "1.50"]


async def test_a_repeat_is_known_even_if_another_process_gave_it_the_same_arrival(tell, monkeypatch):
    story = await metered(tell)
    monkeypatch.setattr(recording, "ticks", range)
    for _ in range(2):
        await use(story, 150)
    await story.at("2027-10-01")
    assert totals(story) == ["10.00", "15.00"]


async def test_an_event_that_would_cost_too_much_for_an_invoice_is_refused(tell):
    story = await metered(tell)
    assert await story.refused("record_usage", id="a", meter="calls", quantity=10**11 + 101) == "invalid"
    await use(story, 10**11 + 100)
    await use(story, 10**15, meter="storage")
    await story.at("2027-10-01")
    assert amounts(story, 2) == ["10.00", "10000000000.00"]


async def test_a_change_while_renewals_are_held_prices_the_months_that_waited(tell):
    story = await metered(tell)
    await story.do("hold", **WHY)
    await use(story, 200, on="2027-09-05")
    await use(story, 1040, on="2027-10-05")
    await use(story, 1000, on="2027-11-05")
    await story.do("change_plan", plan="large")
    await use(story, 80, on="2027-11-06")
    await story.at("2027-12-10")
    await story.do("release", **WHY)
    await use(story, 40, at="2027-11-05T12:00")
    await story.at("2028-01-01")
    assert totals(story) == ["10.00", "50.00", "41.00", "42.00", "41.00"]


async def test_a_trial_whose_end_was_held_is_free_only_up_to_that_end(tell):
    config = {"plans": {"tried": {"usage": {"users": {"USD": "1.00"}}}}}
    story = await metered(tell, "tried", config=config)
    await story.do("set_trial", until="2027-09-15T12:00:00Z", **WHY)
    await story.do("hold", **WHY)
    for on, value in (("2027-09-15T11:00", "a"), ("2027-09-15T11:30", "b"), ("2027-09-15T13:00", "a")):
        await use(story, 130, on=on)
        await use(story, 1, meter="users", value=value)
    await story.at("2027-10-20")
    await story.do("release", **WHY)
    assert amounts(story, 2) == ["10.00", "3.00", "1.00"]


async def test_months_of_a_subscription_taken_over_end_on_its_anchors_day(tell):
    dates = {"paid_until": "2028-02-29T00:00:00Z", "anchor": "2027-08-31T00:00:00Z"}
    story = await metered(tell, cycle="quarterly", **dates)
    for on, quantity in (("2027-09-29", 110), ("2027-09-30", 120), ("2028-02-28", 130), ("2028-03-30", 140)):
        await use(story, quantity, on=on)
    await story.at("2028-04-01")
    assert story.invoices == [
        ("2027-09-30", "usage", "1.00"),
        ("2027-10-31", "usage", "2.00"),
        ("2028-02-29", "renewal", "33.00"),
        ("2028-03-31", "usage", "4.00"),
    ]


async def test_a_shortened_first_month_has_the_whole_allowance_and_months_outlast_a_change_of_cycle(tell):
    story = await metered(tell, first_renewal="2027-09-16T00:00:00Z")
    await use(story, 110, on="2027-09-15")
    await story.do("change_cycle", cycle="annual")
    await use(story, 120, on="2027-09-16")
    await story.at("2027-11-17")
    assert story.invoices[1:] == [("2027-09-16", "renewal", "109.00"), ("2027-10-16", "usage", "2.00")]


async def test_a_meters_own_price_starts_with_the_next_renewal_and_a_late_event_keeps_the_old_one(tell):
    story = await metered(tell, cycle="quarterly")
    await story.do("set_price", meter="calls", price="0.01", **WHY)
    await use(story, 110, on="2027-11-05")
    await use(story, 20, on="2027-12-02", at="2027-11-30")
    await use(story, 500)
    await story.at("2028-01-01")
    assert (amounts(story, 2), amounts(story, 3)) == (["30.00", "1.00"], ["2.00", "5.00"])


async def test_usage_of_an_overdue_month_follows_the_renewal_that_waited(tell):
    story = await metered(tell, config={"dunning": {"permanent_after": "90d"}})
    story.steer("declined")
    for month, quantity in ((9, 110), (10, 120), (11, 130)):
        await use(story, quantity, on=f"2027-{month:02}-05")
    await use(story, 5, on="2027-12-05", at="2027-10-31")
    await story.do("void_invoice", invoice="INV-000002", **WHY)
    await story.do("add_method", method=card("amex"))
    assert [amount for *_, amount in story.captured] == ["10.00", "12.50", "13.00"]
