"""The lists, an account's read and metadata. They come from the books, so no Temporal is needed."""

import pytest

from tests.story import card
from tests.web.api.calling import DOORS, calling, problem

IDS = {"accounts": "account", "subscriptions": "subscription", "invoices": "number"}


@pytest.fixture
async def story(tell_in_process):
    return await tell_in_process(**DOORS)


async def listed(api, what, **query):
    """The ids of every page, read two at a time."""
    page = (await api.get(f"/v1/{what}", params={"limit": 2} | query)).json()
    rest = await listed(api, what, **query | {"cursor": page["next"]}) if "next" in page else []
    return [row[IDS[what]] for row in page["data"]] + rest


@pytest.mark.parametrize("engine", ["sqlite", "postgres"])
async def test_each_list_is_paged_filtered_and_searched(tell_in_process, engine, request):
    url = request.getfixturevalue("postgres").new_books() if engine == "postgres" else None
    story = await tell_in_process(database_url=url, **DOORS)
    await story.subscribe(name="Ærø Café", metadata={"crm": "a=1", "tier": "gold"})
    await story.subscribe(on="2027-01-02", subscription="blue", metadata={"tier": "gold"})
    await story.subscribe(on="2027-01-03", subscription="birch", account="birch", email="bo@birch.test")
    await story.open_account(account="cedar", email="cy@cedar.test", metadata={"crm": "7"})
    await story.do("delete_account", account="birch")
    reference = story.events("payment.succeeded")[1]["reference"].upper()
    first, second, third = (f"INV-00000{n}" for n in (1, 2, 3))
    async with calling(story.resources) as api:
        for what, query, expected in (
            ("accounts", {}, ["acme", "birch", "cedar"]),
            ("accounts", {"deleted": False}, ["acme", "cedar"]),
            ("accounts", {"currency": "eur"}, []),
            ("accounts", {"metadata": "crm=7"}, ["cedar"]),
            ("accounts", {"q": "TEST"}, ["acme", "birch", "cedar"]),
            ("accounts", {"q": "Blue"}, ["acme"]),
            ("accounts", {"q": "inv-000003"}, ["birch"]),
            ("subscriptions", {"q": " "}, ["acme", "birch", "blue"]),
            ("subscriptions", {"status": "cancelled"}, ["birch"]),
            ("subscriptions", {"account": "acme"}, ["acme", "blue"]),
            ("subscriptions", {"metadata": "tier=gold"}, ["acme", "blue"]),
            ("subscriptions", {"metadata": ["tier=gold", "crm=a=1"]}, ["acme"]),
            ("subscriptions", {"q": "ærø"}, ["acme", "blue"]),
            ("subscriptions", {"q": "BLUE"}, ["blue"]),
            ("subscriptions", {"q": reference}, ["blue"]),
            ("invoices", {"status": "paid", "kind": "purchase"}, [third, second, first]),
            ("invoices", {"status": "open"}, []),
            ("invoices", {"subscription": "blue"}, [second]),
            ("invoices", {"since": "2027-01-02", "until": "2027-01-02"}, [second]),
            ("invoices", {"q": "ADA@acme.test"}, [second, first]),
            ("invoices", {"q": "blue"}, [second]),
            ("invoices", {"q": reference}, [second]),
            ("invoices", {"q": "inv-000001", "account": "birch"}, []),
        ):
            assert await listed(api, what, **query) == expected, (what, query)
        for wrong in (
            *("accounts?cursor=%00", "accounts?metadata=crm", "accounts?q=%00", "subscriptions?status=gone"),
            *("subscriptions?limit=1001", "invoices?cursor=INV-9", "invoices?until=9999-12-31", "invoices?plan=pro"),
        ):
            assert problem(await api.get(f"/v1/{wrong}")) == (422, "invalid"), wrong


async def test_an_account_is_read_whole_while_answers_and_events_hold_no_details(story):
    visa = card(label="Visa 4242", expires="2030-06")
    answers = [
        await story.open_account(name="Acme Ltd", address={"city": "Leeds"}, method=visa, metadata={"crm": "c-7"}),
        await story.do("subscribe", seats={"meetings": 1}, metadata={"order": "o-1", "source": "ad"}),
        await story.do("update_subscription", metadata={"order": "o-2", "source": ""}),
        await story.do("update_account", metadata={"erp": "e-9"}),
    ]
    async with calling(story.resources) as api:
        account, subscription = [(await api.get(f"/v1/{kind}/acme")).json() for kind in ("accounts", "subscriptions")]
    assert (account["name"], account["address"], account["methods"]) == ("Acme Ltd", {"city": "Leeds"}, ["visa"])
    assert [(each["email"], each["admin"]) for each in account["contacts"]] == [("ada@acme.test", True)]
    shown = {"id": "visa", "kind": "card", "gateway": "sandbox", "label": "Visa 4242", "expires": "2030-06"}
    assert account["payment_methods"] == [shown | {"blocked": False}]
    assert (account["metadata"], subscription["metadata"]) == ({"crm": "c-7", "erp": "e-9"}, {"order": "o-2"})
    assert account["subscriptions"] == [subscription]
    assert story.saw("*.updated", "fields") == [("2027-01-01", ["metadata"])] * 2
    assert not [text for text in ("Acme Ltd", "Leeds", "c-7", "o-2") if text in f"{answers}{story.events()}"]


async def test_metadata_has_limits_and_is_the_sellers_to_change(story):
    await story.subscribe(metadata={f"n{n}": "x" * 500 for n in range(50)})
    for wrong in ({"one-more": "x"}, {"n0": "x" * 501}, {"n0": 7}, {"a b": "x"}, {"n" * 41: "x"}, {"n0": "\0"}):
        assert await story.refused("update_subscription", metadata=wrong) == "invalid"
    await story.do("update_subscription", metadata={"n0": "", "one-more": "x"})
    assert await story.refused("update_account", metadata={"crm": "7"}, by="ada@acme.test") == "seller_only"
    assert await story.refused("update_subscription", subscription="nobody", metadata={"crm": "7"}) == "not_found"
