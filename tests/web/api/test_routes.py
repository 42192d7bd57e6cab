import io
import re

import httpx
from openpyxl import load_workbook
from pypdf import PdfReader

from duebook.commands import COMMANDS
from tests.story import card
from tests.web.api.calling import NEXT_KEY, PURCHASE, problem


async def test_a_purchase_is_previewed_made_once_and_read_back(story, api):
    await story.at("2027-03-04")
    subscribe, once = "/v1/subscriptions/acme/subscribe", {"Idempotency-Key": "order-1"}
    preview = await api.post(f"{subscribe}?preview=true", json=PURCHASE, headers=once)
    assert [quote["total"] for quote in preview.json()["charged_now"]] == ["36.00"]
    assert problem(await api.get("/v1/accounts/acme")) == (404, "not_found")

    first, again = [await api.post(subscribe, json=PURCHASE, headers=once) for _ in range(2)]
    assert (first.status_code, first.json()["invoice"]) == (200, "INV-000001")
    assert again.json() == first.json()
    assert story.captured == [("2027-03-04", "visa", "36.00")]
    assert problem(await api.post(subscribe, json=PURCHASE | {"cycle": "annual"}, headers=once)) == (
        409,
        "key_conflict",
    )
    assert (await api.get("/v1/subscriptions/acme")).json() == first.json()["state"]
    assert (await api.get("/v1/accounts/acme")).json()["methods"] == ["visa"]
    steps = (await api.get("/v1/subscriptions/acme/forecast")).json()["data"]
    assert [step["at"] for step in steps[:2]] == ["2027-03-28T00:00:00Z", "2027-04-04T00:00:00Z"]

    await api.post("/v1/subscriptions/acme/assign_seat", json={"product": "meetings", "user": "zoë/1"})
    catalog = (await api.get("/v1/catalog", params={"currency": "usd"})).json()
    assert catalog["products"][0]["prices"]["USD"]["annual"] == {"each": "129.60", "text": "129.60 each"}
    access = "/v1/accounts/acme/access"
    granted = {"access": "full", "products": ["meetings"], "features": [], "seats": {"meetings": 3}}
    assert (await api.get(access, params={"user": "zoë/1"})).json() == granted
    assert (await api.get(access, params={"user": "bob"})).json() == granted | {"products": []}
    story.steer("declined")
    await story.at("2027-04-11")
    suspended = {"access": "billing_only", "products": [], "features": [], "seats": {}}
    assert (await api.get(access, params={"user": "zoë/1"})).json() == suspended

    assert problem(await api.post("/v1/accounts/acme/buy_credits", json={"credits": 100})) == (402, "payment_declined")
    assert problem(await api.post("/v1/subscriptions/acme/cancel", json={"by": "eve@acme.test"})) == (403, "not_admin")
    slow = await api.post("/v1/accounts/acme/buy_credits", json={"credits": 100, "method": card("slow", "pending")})
    assert (slow.status_code, slow.json()["outcome"]) == (202, "pending")
    assert (await api.post("/v1/all/hold", json={"reason": "An audit"})).json() == {"outcome": "done"}
    assert (await api.get("/v1/accounts/acme")).json()["held"] is True


async def pages(api, path, **query):
    page = (await api.get(path, params=query)).json()
    return [page["data"], *(await pages(api, path, **query | {"cursor": page["next"]}) if "next" in page else ())]


async def test_invoices_messages_and_events_come_by_the_page(story, api):
    await story.subscribe(on="2027-03-04")
    for number in (1, 2, 3):
        message = {"id": f"m{number}", "characters": 200, "to": f"+1 555 010{number}", "recipient": "=1+1"}
        assert (await api.post("/v1/accounts/acme/record_sms", json=message)).status_code == 200
    await story.do("record_collection", id="c1", item="Lesson", amount="100.00")
    await story.at("2027-04-04")
    await story.do("refund", invoice="INV-000001", amount="10.00")

    invoices = await pages(api, "/v1/accounts/acme/invoices", limit=2)
    assert [[(each["number"], each["kind"], each.get("refundable")) for each in page] for page in invoices] == [
        [("INV-000003", "renewal", "36.00"), ("INV-000002", "fees", None)],
        [("INV-000001", "purchase", "26.00")],
    ]
    note = (await api.get("/v1/invoices/CN-000001")).json()
    assert (note["total"], note["credits_invoice"]) == ("10.00", "INV-000001")
    pdf = await api.get("/v1/invoices/INV-000003/pdf?account=acme")
    assert "INV-000003" in PdfReader(io.BytesIO(pdf.content)).pages[0].extract_text()
    assert problem(await api.get("/v1/invoices/INV-000003/pdf?account=other")) == (404, "not_found")

    messages = await pages(api, "/v1/accounts/acme/sms", limit=2, since="2027-03-04")
    assert [[each["id"] for each in page] for page in messages] == [["m3", "m2"], ["m1"]]
    export = await api.get("/v1/accounts/acme/sms/export?format=xlsx&number=15550102")
    _, row = load_workbook(io.BytesIO(export.content)).active.values
    assert row[2:] == ("+1 555 0102", "=1+1", None, 200, 2, "sent")

    feed, after = [], 0
    while (page := (await api.get("/v1/events", params={"after": after, "limit": 7})).json())["data"]:
        feed, after = feed + page["data"], page["next"]
    assert page["next"] == after
    assert feed == [event for event in story.events() if "position" in event]


async def test_what_is_malformed_is_refused_by_name_and_does_nothing(story, api):
    subscribe = "/v1/subscriptions/acme/subscribe"
    bodies = {
        b"{": "line 1, column 2",
        b"[]": "one JSON object",
        b"\xff\x00\xff": "not UTF-8",
        b"[" * 60_000: "nested too deeply",
        b'{"seats": {}, "seats": {}}': "a field twice",
        b'{"subscription": "other"}': "not the one that it was sent to",
        b'{"account": "acme", "seats": {"meetings": 1}, "seets": 1}': "seets is not a known field",
        b'{"account": "acme", "seats": {"meetings": 1}, "name": "\\ud800"}': "name: ",
    }
    for body, cause in bodies.items():
        response = await api.post(subscribe, content=body)
        assert problem(response) == (422, "invalid") and cause in response.json()["detail"]
    for query in "preveiw=true", "preview=ture", "preview", "preview=true&preview=false":
        assert problem(await api.post(f"{subscribe}?{query}", json=PURCHASE)) == (422, "invalid")
    two_keys = await api.post(subscribe, json=PURCHASE | {"key": "a"}, headers={"Idempotency-Key": "b"})
    assert problem(two_keys) == (422, "invalid")
    for path in "events?after=-1", "events?afer=1", "events?limit=1001", "accounts/a/access?user=%00", "invoices/%00":
        assert problem(await api.get(f"/v1/{path}")) == (422, "invalid")
    assert problem(await api.post("/v1/accounts/acme/cancel")) == (404, "not_found")
    assert problem(await api.get(subscribe)) == (405, "method_not_allowed")

    async def chunks():
        for _ in range(65):
            yield b" " * 1024

    for path in subscribe, "/portal/anything":
        assert problem(await api.post(path, content=b" " * 65_537)) == (413, "too_large")
        assert problem(await api.post(path, content=chunks())) == (413, "too_large")
    assert story.events() == []


async def test_every_route_needs_a_key_and_a_portal_link_is_none(story, api):
    await story.subscribe()
    link = (await api.post("/v1/accounts/acme/links", json={"by": "ada@acme.test"})).json()
    assert problem(await api.post("/v1/accounts/acme/links", json={"by": "eve@acme.test"})) == (403, "not_admin")
    token, before = httpx.URL(link["url"]).params["link"], story.events()
    assert (await api.get("/metrics", headers={"Authorization": f"bearer {NEXT_KEY}"})).status_code == 200

    del api.headers["Authorization"]
    paths = (await api.get("/openapi.json")).json()["paths"]
    assert {path.rpartition("/")[2] for path in paths} >= COMMANDS.keys()
    for path in "/healthz", "/readyz":
        assert paths.pop(path) and (await api.get(path)).status_code == 200
    for headers in {}, {"Authorization": "Bearer"}, {"Authorization": f"Bearer {token}"}:
        for path, (method,) in paths.items():
            response = await api.request(method, re.sub(r"{\w+}", "acme", path), headers=headers)
            assert problem(response) == (401, "unauthorized"), path
    assert story.events() == before


async def test_a_reason_is_kept_and_is_part_of_what_a_key_stands_for(story, api):
    await story.subscribe(on="2027-03-04")
    cancel, once = "/v1/subscriptions/acme/cancel", {"Idempotency-Key": "leaving"}
    assert problem(await api.post(cancel, json={"reason": "x" * 1001}))[1] == "invalid"
    for _ in range(2):
        assert (await api.post(cancel, json={"reason": "Too dear"}, headers=once)).status_code == 200
    assert problem(await api.post(cancel, json={"reason": "Too slow"}, headers=once)) == (409, "key_conflict")
    await api.post("/v1/accounts/acme/refund", json={"invoice": "INV-000001", "reason": "An outage"})
    accepted = [row[1:] for row in story.saw("command.accepted", "command", "reason")]
    assert accepted[1:] == [("cancel", "Too dear"), ("refund", "An outage")]


async def test_an_invoice_on_terms_is_read_with_its_payments_and_corrections(story, api):
    await story.subscribe(net_days=14, po_number="PO-1")
    first, second = ({"invoice": f"INV-00000{n}", "reason": "Asked"} for n in (1, 2))
    await api.post("/v1/accounts/acme/record_payment", json=first | {"amount": "10"})
    seen = (await api.post("/v1/accounts/acme/reissue_invoice?preview=true", json=first)).json()
    assert (seen["credited_now"]["total"], seen["invoiced_now"]["settled"]) == ("36.00", "10.00")
    assert (seen["still_due"], "next_invoice" in seen) == ("26.00", False)
    await api.post("/v1/accounts/acme/reissue_invoice", json=first)
    await api.post("/v1/accounts/acme/credit_invoice", json=second | {"amount": "6"})
    await story.at("2027-01-16")

    old = {"status": "reissued", "replaced_by": "INV-000002", "due": "0.00", "paid": "0.00", "credited": "36.00"}
    assert (await api.get("/v1/invoices/INV-000001")).json().items() >= old.items()
    (late,) = (await api.get("/v1/accounts/acme/invoices?status=past_due")).json()["data"]
    new = {"due": "20.00", "paid": "10.00", "credited": "6.00", "replaces": "INV-000001", "po_number": "PO-1"}
    assert late.items() >= (new | {"due_at": "2027-01-15T00:00:00Z", "collection": "past_due"}).items()
