from tests.story import card


async def test_monthly_seats_are_prorated_onto_the_next_invoice(story):
    await story.subscribe(on="2027-09-01", seats={"meetings": 4})
    await story.at("2027-09-11")
    await story.do("set_seats", seats={"meetings": 1})
    await story.do("set_seats", seats={"meetings": 6, "live": 1})
    await story.at("2027-09-26")
    await story.do("set_seats", seats={"meetings": 7})
    state = (await story.do("set_seats", seats={"live": 0})).state
    assert (state.seats, state.next_seats) == ({"meetings": 7, "live": 1}, {"meetings": 7})
    await story.at("2027-10-01")
    assert story.saw("notice.advance_billing", "amount") == [("2027-09-24", "121.33")]
    assert set(story.lines("INV-000002")) == {(7, "84.00"), (2, "16.00"), (1, "13.33"), (1, "2.00")}
    assert story.saw("seats.changed", "product", "usable")[-1] == ("2027-10-01", "live", 0)


async def test_annual_seats_are_bought_at_once_unless_they_cost_too_little(story):
    await story.subscribe(on="2027-01-01", cycle="annual", seats={"live": 1})
    await story.do("change_cycle", cycle="monthly")
    await story.at("2027-08-08")
    assert await story.refused("set_seats", seats={"live": 9}, method=card("bad", "declined")) == "payment_declined"
    assert (await story.do("set_seats", seats={"live": 3})).state.next_cycle == "monthly"
    await story.at("2027-12-31T12:00")
    assert (await story.do("set_seats", seats={"live": 4})).state.seats == {"live": 4}
    await story.at("2028-01-01")
    assert story.invoices[1:] == [("2027-08-08", "purchase", "172.80"), ("2028-01-01", "renewal", "80.30")]


async def test_a_pause_bills_what_is_owed_and_resuming_takes_a_new_anchor(story):
    await story.subscribe(on="2027-09-01", seats={"meetings": 1})
    await story.at("2027-09-16")
    await story.do("set_seats", seats={"meetings": 3})
    await story.do("set_seats", seats={"meetings": 0})
    story.steer("declined")
    await story.at("2027-10-20")
    await story.do("change_cycle", cycle="annual")
    state = (await story.do("set_seats", seats={"meetings": 1}, method=card("amex"))).state
    assert (str(state.period_end.date()), state.amount_due) == ("2028-10-20", "0.00")
    assert story.invoices[1:] == [("2027-10-01", "closing", "12.00"), ("2027-10-20", "purchase", "129.60")]
    assert story.captured[1:] == [("2027-10-20", "amex", "129.60"), ("2027-10-20", "amex", "12.00")]
    assert story.statuses == [("2027-09-01", "active"), ("2027-10-01", "paused"), ("2027-10-20", "active")]
    assert (story.saw("payment.failed"), story.saw("notice.payment_failed")) == (["2027-10-01"], ["2027-10-01"])
    assert story.events("notice.advance_billing") == []


async def test_cancelling_while_paused_voids_the_closing_invoice(story):
    await story.subscribe(on="2027-09-01", seats={"meetings": 1})
    await story.do("set_seats", seats={"meetings": 2})
    await story.do("set_seats", seats={"meetings": 0})
    story.steer("declined")
    await story.at("2027-10-05")
    assert (await story.do("cancel")).state.amount_due == "0.00"
    await story.do("add_method", method=card("amex"))
    assert story.saw("invoice.voided", "invoice", "reason") == [("2027-10-05", "INV-000002", "cancelled")]
    assert len(story.captured) == 1


async def test_a_cancellation_can_be_taken_back_until_the_period_ends(story):
    await story.subscribe(on="2027-09-01")
    await story.do("cancel")
    await story.at("2027-09-26")
    await story.do("uncancel")
    await story.at("2027-10-31")
    await story.do("set_seats", seats={"meetings": 4})  # 0.39, which is under the minimum charge.
    assert str((await story.do("cancel")).state.cancel_at.date()) == "2027-11-01"
    await story.at("2027-11-01")
    assert await story.refused("uncancel") == "ended"
    await story.at("2027-11-09")
    await story.do("subscribe", seats={"live": 1})
    assert story.saw("notice.advance_billing") == ["2027-10-25"]
    assert story.invoices == [
        ("2027-09-01", "purchase", "36.00"),
        ("2027-10-01", "renewal", "36.00"),
        ("2027-11-09", "purchase", "20.00"),
    ]


async def test_refund_renewal_returns_what_is_left_within_two_weeks_of_paying(story):
    await story.subscribe(on="2027-02-02")
    assert await story.refused("refund_renewal") == "not_refundable"
    await story.at("2027-03-16T00:00:01")
    assert await story.refused("refund_renewal") == "not_refundable"
    story.steer("declined")
    await story.at("2027-04-08")
    await story.do("add_method", method=card("amex"))
    await story.do("refund", invoice="INV-000003", amount="6.00")
    await story.do("set_seats", seats={"meetings": 9})
    await story.do("remove_method", method="amex")
    await story.at("2027-04-21")
    assert (await story.do("refund_renewal")).state.status == "cancelled"
    await story.at("2027-05-03")
    assert story.refunded == [("2027-04-08", "amex", "6.00"), ("2027-04-21", "amex", "30.00")]
    assert len(story.invoices) == 3


async def test_a_subscription_is_taken_over_uncharged(story):
    await story.at("2027-04-26")
    order = {"email": "ada@acme.test", "seats": {"live": 1}, "anchor": "2025-01-31T00:00:00Z"}
    assert await story.refused("subscribe", paid_until="2027-04-29T00:00:00Z", **order) == "invalid"
    assert await story.refused("subscribe", paid_until="2027-03-31T00:00:00Z", **order) == "invalid"
    state = (await story.subscribe(paid_until="2027-04-30T00:00:00Z", **order)).state
    assert (state.status, str(state.period_start.date())) == ("active", "2027-03-31")
    await story.at("2027-05-31")
    assert story.captured == [("2027-04-30", "visa", "20.00"), ("2027-05-31", "visa", "20.00")]
    assert story.saw("notice.advance_billing") == ["2027-05-24"]


async def test_the_newest_assignments_lapse_first(story):
    await story.subscribe(on="2027-09-01")
    for user in ("uma", "vic", "wen", "wen"):
        await story.do("assign_seat", product="meetings", user=user)
    assert await story.refused("assign_seat", product="meetings", user="xia") == "no_free_seat"
    assert await story.refused("assign_seat", product="live", user="xia") == "no_free_seat"
    await story.do("unassign_seat", product="meetings", user="uma")
    await story.do("assign_seat", product="meetings", user="uma")
    await story.do("set_seats", seats={"meetings": 1})
    await story.at("2027-10-01")
    await story.do("cancel")
    await story.at("2027-11-01")
    assert story.saw("seat.unassigned", "user")[1:] == [
        ("2027-10-01", "uma"),
        ("2027-10-01", "wen"),
        ("2027-11-01", "vic"),
    ]
