from tests.story import card

WHY = {"reason": "Asked by phone"}


async def overdue_since_june(story):
    await story.subscribe(on="2027-05-01")
    story.steer("declined")
    await story.at("2027-06-01")


async def test_extended_grace_suspends_and_warns_a_second_time(story):
    await overdue_since_june(story)
    await story.at("2027-06-13")
    assert (await story.do("extend_grace", days=1, **WHY)).state.status == "suspended"
    assert (await story.do("extend_grace", days=9, actor="support/kim", **WHY)).state.status == "grace"
    assert story.saw("command.accepted", "actor", "reason")[-1] == ("2027-06-13", "support/kim", "Asked by phone")
    await story.at("2027-06-30")
    assert story.notices[3:] == [
        ("2027-06-08", "suspended"),
        ("2027-06-12", "final_warning"),
        ("2027-06-18", "suspended"),
        ("2027-06-22", "final_warning"),
        ("2027-06-25", "permanently_suspended"),
    ]


async def test_a_transfer_or_forgiveness_ends_dunning(story):
    await overdue_since_june(story)
    assert await story.refused("record_payment", invoice="INV-000002") == "invalid"
    await story.do("record_payment", invoice="INV-000002", reference="SEPA 77", **WHY)
    assert await story.refused("void_invoice", invoice="INV-000002", **WHY) == "invalid"
    assert await story.refused("extend_grace", days=1, **WHY) == "invalid"
    await story.do("refund", invoice="INV-000002", amount="6")
    await story.at("2027-07-09")
    await story.do("void_invoice", invoice="INV-000003", **WHY)
    assert await story.refused("refund", invoice="INV-000003") == "not_refundable"
    await story.at("2027-07-31")
    assert [status for _, status in story.statuses] == ["active", "grace", "active", "grace", "suspended", "active"]
    assert story.saw("refund.succeeded", "method", "amount") == [("2027-06-01", "offline", "6.00")]
    assert story.saw("invoice.voided", "reason") == [("2027-07-09", "forgiven")]
    assert (story.saw("notice.receipt"), len(story.events("gateway.*"))) == (["2027-05-01", "2027-06-01"], 1)


async def test_a_reversal_lowers_what_can_be_refunded_and_is_not_charged_again(story):
    await story.subscribe(on="2027-05-01")
    await story.do("record_reversal", invoice="INV-000001", amount="30", **WHY)
    assert await story.refused("refund", invoice="INV-000001", amount="6.01") == "not_refundable"
    assert await story.refused("record_reversal", invoice="INV-000001", amount="-30.01", **WHY) == "invalid"
    await story.do("payment_updated")
    await story.do("record_reversal", invoice="INV-000001", amount="-10", **WHY)
    await story.do("refund", invoice="INV-000001")
    assert (len(story.captured), story.refunded) == (1, [("2027-05-01", "visa", "16.00")])
    assert story.saw("attention.needed", "reason") == [("2027-05-01", "reversal")]


async def test_a_person_resolves_what_the_gateway_never_will(story):
    await story.subscribe(on="2027-05-01")
    story.steer("pending")
    for month, outcome in (("06", "paid"), ("07", "declined")):
        await story.at(f"2027-{month}-01T00:10")
        attempt = story.events("payment.pending")[-1]["attempt"]
        await story.do("resolve_payment", attempt=attempt, outcome=outcome, **WHY)
        assert await story.refused("resolve_payment", attempt=attempt, outcome=outcome, **WHY) == "invalid"
    assert story.saw("invoice.paid") == ["2027-05-01", "2027-06-01T00:10"]
    assert story.statuses[1:] == [("2027-07-01T00:10", "grace")]


async def test_a_new_price_starts_at_the_next_renewal_of_one_cycle(story):
    await story.subscribe(on="2027-06-01", seats={"meetings": 1})
    assert await story.refused("set_price", product="meetings", price="0.10", **WHY) == "invalid"
    await story.do("set_price", product="meetings", price="8", **WHY)
    await story.at("2027-06-16")
    await story.do("set_seats", seats={"meetings": 2})
    await story.at("2027-07-01")
    await story.do("change_cycle", cycle="annual")
    await story.at("2027-08-01")
    assert (story.lines("INV-000002"), story.lines("INV-000003")) == ([(2, "16.00"), (1, "6.00")], [(2, "259.20")])


async def test_changes_count_in_a_held_renewal_and_cancelling_escapes_it(story):
    await story.subscribe(on="2027-05-01")
    await story.subscribe(subscription="leaver", method=None)
    await story.subscribe(subscription="other", account="other", seats={"live": 1})
    await story.do("hold", **WHY)
    await story.at("2027-06-10")
    await story.do("set_seats", seats={"meetings": 5})
    assert (await story.do("cancel", subscription="leaver")).state.status == "cancelled"
    assert await story.refused("subscribe", subscription="leaver", seats={"live": 1}) == "on_hold"
    await story.at("2027-07-03")
    await story.do("release", **WHY)
    assert story.saw("invoice.issued", "subscription", "total")[3:] == [
        ("2027-06-01", "other", "20.00"),
        ("2027-07-01", "other", "20.00"),
        ("2027-07-03", "acme", "60.00"),
        ("2027-07-03", "acme", "60.00"),
    ]


async def test_overlapping_holds_move_dunning_by_the_time_held(story):
    await overdue_since_june(story)
    await story.at("2027-06-03")
    await story.do("hold", all=True, **WHY)
    await story.at("2027-06-06")
    await story.do("hold", **WHY)
    await story.do("payment_updated")
    assert await story.refused("pay_invoice", invoice="INV-000002") == "on_hold"
    await story.at("2027-06-09")
    await story.do("release", all=True, **WHY)
    await story.at("2027-06-13")
    await story.do("release", **WHY)
    await story.at("2027-06-30")
    assert story.saw("payment.failed") == ["2027-06-01", "2027-06-02", "2027-06-14", "2027-06-18", "2027-06-25"]
    assert story.statuses[2:] == [("2027-06-18", "suspended"), ("2027-06-25", "permanently_suspended")]


async def test_a_method_that_came_during_a_hold_pays_every_failed_payment_on_release(story):
    await story.subscribe(on="2027-05-01", subscription="second", seats={"live": 1})
    await overdue_since_june(story)
    await story.do("hold", all=True, **WHY)
    await story.do("payment_updated", method=card("amex"))
    await story.at("2027-06-20")
    await story.do("release", all=True, **WHY)
    assert sorted(story.captured[2:]) == [("2027-06-20", "amex", "20.00"), ("2027-06-20", "amex", "36.00")]


async def test_a_hold_of_all_stops_fees_and_auto_pay_but_resolves_what_is_undecided(story):
    await story.open_account(on="2027-05-30T09:00", method=card(token="lost_reply"))
    await story.do("update_account", auto_pay=True)
    await story.do("buy_credits", credits=100)
    await story.do("hold", all=True, **WHY)
    story.steer("ok")
    await story.do("complete_service", id="job", service="visit")
    await story.do("record_collection", id="sale", item="Yoga", amount="300")
    await story.at("2027-06-02T22:00")
    await story.do("release", all=True, **WHY)
    await story.at("2027-06-04")
    assert story.saw("credits.changed") == ["2027-05-30T09:01"]
    assert story.saw("notice.fee_invoice") == ["2027-06-02T22:00"]
    assert story.captured[1:] == [("2027-06-02T22:00", "visa", "3.00"), ("2027-06-03T08:00", "visa", "25.00")]
