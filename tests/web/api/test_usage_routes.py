import json

import pytest

from rules.policy import overlay
from tests.billing.metered import METERED
from tests.waiting import eventually
from tests.web.api.calling import DOORS, problem

ACME = "/v1/subscriptions/acme"


@pytest.fixture
async def story(tell):
    story = await tell(overlay(METERED, {"meters": {"bytes": {"name": "Bytes"}}}), start="2027-09-01", **DOORS)
    await story.subscribe(plan="gauges", seats=None)
    return story


def event(name, **fields):
    return {"subscription": "acme", "id": name, "meter": "calls", **fields}


async def counts(api):
    return {each["meter"]: (each["quantity"], each["cost"]) for each in (await api.get(f"{ACME}/usage")).json()["data"]}


async def test_a_batch_is_stored_once_and_exactly_and_a_bad_event_is_refused_by_its_index(story, api):
    events = [event("a", quantity=300), event("b", meter="cals"), 7, event("a", quantity=300), event("a", quantity=1)]
    answer = (await api.post("/v1/usage", json={"events": events})).json()
    assert (answer["accepted"], answer["repeated"]) == (1, 1)
    refused = [(each["index"], each["code"]) for each in answer["refused"]]
    assert refused == [(1, "invalid"), (2, "invalid"), (4, "key_conflict")]

    # A float would keep only the first 17 digits.
    exact = json.dumps(event("c", meter="bytes", quantity="N")).replace('"N"', "123456789012.123456")
    assert (await api.post(f"{ACME}/record_usage", content=exact)).status_code == 200
    vast = exact.replace("123456789012.123456", "1e999999999999")
    answer = (await api.post("/v1/usage", content=f'{{"events": [{exact}, {vast}]}}')).json()
    assert (answer["repeated"], answer["refused"][0]["index"]) == (1, 1)
    found = await counts(api)
    assert (found["calls"], found["bytes"][0]) == (("300", "3.00"), "123456789012.123456")

    longest = [event(name, meter="users", value=name) for name in (f"{n:😀>255}" for n in range(1000))]
    answer = await api.post("/v1/usage", content=json.dumps({"events": longest}))
    assert answer.json() == {"accepted": 1000, "repeated": 0, "refused": []}
    # A rehearsal has no Schedule, so this is the route's own doing.
    await eventually(lambda: story.events("notice.usage_alert"))
    for body in ({}, {"events": {}}, {"events": [], "more": 1}, {"events": [event("d")] * 1001}):
        assert problem(await api.post("/v1/usage", json=body)) == (422, "invalid")
    assert problem(await api.post("/v1/usage?preview=true", json={"events": []})) == (422, "invalid")
    assert problem(await api.post("/v1/usage", content=" " * (8 * 2**20 + 1))) == (413, "too_large")
    assert problem(await api.get("/v1/subscriptions/nobody/usage")) == (404, "not_found")


async def test_each_command_about_usage_has_a_preview_that_changes_nothing(story, api):
    await api.post("/v1/usage", json={"events": [event("a", quantity=300)]})
    for do, fields, total in [
        ("record_usage", event("b", quantity="100.5"), "24.01"),
        ("void_usage", {"id": "b", "reason": "A test call"}, "23.00"),
        ("set_price", {"meter": "calls", "price": "0.02", "reason": "Agreed"}, "23.00"),
    ]:
        before = await counts(api)
        preview = (await api.post(f"{ACME}/{do}?preview=true", json=fields)).json()
        assert (preview["next_invoice"]["total"], await counts(api)) == (total, before), do
        assert (await api.post(f"{ACME}/{do}", json=fields)).json()["outcome"] == "done"
    preview = (await api.post(f"{ACME}/cancel?preview=true", json={"now": True})).json()
    assert [quote["total"] for quote in preview["charged_now"]] == ["3.00"]
    assert (await api.post(f"{ACME}/cancel", json={"now": True})).json()["state"]["status"] == "cancelled"
    assert await counts(api) == {}
