from tests.story import card


async def test_paying_late_keeps_the_billing_day(story):
    await story.subscribe(on="2027-03-04")
    story.steer("declined")
    await story.at("2027-04-09")
    await story.do("add_method", method=card("amex"))
    await story.at("2027-05-04")
    assert story.captured == [
        ("2027-03-04", "visa", "36.00"),
        ("2027-04-09", "amex", "36.00"),
        ("2027-05-04", "amex", "36.00"),
    ]
