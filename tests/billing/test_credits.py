async def send(story, name, **fields):
    return (await story.do("record_sms", id=name, **{"characters": 1, **fields})).state.credits


async def test_packages_and_bulk_are_purchases(story):
    assert (await story.open_account()).state.credits == 25
    for credits in (99, 300, 1999):
        assert await story.refused("buy_credits", credits=credits) == "invalid"
    for credits in (500, 1000, 2001):
        await story.do("buy_credits", credits=credits)
    assert [total for *_, total in story.invoices] == ["50.00", "90.00", "160.08"]
    assert [balance for _, balance in story.saw("credits.changed", "balance")] == [525, 1525, 3526]
    assert len(story.saw("notice.receipt")) == 3


async def test_a_message_costs_by_its_length_and_its_latest_status(story):
    await story.open_account()
    assert await send(story, "a", characters=160) == 24
    assert await send(story, "b", characters=321) == 21
    assert await send(story, "c", characters=70, segments=4) == 17
    assert await send(story, "d", characters=3000, status="rejected") == 17
    assert await send(story, "b", characters=9000, status="delivered") == 17
    assert await story.refused("record_sms", id="d", characters=3000) == "insufficient_credits"
    assert await send(story, "b", status="failed") == 20
    assert await send(story, "d") == 1
    assert [name for _, name in story.saw("command.accepted", "command")] == ["open_account"]
    assert story.notices == []


async def test_each_purchase_warns_once_and_a_message_that_empties_says_only_that(story):
    await story.open_account()
    await story.do("set_contact", email="ada@acme.test", notices=["payment_failure"])
    await story.do("set_contact", email="bo@acme.test", notices=["payment"])
    await story.do("buy_credits", credits=200)
    for day, segments in ((2, 174), (3, 1), (4, 1), (5, 49)):
        await story.at(f"2027-01-0{day}")
        await send(story, f"on-{day}", segments=segments)
    await story.at("2027-01-06")
    await story.do("buy_credits", credits=100)
    await send(story, "all", segments=100)
    await story.do("adjust_credits", credits=10, reason="Goodwill")
    await send(story, "one")
    assert await story.refused("adjust_credits", credits=-10, reason="Mistake") == "insufficient_credits"
    await story.do("adjust_credits", credits=-9, reason="Mistake")
    assert story.saw("notice.credits_*", "type", "to") == [
        ("2027-01-03", "notice.credits_low", ["ada@acme.test"]),
        ("2027-01-05", "notice.credits_empty", ["ada@acme.test"]),
        ("2027-01-06", "notice.credits_empty", ["ada@acme.test"]),
    ]


async def test_a_named_user_needs_a_seat_that_is_not_suspended(story):
    await story.subscribe(on="2027-03-01")
    assert await story.refused("record_sms", id="a", characters=1, user="uma") == "not_entitled"
    await story.do("assign_seat", product="meetings", user="uma")
    story.steer("declined")
    await story.at("2027-04-07")
    assert await send(story, "a", user="uma") == 24
    await story.at("2027-04-08")
    assert await story.refused("record_sms", id="b", characters=1, user="uma") == "not_entitled"
    assert await send(story, "a", user="uma", status="failed") == 25
    assert await send(story, "b") == 24
