import pytest

from billing.commands.preview import preview
from billing.usage.recording import record_batch
from duebook.commands import parse_command
from tests.billing.metered import metered, use
from tests.billing.price_page import WHY, amounts, totals
from tests.story import card


def event(name, quantity=1, **more):
    return {"subscription": "acme", "id": name, "meter": "calls", "quantity": quantity, **more}


def workings(story, number):
    return [(line.description, line.working) for line in story.document(f"INV-{number:06}").bill.lines[1:]]


async def test_a_month_excludes_its_end_and_an_event_may_be_dated_just_ahead(tell):
    story = await metered(tell)
    await use(story, 150, on="2027-09-30T23:58", at="2027-09-30T23:59")
    await use(story, 130, at="2027-10-01")
    await story.at("2027-11-01")
    assert totals(story) == ["10.00", "15.00", "13.00"]
    assert workings(story, 2) == [("Calls", "100 included + 50 × 0.10")]


async def test_a_batch_refuses_by_index_and_stores_the_rest(tell):
    story = await metered(tell, "gauges")
    await story.at("2027-10-20")
    batch = [
        event("a", "0.5"),
        event("a", 0.5),
        event("a", 2),
        event("b", -1),
        event("c", "0.0000001"),
        event("d", meter="nothing"),
        event("e", subscription="nobody"),
        event("f", used_at="2027-09-14T23:59:59Z"),
        event("g", used_at="2027-10-20T00:05:01Z"),
        event("h", meter="users"),
        event("i", by="ada@acme.test"),
        "text",
        event("j", 1e-06, used_at="2027-09-15T00:00:00Z"),
        event("k", 10**9, meter="storage", used_at="2027-10-20T00:05:00Z"),
    ]
    first = record_batch(story.resources, batch)
    refused = {2: "key_conflict", 6: "not_found", 10: "seller_only"} | dict.fromkeys((3, 4, 5, 7, 8, 9, 11), "invalid")
    assert (first.accepted, first.repeated, {each.index: each.code for each in first.refused}) == (3, 1, refused)
    await story.do("void_usage", id="k", **WHY)
    await story.do("cancel", now=True)
    again = record_batch(story.resources, [batch[0], batch[-2], batch[-1], event("new")])
    assert (again.accepted, again.repeated, [each.code for each in again.refused]) == (0, 3, ["ended"])


async def test_usage_cannot_be_dated_before_the_subscription_and_a_paused_one_takes_none(tell):
    story = await metered(tell, None, seats={"meetings": 1})
    assert await story.refused("record_usage", id="a", meter="calls", used_at="2027-08-31T23:59:59Z") == "invalid"
    await story.do("set_price", meter="calls", price="0.004", **WHY)
    await use(story, 1000, on="2027-09-02")
    await use(story, 500, on="2027-10-02")
    await story.do("set_seats", seats={"meetings": 0})
    await story.at("2027-11-02")
    assert await story.refused("record_usage", id="b", meter="calls") == "invalid"
    await story.do("set_seats", seats={"meetings": 1})
    await use(story, 250, at="2027-10-30")
    await use(story, 750, on="2027-12-01T12:00")
    await story.at("2027-12-02")
    assert totals(story) == ["12.00", "12.00", "2.00", "12.00", "16.00"]
    refusal = story.events("command.refused")[-1]
    assert (refusal["account"], refusal["subscription"]) == ("acme", "acme")


async def test_late_events_are_billed_at_their_months_prices_and_only_once(tell):
    story = await metered(tell, "large")
    await use(story, 1200, on="2027-09-10")
    await story.do("change_plan", plan="small")
    late = await use(story, 400, on="2027-10-02", at="2027-09-30")
    await use(story, 110, on="2027-10-03")
    await story.at("2027-11-01")
    assert await story.refused("void_usage", id=late, **WHY) == "invalid"
    await story.do("void_usage", id=await use(story, 9000, at="2027-09-29"), **WHY)
    await use(story, 40, at="2027-09-28")
    await story.at("2028-01-01")
    assert totals(story) == ["40.00", "15.00", "21.00", "11.00", "10.00"]
    assert workings(story, 3)[0] == ("Calls, reported late", "1,000 included + 600 × 0.025 − 5.00 billed before")


async def test_each_plan_has_a_line_for_its_own_time_also_for_events_that_were_dated_ahead(tell):
    story = await metered(tell)
    await use(story, 300, on="2027-09-10")
    await use(story, 900, on="2027-09-16T10:00", at="2027-09-16T10:04")
    await story.at("2027-09-16T10:02")
    await story.do("change_plan", plan="large")
    await use(story, 50, at="2027-09-16T10:01")
    await story.at("2027-10-01")
    assert story.lines("INV-000003") == [(1, "40.00"), (350, "25.00"), (900, "6.25")]
    assert [name for name, _ in workings(story, 3)] == ["Calls, on Small", "Calls, on Large"]


async def test_free_usage_counts_towards_the_allowance_of_a_plan_taken_later_in_the_month(tell):
    story = await metered(tell, "flat", cycle="annual")
    await use(story, 500, on="2027-11-20")
    await use(story, 90, on="2027-12-02")
    await story.at("2027-12-03")
    await story.do("change_plan", plan="small")
    await use(story, 30, on="2027-12-04")
    await story.at("2028-02-01")
    assert story.invoices[2:] == [("2028-01-01", "usage", "2.00")]


async def test_a_trials_usage_is_free_up_to_its_last_second(tell):
    story = await metered(tell, "tried")
    await story.do("set_trial", until="2027-09-15T12:00:00Z", **WHY)
    await use(story, 5000, on="2027-09-15T11:58")
    await use(story, 120, at="2027-09-15T12:00")
    await use(story, 700, on="2027-09-16", at="2027-09-14")
    await story.at("2027-10-16")
    assert totals(story) == ["10.00", "12.00"]
    assert story.saw("usage.threshold") == []


@pytest.mark.parametrize(
    ("meter", "events", "alerts"),
    [
        ("storage", [{"quantity": 7}, {"quantity": 8}, {"quantity": 9}, {"quantity": "10.5"}], ["8", "10.5"]),
        ("projects", [{"quantity": 3}, {"quantity": 9, "at": "2027-09-01"}, {"quantity": 6}], ["6"]),
        ("users", [{"quantity": n, "value": value} for n, value in enumerate("aabc")], ["2"]),
    ],
)
async def test_each_way_of_counting_alerts_once_for_each_share(tell, meter, events, alerts):
    story = await metered(tell, "gauges")
    await story.at("2027-09-02")
    for fields in events:
        await use(story, meter=meter, **fields)
    assert [quantity for _, quantity in story.saw("usage.threshold", "quantity")] == alerts
    assert len(story.saw("notice.usage_alert")) == len(alerts)


async def test_a_past_month_gets_no_alert(tell):
    story = await metered(tell)
    await use(story, 500, on="2027-10-02", at="2027-09-30")
    await use(story, 80)
    assert story.saw("usage.threshold", "percent", "quantity") == [("2027-10-02", 80, "80")]


async def test_an_unpaid_usage_invoice_suspends_but_ends_nothing_before_the_paid_period_does(tell):
    story = await metered(tell, cycle="quarterly")
    story.steer("declined")
    await use(story, 200, on="2027-09-05")
    await story.do("add_charge", description="Set-up", amount="7", **WHY)
    await use(story, 300, on="2027-10-05")
    await story.at("2027-12-02")
    assert story.statuses[1:] == [
        ("2027-10-01", "grace"),
        ("2027-10-08", "suspended"),
        ("2027-12-01", "permanently_suspended"),
    ]
    assert story.saw("notice.final_warning") == ["2027-11-28"]
    assert story.invoices[1:] == [("2027-10-01", "usage", "17.00"), ("2027-12-01", "closing", "20.00")]
    assert story.saw("invoice.voided", "invoice") == [("2027-12-01", "INV-000002")]


async def test_months_that_waited_are_invoiced_in_order_and_cancel_waits_for_the_periods_end(tell):
    story = await metered(tell, cycle="semiannual")
    story.steer("declined")
    for month, quantity in ((9, 110), (10, 120), (11, 130), (12, 140)):
        await use(story, quantity, on=f"2027-{month:02}-05")
    assert (await story.do("cancel")).state.status == "suspended"
    await story.do("add_method", method=card("amex"))
    assert story.invoices[2:] == [("2027-12-05", "usage", "2.00"), ("2027-12-05", "usage", "3.00")]
    story.steer("declined", "amex")
    await story.at("2028-03-02")
    assert story.statuses[-1] == ("2028-03-01", "cancelled")
    assert story.saw("invoice.voided", "invoice", "reason") == [("2028-03-01", "INV-000005", "cancelled")]


async def test_the_forecast_and_the_preview_have_the_usage_so_far_on_the_invoice_that_will(tell):
    story = await metered(tell, cycle="quarterly", coupon="HALF")
    await use(story, 160, on="2027-10-05")
    ahead = [(step.step, step.amount) for step in await story.client.forecast("acme")]
    assert ahead[:4] == [("bill_usage", "3.00"), ("advance_notice", "15.00"), ("renew", "15.00"), ("bill_usage", None)]
    more = parse_command("record_usage", event("more", "0.25"))
    later = preview(story.resources, more).next_invoice
    assert (later.total, later.lines[0].quantity) == ("3.01", "160.25")
    await use(story, 200, on="2027-11-20")
    await story.at("2027-12-01")
    assert totals(story)[1:] == ["3.00", "20.00"]
    assert story.saw("notice.advance_billing", "amount") == [("2027-11-24", "20.00")]


@pytest.mark.parametrize(("calls", "closing"), [(104, []), (105, ["0.50"])])
async def test_deleting_an_account_charges_its_usage_before_the_card_goes(tell, calls, closing):
    story = await metered(tell)
    await use(story, calls, on="2027-09-05")
    await story.do("delete_account")
    assert [amount for *_, amount in story.captured[1:]] == closing == totals(story)[1:]
    assert story.saw("method.removed") == ["2027-09-05"]


async def test_only_the_seller_ends_at_once_and_the_id_may_end_so_again(tell):
    story = await metered(tell)
    assert await story.refused("cancel", now=True, by="ada@acme.test") == "seller_only"
    await story.do("set_seats", seats={"meetings": 1})
    for name in ("first", "second"):
        await use(story, 150, name=name)
        await story.do("cancel", now=True)
        await story.subscribe(plan="small", seats=None)
    assert (amounts(story, 2), amounts(story, 4)) == (["12.00", "5.00"], ["5.00"])


async def test_ending_at_once_gives_back_a_month_whose_payment_was_undecided_and_bills_the_rest(tell):
    story = await metered(tell)
    await use(story, 150, on="2027-09-05")
    story.steer("pending")
    await use(story, 120, on="2027-10-01T00:02")
    await story.do("cancel", now=True)
    story.steer("ok")
    await story.at("2027-10-04")
    assert totals(story) == ["10.00", "15.00", "2.00"]
    assert sorted(amount for *_, amount in story.captured) == ["10.00", "15.00", "2.00"]
    assert [amount for *_, amount in story.refunded] == ["15.00"]


@pytest.mark.parametrize(("earlier", "refunded"), [(None, ["5.00"]), ("2.00", ["2.00", "3.00"]), ("5.00", ["5.00"])])
async def test_refunding_a_renewal_keeps_its_share_for_usage(tell, earlier, refunded):
    story = await metered(tell, coupon="HALF")
    await use(story, 400, on="2027-09-05")
    await story.at("2027-10-02")
    if earlier:
        await story.do("refund", invoice="INV-000002", amount=earlier)
    if earlier == "5.00":
        assert await story.refused("refund_renewal") == "not_refundable"
    else:
        await story.do("refund_renewal")
    assert [amount for *_, amount in story.refunded] == refunded
