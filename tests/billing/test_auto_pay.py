from tests.story import card

BERLIN = {"seller": {"timezone": "Europe/Berlin"}}


async def opted_in(story, on=None, account="acme", **fields):
    await story.open_account(on=on, account=account, **fields)
    await story.do("update_account", account=account, auto_pay=True)


async def complete(story, on, amount=None, account="acme", service="visit"):
    await story.at(on)
    name = f"job-{len(story.invoices)}"
    return (await story.do("complete_service", account=account, id=name, service=service, amount=amount)).invoice


async def test_rounds_keep_to_the_sellers_hours_also_after_downtime(tell):
    story = await tell(BERLIN)
    await opted_in(story)
    await complete(story, "2027-03-26T18:54:59", "1")
    await complete(story, "2027-03-26T18:55", "2")
    await complete(story, "2027-03-27T23:00", "3")  # Summer time begins that night.
    await complete(story, "2027-03-29T10:00", "4")
    await story.outage(until="2027-03-29T19:00")
    assert (await story.do("complete_service", id="job-0", service="visit")).invoice == "INV-000001"
    await story.at("2027-03-31")
    assert [(at, amount) for at, _, amount in story.captured] == [
        ("2027-03-26T18:59:59", "1.00"),
        ("2027-03-27T07:00", "2.00"),
        ("2027-03-28T06:00", "3.00"),
        ("2027-03-30T06:00", "4.00"),
    ]
    assert {name for _, name in story.notices} == {"receipt"}


async def test_a_failure_is_tried_twice_more_at_the_same_local_time_and_then_by_a_new_card(tell):
    story = await tell(BERLIN)
    await opted_in(story, method=card(token="declined"))
    await complete(story, "2027-10-30T10:00")
    await story.at("2027-11-05T02:00")
    await story.do("add_method", method=card("amex"))
    assert story.saw("payment.failed") == ["2027-10-30T10:05", "2027-10-31T11:05", "2027-11-01T11:05"]
    assert story.notices == [("2027-10-30T10:05", "payment_failed"), ("2027-11-05T02:00", "receipt")]
    assert story.captured == [("2027-11-05T02:00", "amex", "25.00")]


async def test_other_invoices_wait_for_their_customer(tell):
    services = {"audit": {"name": "Audit", "price": {"USD": "90"}}}
    story = await tell({"services": services, "autopay": {"card_on_file_optional": True}})
    await opted_in(story, method=None)
    without_method = await complete(story, "2027-02-01T09:00")
    paid = await story.do("pay_invoice", invoice=without_method, method=card("once"), save=False)
    assert paid.state.methods == ()
    assert await story.refused("pay_invoice", invoice=without_method) == "invalid"
    await story.do("add_method", method=card(token="declined"))
    not_automatic = await complete(story, "2027-02-02T09:00", service="audit")
    await complete(story, "2027-02-03T09:00")
    await complete(story, "2027-02-03T21:00")
    await story.do("update_account", auto_pay=False)
    await story.at("2027-02-10")
    assert (await story.do("pay_invoice", invoice=not_automatic, method=card("amex"))).state.methods == ("amex", "visa")
    assert story.saw("notice.invoice") == ["2027-02-01T09:00", "2027-02-02T09:00", *["2027-02-03T21:00"] * 2]
    assert story.saw("payment.failed") == ["2027-02-03T09:05"]
    assert story.captured == [("2027-02-01T09:00", "once", "25.00"), ("2027-02-10", "amex", "90.00")]


async def test_a_method_is_saved_unless_the_seller_allows_otherwise(story):
    await story.open_account(method=None)
    invoice = await complete(story, "2027-02-01")
    assert await story.refused("pay_invoice", invoice=invoice) == "no_payment_method"
    assert (await story.do("pay_invoice", invoice=invoice, method=card(), save=False)).state.methods == ("visa",)


async def consolidating(tell, *accounts, seller=None, window=("08:00", "20:00"), **monthly):
    autopay = {"window": list(window), "consolidate": {"enabled": True, **monthly}}
    story = await tell({"seller": seller or {}, "autopay": autopay})
    for account in accounts:
        await story.open_account(account=account, method=card(f"{account}-card"))
        await story.do("update_account", account=account, auto_pay=True, consolidate=True)
    return story


async def test_one_charge_pays_the_month_and_one_invoice_can_be_refunded_out_of_it(tell):
    story = await consolidating(tell, "acme", invoice_emails=True)
    for day, amount in (("02-02", "10"), ("02-11", "20"), ("02-27", "40")):
        await complete(story, f"2027-{day}", amount)
    await story.do("pay_invoice", invoice="INV-000002")
    await complete(story, "2027-02-28T10:00", "80")
    await story.do("refund", invoice="INV-000001")
    assert await story.refused("refund", invoice="INV-000003", amount="40.01") == "not_refundable"
    await story.at("2027-04-01")
    assert story.saw("payment.succeeded", "amount", "invoices")[1:] == [
        ("2027-02-28T10:00", "50.00", ["INV-000001", "INV-000003"]),
        ("2027-03-31T10:00", "80.00", ["INV-000004"]),
    ]
    assert story.refunded == [("2027-02-28T10:00", "acme-card", "10.00")]
    assert (len(story.saw("notice.invoice")), len(story.saw("notice.receipt"))) == (4, 3)


async def test_a_monthly_time_that_is_skipped_or_comes_twice_charges_once(tell):
    story = await consolidating(tell, "acme", seller=BERLIN["seller"], window=("00:00", "23:00"), time="02:30")
    await complete(story, "2027-10-05")
    await complete(story, "2027-10-31T01:00")  # Between the first 02:30 and the second.
    await complete(story, "2030-03-05")
    await story.at("2030-04-01")
    assert story.saw("gateway.captured") == ["2027-10-31T00:30", "2027-11-30T01:30", "2030-03-31T01:30"]


async def test_a_failed_monthly_charge_stays_one_charge_of_what_is_still_open(tell):
    story = await consolidating(tell, "acme", day=15)
    for amount in ("10", "20", "40"):
        await complete(story, "2027-02-02", amount)
    story.steer("pending", "acme-card")
    await story.at("2027-02-15T10:00")
    assert (await story.do("pay_invoice", invoice="INV-000001", method=card("amex"))).outcome == "pending"
    assert await story.refused("record_payment", invoice="INV-000001", reason="Wire") == "payment_pending"
    story.steer("declined", "acme-card")
    await complete(story, "2027-02-15T12:00", "80")
    await story.do("record_payment", invoice="INV-000001", reason="Wire")
    await story.at("2027-02-20")
    await story.do("add_method", method=card("amex"))
    await story.at("2027-03-16")
    assert story.saw("payment.failed", "amount") == [
        ("2027-02-15T10:01", "70.00"),
        ("2027-02-16T10:00", "60.00"),
        ("2027-02-17T10:00", "60.00"),
    ]
    assert story.captured == [("2027-02-20", "amex", "60.00"), ("2027-03-15T10:00", "amex", "80.00")]
    assert len(story.saw("notice.payment_failed")) == 1


async def test_an_invoice_that_misses_the_monthly_charge_does_not_bring_the_next_one_forward(tell):
    story = await consolidating(tell, "acme", day=15)
    await complete(story, "2027-02-15T09:00", "10")
    await story.do("pay_invoice", invoice="INV-000001", method=card("slow", "pending"))
    await complete(story, "2027-02-15T11:00", "20")
    story.steer("declined", "slow")
    await story.at("2027-03-16")
    assert story.captured == [("2027-02-15T11:36", "acme-card", "10.00"), ("2027-03-15T10:00", "acme-card", "20.00")]


async def test_waiting_invoices_follow_the_manager_of_the_day(tell):
    story = await consolidating(tell, "acme", "north", "south")
    await story.do("update_account", managed_by="north")
    assert await story.refused("update_account", account="north", managed_by="acme") == "invalid"
    assert await story.refused("update_account", managed_by="acme") == "invalid"
    await complete(story, "2027-04-02", "10")
    await complete(story, "2027-04-03", "20", account="south")
    await story.do("update_account", managed_by="south")
    await complete(story, "2027-05-02", "40")
    await story.do("refund", invoice="INV-000001")
    await story.do("remove_method", account="south", method="south-card")
    await complete(story, "2027-06-02T03:00", "80")
    await story.do("update_account", consolidate=False)
    await story.at("2027-07-01")
    assert story.captured == [
        ("2027-04-30T10:00", "south-card", "30.00"),
        ("2027-05-31T10:00", "acme-card", "40.00"),
        ("2027-06-02T08:00", "acme-card", "80.00"),
    ]
    assert story.refunded == [("2027-05-02", "south-card", "10.00")]
    assert [account for _, account in story.saw("notice.receipt", "account")] == ["south", "acme", "acme"]


async def test_a_manager_does_not_pay_for_an_account_that_is_held(tell):
    story = await consolidating(tell, "acme", "north")
    await story.do("update_account", managed_by="north")
    await complete(story, "2027-04-02", "10")
    await complete(story, "2027-04-03", "20", account="north")
    await story.do("hold", reason="It disputes the visit")
    await story.at("2027-05-03T12:00")
    await story.do("release", reason="Settled")
    await story.at("2027-06-01")
    assert story.captured == [("2027-04-30T10:00", "north-card", "20.00"), ("2027-05-03T12:00", "north-card", "10.00")]
