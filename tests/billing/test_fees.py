from tests.story import card


async def collect(story, name, amount, item="Yoga", **fields):
    await story.do("record_collection", id=name, item=item, amount=amount, **fields)


async def test_fees_go_to_paypal_first_and_onto_one_monthly_invoice(story):
    await story.open_account(on="2027-05-20")
    await story.do("add_method", method=card("pp", kind="paypal"))
    await story.do("set_contact", email="ada@acme.test", notices=["payment", "payment_failure"])
    await story.do("set_contact", email="bo@acme.test", notices=["fee_invoice"])
    for name in ("a", "b", "b"):
        await collect(story, name, "84.50")
    await collect(story, "c", "84.50", kind="reschedule")
    await collect(story, "d", "12345", currency="JPY")
    await story.at("2027-07-01")
    assert story.saw("gateway.captured", "method", "amount", "currency") == [
        *[("2027-05-20", "pp", "0.85", "USD")] * 3,
        ("2027-05-20", "pp", "123", "JPY"),
    ]
    assert story.saw("invoice.issued", "kind", "totals", "total", "tax") == [
        ("2027-06-01", "fees", {"JPY": "123", "USD": "2.55"}, None, None)
    ]
    assert story.lines("INV-000001") == [(1, "123"), (2, "1.70"), (1, "0.85")]
    assert story.saw("notice.*", "type", "to") == [
        ("2027-06-01", "notice.fee_invoice", ["ada@acme.test", "bo@acme.test"])
    ]


async def test_fees_that_stay_owed_are_tried_with_each_fee_invoice_and_never_dunned(story):
    await story.open_account(on="2027-05-20", method=card(token="declined"))
    await collect(story, "a", "200")
    await collect(story, "b", "30")
    await collect(story, "c", "30", currency="EUR")
    await story.at("2027-06-02")
    await story.do("add_method", method=card("amex"))
    await story.at("2027-07-31T23:59:59")
    await collect(story, "d", "25", currency="EUR")
    await story.at("2027-09-01")
    assert story.saw("payment.failed", "amount")[:2] == [("2027-05-20", "2.00"), ("2027-06-01", "2.30")]
    assert story.saw("gateway.captured", "method", "amount", "currency") == [
        ("2027-08-01", "amex", "0.55", "EUR"),
        ("2027-08-01", "amex", "2.30", "USD"),
    ]
    assert story.notices == [("2027-06-01", "fee_invoice"), ("2027-08-01", "fee_invoice")]


async def test_deleting_an_account_settles_its_fees_and_keeps_its_invoices(story):
    await story.subscribe(on="2027-05-03")
    await story.do("set_seats", seats={"meetings": 5})
    await story.do("complete_service", id="job", service="visit")
    for name in "ab":
        await collect(story, name, "40")
    await story.at("2027-05-12")
    assert (await story.do("delete_account")).state.methods == ()
    for command, fields in [
        ("cancel", {}),
        ("subscribe", {"seats": {"live": 1}}),
        ("open_account", {"email": "ada@acme.test"}),
        ("record_sms", {"id": "a", "characters": 1}),
        ("pay_invoice", {"invoice": "INV-000002", "method": card()}),
        ("refund", {"invoice": "INV-000001", "by": "ada@acme.test"}),
    ]:
        assert await story.refused(command, **fields) == "not_found"
    await story.do("refund", invoice="INV-000001", amount="10")
    await story.do("record_payment", invoice="INV-000002", reason="Cheque")
    await story.at("2027-07-01")
    assert story.invoices[2:] == [("2027-05-12", "fees", None)]
    assert (story.captured[1:], story.statuses[-1]) == ([("2027-05-12", "visa", "0.80")], ("2027-05-12", "cancelled"))
    assert story.refunded == [("2027-05-12", "visa", "10.00")]
