from tests.story import card


async def test_a_round_tries_the_primary_and_then_the_oldest(story):
    await story.subscribe(on="2027-05-06")
    await story.do("add_method", method=card("amex"))
    await story.do("add_method", method=card("diners", "declined"), primary=True)
    story.steer("stolen")
    await story.at("2027-07-06")
    assert story.saw("payment.failed", "method", "reason") == [
        ("2027-06-06", "diners", "soft"),
        ("2027-06-06", "visa", "hard"),
        ("2027-07-06", "diners", "soft"),
    ]
    assert story.saw("method.skipped", "method") == [("2027-07-06", "visa")]
    assert {name for _, name in story.notices} == {"receipt", "advance_billing"}

    assert (await story.do("remove_method", method="diners")).state.methods == ("visa", "amex")
    await story.do("add_method", method=card())
    await story.at("2027-08-06")
    assert [method for _, method, _ in story.captured] == ["visa", "amex", "amex", "visa"]
    assert story.saw("method.detached", "method")[0] == ("2027-07-06", "diners")


async def test_a_declined_purchase_grants_nothing_but_leaves_the_account_open(story):
    order = {"email": "ada@acme.test", "seats": {"live": 1}}
    assert await story.refused("subscribe", name="Acne", **order) == "no_payment_method"
    assert await story.refused("subscribe", method=card("bad", "authenticate"), **order) == "payment_declined"
    assert await story.refused("make_primary", method="bad") == "not_found"
    assert await story.refused("cancel") == "not_found"
    answer = await story.subscribe(name="Acme", address={"country": "ie"})
    assert (answer.invoice, story.saw("payment.failed", "reason")[0][1]) == ("INV-000001", "authentication_required")

    await story.do("add_method", method=card("amex"))
    assert await story.refused("buy_credits", credits=100, method=card("visa", "declined")) == "payment_declined"
    assert (await story.do("buy_credits", credits=100, method="amex")).state.methods == ("amex", "visa")
    await story.subscribe(subscription="second", name="Someone else", method="visa")
    assert [story.document(f"INV-00000{number}").buyer.name for number in (1, 3)] == ["Acme", "Acme"]
    assert [method for _, method, _ in story.captured] == ["visa", "amex", "visa"]


async def test_a_card_fails_at_most_ten_times_a_day_and_twenty_a_month(story):
    await story.open_account(on="2027-05-01", method=card(token="declined"))
    codes = []
    for day, tries in (("2027-05-01", 11), ("2027-05-02", 10), ("2027-05-30", 1), ("2027-05-31", 1)):
        await story.at(day)
        codes += [await story.refused("buy_credits", credits=100) for _ in range(tries)]
    assert story.saw("payment.failed") == ["2027-05-01"] * 10 + ["2027-05-02"] * 10 + ["2027-05-31"]
    assert [place for place, code in enumerate(codes) if code == "no_payment_method"] == [10, 21]


async def test_a_token_that_the_gateway_never_knew_starts_no_dunning(story):
    await story.subscribe(on="2027-05-01", method=card(token="mistyped"), paid_until="2027-05-03T00:00:00Z")
    await story.at("2027-05-03T02:00")
    assert story.saw("payment.blocked") == ["2027-05-03"]
    await story.do("add_method", method=card())
    assert (story.statuses, story.events("payment.failed")) == ([("2027-05-01", "active")], [])
    assert story.captured == [("2027-05-03T02:00", "visa", "36.00")]


async def test_deadlines_wait_for_an_undecided_round_and_later_ones_stay(story):
    await story.subscribe(on="2027-05-01")
    story.steer("declined")
    await story.at("2027-06-07")
    story.steer("pending")
    await story.at("2027-06-08T03:00")
    assert (await story.do("pay_invoice", invoice="INV-000002", method=card("amex"))).outcome == "pending"
    assert await story.refused("void_invoice", invoice="INV-000002", reason="Goodwill") == "payment_pending"
    assert await story.refused("record_payment", invoice="INV-000002", reason="Wire") == "payment_pending"
    story.steer("declined")
    await story.at("2027-06-16")
    assert story.saw("payment.pending") == ["2027-06-08"]
    assert story.statuses[1:] == [
        ("2027-06-01", "grace"),
        ("2027-06-08T03:36", "suspended"),
        ("2027-06-15", "permanently_suspended"),
    ]
    assert story.saw("notice.final_warning") == ["2027-06-12"]


async def test_an_undecided_purchase_keeps_its_price_and_is_dated_when_paid(story):
    await story.subscribe(on="2027-01-01", cycle="annual", seats={"meetings": 1})
    story.steer("pending")
    await story.at("2027-10-20")
    assert (await story.do("set_seats", seats={"meetings": 2})).outcome == "pending"
    assert await story.refused("change_cycle", cycle="monthly") == "payment_pending"
    assert await story.refused("subscribe", seats={"live": 1}) == "payment_pending"
    await story.at("2027-10-20T00:10")
    story.steer("ok")
    await story.at("2027-10-21")
    assert story.invoices[1] == ("2027-10-20T00:36", "purchase", "25.92")  # 73 of 365 days.
    assert story.saw("seats.changed", "usable") == [("2027-01-01", 1), ("2027-10-20T00:36", 2)]


async def test_money_that_arrives_for_a_deleted_account_goes_back(story):
    await story.open_account(on="2027-05-01", method=card(token="pending"))
    assert (await story.do("buy_credits", credits=200)).outcome == "pending"
    await story.do("delete_account")
    await story.at("2027-05-01T00:02")
    assert story.events("method.detached") == []
    story.steer("ok")
    await story.at("2027-05-02")
    assert story.invoices == [("2027-05-01T00:06", "purchase", "25.00")]
    assert story.refunded == [("2027-05-01T00:06", "visa", "25.00")]
    assert story.saw("method.detached") == ["2027-05-01T00:06"]
    assert (story.notices, story.events("credits.changed")) == ([("2027-05-01T00:06", "refund")], [])


async def test_cancelling_in_a_gateway_outage_voids_only_once_the_gateway_is_back(story):
    await story.subscribe(on="2027-05-01")
    story.steer("declined")
    await story.at("2027-06-01T12:00")
    story.steer("down")
    await story.at("2027-06-02T00:20")
    await story.do("cancel")
    await story.at("2027-06-02T01:00")
    story.steer("ok")
    await story.at("2027-06-03")
    assert story.statuses[-1] == ("2027-06-02T00:20", "cancelled")
    assert story.saw("invoice.voided", "reason") == [("2027-06-02T01:36", "cancelled")]
    assert len(story.captured) == 1


async def test_a_declined_card_that_is_put_right_pays_when_it_is_offered_again(story):
    order = {"email": "ada@acme.test", "seats": {"live": 1}, "method": card(token="declined")}
    assert await story.refused("subscribe", **order) == "payment_declined"
    story.steer("ok")
    await story.do("subscribe", **order)
    await story.at("2027-02-01")
    assert story.captured == [("2027-01-01", "visa", "20.00"), ("2027-02-01", "visa", "20.00")]
