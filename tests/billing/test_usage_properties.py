"""The tallies must give what counting every event gives, and no batch may slip past a month's end."""

from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from decimal import Decimal
from random import Random

import pytest

from billing.transaction import reading
from billing.usage.month import this_month
from billing.usage.recording import record_batch
from duebook.fields import rfc3339
from models.subscriptions import latest_subscription
from rules.calendar import month_from
from tests.billing.metered import metered
from tests.billing.price_page import WHY
from tests.story import instant

START = instant("2027-09-01")
COUNTS = {
    "calls": lambda events: sum(each["quantity"] for each in events),
    "storage": lambda events: max(each["quantity"] for each in events),
    "projects": lambda events: sorted(events, key=lambda each: each["used_at"])[-1]["quantity"],
    "users": lambda events: len({each["value"] for each in events}),
}


def random_event(random, name, now):
    back = random.choice([0, 0, -200, 3600, 86_400 * random.randint(1, 34)])
    return {
        "subscription": "acme",
        "id": name,
        "meter": random.choice(list(COUNTS)),
        "quantity": Decimal(random.randint(0, 3000)) * random.choice([1, Decimal("0.000001")]),
        "used_at": rfc3339(max(now - timedelta(seconds=back), START)),
        "value": random.choice("abcdefgh"),
    }


def calls_billed(story):
    lines = (line for each in story.events("invoice.issued") for line in each["lines"])
    return sum(Decimal(line["amount"]) for line in lines if line.get("meter") == "calls")


@pytest.fixture
def books(request):
    return request.getfixturevalue("postgres").new_books() if request.param == "postgres" else None


@pytest.mark.parametrize("books", ["sqlite", pytest.param("postgres", marks=pytest.mark.server)], indirect=True)
async def test_tallies_agree_with_the_events_through_voids_repeats_and_changes_of_plan(tell, books):
    dear = {"usage": {"calls": {"USD": "1000000.00"}}, "monthly": {"USD": "20.00"}}
    config = {"plans": {"gauges": dear, "twin": dear | {"name": "Twin"}}}
    story = await metered(tell, "gauges", config=config, database_url=books)
    random, counted = Random(17), {}
    for step in range(30):
        await story.clock.advance(story.clock.now + timedelta(seconds=random.choice([60, 86_400 * 5 + 7])))
        now = story.clock.now
        batch = [random_event(random, f"{step}-{n}", now) for n in range(12)]
        repeats = random.sample([*counted.values(), *batch], 3)
        answer = record_batch(story.resources, batch + repeats)
        assert (answer.accepted, answer.repeated, answer.refused) == (12, 3, ())
        await story.do("void_usage", id=batch.pop(random.randrange(12))["id"], **WHY)
        counted |= {each["id"]: each for each in batch}
        if random.random() < 0.4:
            await story.do("change_plan", plan=random.choice(["gauges", "twin"]))
        month = month_from(START, now)
        own = [each for each in counted.values() if rfc3339(month.start) <= each["used_at"] < rfc3339(month.end)]
        by_meter = {meter: [each for each in own if each["meter"] == meter] for meter in COUNTS}
        with reading(story.resources) as tx:
            found = this_month(tx, latest_subscription(tx.session, "acme"))
        expected = {meter: COUNTS[meter](events) for meter, events in by_meter.items() if events}
        assert {each.meter: each.quantity for each in found if each.tallies} == expected
    await story.do("cancel", now=True)
    assert calls_billed(story) == 10**6 * sum(each["quantity"] for each in counted.values() if each["meter"] == "calls")


async def test_batches_that_race_with_month_ends_and_with_the_end_itself_are_billed_exactly(tell, postgres):
    story = await metered(tell, "gauges", database_url=postgres.new_books())

    def send(sender):
        accepted = 0
        for number in range(10_000):
            batch = [
                {"subscription": "acme", "id": f"{number}-{n}", "meter": "calls", "quantity": 100} for n in range(20)
            ]
            answer = record_batch(story.resources, batch[sender:] + batch[:sender])
            accepted += answer.accepted
            if any(each.code == "ended" for each in answer.refused):
                return accepted
        raise AssertionError("The subscription never ended.")

    with ThreadPoolExecutor(2) as senders:
        sending = [senders.submit(send, sender) for sender in (0, 7)]
        await story.at("2028-01-01")
        await story.do("cancel", now=True)
    assert calls_billed(story) == sum(each.result() for each in sending) > 0
