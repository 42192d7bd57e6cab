"""What a batch skips for speed must change no answer."""

from decimal import Decimal

import pytest

from adapters.policy_file import load_policy
from billing.usage.recording import record_batch
from billing.usage.sent_events import read_events, sent_as
from duebook.commands import parse_command
from duebook.errors import Refused
from models.usage import seconds
from tests.billing.metered import METERED, metered, use

NAMES = ["a", "", "a\n", "é", "a b", "x" * 128, "x" * 129, 7, b"a", None]
TOKENS = [*NAMES, "\t", "\x00", "\x7f", "\x85", "\ud800", "é" * 255, "é" * 256]
VARIED = {
    "subscription": NAMES,
    "meter": NAMES,
    "id": TOKENS,
    "value": TOKENS,
    "quantity": [0, -1, 10**15, 10**15 + 1, 10**30, True, 0.5, 1e-7, "2", "2.", " 2", Decimal("1E+2"), [], None],
    "used_at": [
        *(f"2027-09-02T10:00:{end}" for end in ("00Z", "00z", "00", "00Z\n", "60Z", "59.999999999Z", "00+24:00")),
        *("2027-09-02T10:00:00.5-03:30", "2027-02-30T10:00:00Z", "1899-09-02T10:00:00Z", "2027-09-02", 1819879200),
    ],
    "do": ["record_usage", "cancel"],
    "other": [1, None],
}


def meaning(event):
    given = {name: value for name, value in event.items() if value is not None}
    return given | {"used_at": given.get("used_at") and seconds(given["used_at"])}


@pytest.mark.parametrize("field", VARIED)
def test_a_batch_reads_each_event_as_the_command_does(field):
    batch = [{"subscription": "acme", "id": "a", "meter": "calls", field: value} for value in VARIED[field]]
    events, refused = read_events(batch)
    assert sorted([*events, *refused]) == list(range(len(batch)))
    for index, fields in enumerate(batch):
        if index in events:
            assert meaning(events[index]) == meaning(sent_as(parse_command("record_usage", fields)))
        else:
            with pytest.raises(Refused) as alone:
                parse_command("record_usage", fields)
            assert (refused[index].code, refused[index].message) == (alone.value.code, alone.value.message)


def alerts(story):
    return [(percent, quantity) for _, percent, quantity in story.saw("usage.threshold", "percent", "quantity")]


@pytest.mark.parametrize("books", ["SQLite", "PostgreSQL"])
async def test_an_alert_comes_with_the_event_that_reaches_it_whichever_days_the_others_were_for(tell, request, books):
    url = request.getfixturevalue("postgres").new_books() if books == "PostgreSQL" else None
    story = await metered(tell, database_url=url)
    await story.at("2027-09-10")
    for number, quantities_by_day in enumerate(
        [{10: 1}, {3: 40}, {10: 20}, {3: 9, 10: 9}, {10: 1}, {3: 10}, {3: 1}, {10: 8}, {3: "0.999999"}, {3: 1e-6}]
    ):
        alike = {"subscription": "acme", "meter": "calls"}
        batch = [
            alike | {"id": f"{number}-{day}", "quantity": quantity, "used_at": f"2027-09-{day:02}T00:00:00Z"}
            for day, quantity in quantities_by_day.items()
        ]
        assert record_batch(story.resources, batch).accepted == len(batch)
    assert alerts(story) == [(80, "80"), (100, "100")]


async def test_usage_dated_before_an_allowance_began_brings_its_alert_nearer(tell):
    story = await metered(tell, "flat")
    await story.at("2027-09-10")
    await story.do("change_plan", plan="small")
    await use(story, 1)
    await use(story, 70, at="2027-09-03")
    await use(story, 9)
    assert alerts(story) == [(80, "80")]


def alerting_at(*shares):
    return load_policy(changes=METERED | {"notices": {"usage_at": list(shares)}})


async def test_a_lower_share_in_the_policy_applies_to_the_next_event(tell):
    story = await metered(tell)
    await use(story, 60, on="2027-09-10")
    story.resources.policy = alerting_at("50%")
    await use(story, 1)
    story.resources.policy = alerting_at()
    await use(story, 50)
    assert alerts(story) == [(50, "61")]
