"""Personal strings go in by every way that stores one, and a dump of the erased books has only the invoices' own."""

import json
import sqlite3
from contextlib import closing
from datetime import date

import pytest

from backoffice.explain.story import explain
from backoffice.exporting.account import account_rows
from backoffice.finance.registry import REPORTS, run_report, scope_of
from backoffice.reconcile.audit import differences
from backoffice.reports import read_document
from backoffice.reports.search import find
from backoffice.webhooks.dispatcher import delivering_webhooks
from backoffice.webhooks.endpoints import add_endpoint, list_endpoints
from billing.accounts.erasure import erase_copies
from billing.transaction import reading
from billing.usage.recording import record_batch
from cli.narration import sentence
from duebook.commands import COMMANDS
from runtime.rehearsal import CLOCK
from tests.backoffice.import_export.test_import import import_file
from tests.billing.metered import METERED
from tests.billing.price_page import PRICE_PAGE
from tests.erasure.traces import DIGITS, EXPIRES, PHONE, VAT_ID, in_files, in_sqlite, traces
from tests.story import card
from tests.waiting import eventually
from tests.web.api.test_webhooks import receiving
from tests.web.console.desk import Desk
from tests.workflows.test_contract import EVERY_COMMAND

CONFIG = PRICE_PAGE | {"meters": METERED["meters"]}
ADMIN = "zqzqadmin@acme.test"
ON_INVOICES = {"zqzqfirstname", "zqzqinvoicedname", "zqzqstreet", "zqzqorder", "zqzqitem", "zqzqsetup"}
PLANTED = {
    "add_method": {"method": card("amex", label="zqzqsecondlabel", customer="zqzqsecondcustomer")},
    "add_charge": {"description": "zqzqdroppedcharge"},
    "update_subscription": {"metadata": {"zqzqsubscriptionkey": "zqzqsubscriptionvalue"}},
    "record_usage": {"value": "zqzqvoidedvalue"},
    "assign_seat": {"user": "zqzqformeruser"},
    "unassign_seat": {"user": "zqzqformeruser"},
    "update_account": {"name": "zqzqinvoicedname"},
    "set_contact": {"email": "zqzqformercontact@acme.test"},
    "remove_contact": {"email": "zqzqformercontact@acme.test"},
    "record_payment": {"reference": "zqzqtransfer"},
    "buy_credits": {"return_url": "https://shop.test/zqzqreturn"},
}
BY_THE_SELLER = ("subscribe", "delete_account")


def who_and_why(do):
    """Each command has a reason and an actor of its own."""
    name = do.replace("_", "")
    by = None if COMMANDS[do].seller_only or do in BY_THE_SELLER else ADMIN
    return {"actor": f"zqzqactor{name}", "reason": f"zqzqreason{name}", "by": by}


async def live_a_life(site, saved):
    story = site.story

    async def send(do, **fields):
        return await story.do(do, **fields | who_and_why(do) | PLANTED.get(do, {}))

    assert await story.refused("cancel", by="zqzqearly@acme.test") == "not_found"
    business = {"name": "zqzqfirstname", "address": {"street": "zqzqstreet", "country": "US"}, "po_number": "zqzqorder"}
    visa = card(label="zqzqlabel", customer="zqzqcustomer", expires=EXPIRES)
    await send("open_account", email=ADMIN, method=visa, metadata={"zqzqkey": "zqzqvalue"}, **business)
    await send("subscribe", seats={"live": 1, "meetings": 1}, metadata={"crm": "zqzqfirstvalue"})
    await story.do("add_charge", description="zqzqsetup", amount="5", reason="Agreed")
    story.steer("pending")
    await story.at("2027-02-01")
    await send("resolve_payment", attempt=story.events("payment.pending")[0]["attempt"], outcome="declined")
    story.steer("declined")
    for kind, do, fields in EVERY_COMMAND[:-2]:
        target = {"account" if kind == "account" else "subscription": "acme"}
        await send(do, **target | (fields or {}))

    row = {"subscription": "imported", "account": "acme", "email": ADMIN, "product": "meetings", "seats": 2}
    row |= {"cycle": "monthly", "next_billing": "2027-03-20", "token": "zqzqimportedtoken", "method": "old"}
    row |= {
        "users": "zqzqimporteduser",
        "method_label": "zqzqimportedlabel",
        "subscription_metadata": '{"a": "zqzqcell"}',
    }
    import_file(story.resources, saved(row))
    sms = {
        "user": "zqzqimporteduser",
        "to": PHONE,
        "recipient": "zqzqrecipient",
        "page": "zqzqpage",
        "template": "zqzqtext",
    }
    await send("record_sms", id="m1", characters=10, **sms)
    await send("record_collection", id="c1", item="zqzqitem", amount="100")
    event = {"subscription": "acme", "id": "e2", "meter": "users", "value": "zqzqvisitor"}
    assert record_batch(story.resources, [event]).accepted == 1

    notifications = await site.open(site.link("notifications", by=ADMIN, return_url="https://shop.test/zqzqlink"))
    await notifications.submit("contacts/add", email="zqzqportalcontact@acme.test")
    await story.at("2027-03-02")
    never_invoiced = {"name": "zqzqlastname", "buyer_details": "zqzqdetails", "tax_certificate": "zqzqcertificate"}
    await story.do("update_account", address={"city": "zqzqcity", "country": "DE"}, tax_id=VAT_ID, **never_invoiced)
    asks = {"method": card("shy", "authenticate", label="zqzqunstored"), "return_url": "https://shop.test/zqzqbank"}
    assert (await story.do("buy_credits", credits=100, **asks)).outcome == "pending"
    await story.at("2027-03-02T01:00")
    assert await story.refused("cancel", by="zqzqstranger@acme.test", reason="zqzqrefusedreason") == "not_admin"
    assert await story.refused("update_account", zqzqfield=1) == "invalid"
    await story.do("hold", reason="zqzqhold")
    await story.do("release", reason="Over")
    await send("delete_account")


def dump_of(resources, postgres):
    if postgres:
        return postgres.dump(resources.settings.books_url, "plain").decode()
    with closing(sqlite3.connect(resources.db.place)) as books:
        return "\n".join(books.iterdump())


def as_finance_sees_it(story):
    numbers = [each["invoice"] for each in story.events("invoice.issued")]
    numbers += [each["credit_note"] for each in story.events("credit_note.issued")]
    pages = {number: story.resources.layout.html(read_document(story.resources, number).document) for number in numbers}
    scope = scope_of(story.resources, date(2027, 1, 1), date(2027, 3, 2), CLOCK)
    return pages, {name: list(run_report(story.resources, name, scope).rows) for name in REPORTS}


@pytest.mark.parametrize("database", ["sqlite", pytest.param("postgres", marks=pytest.mark.server)])
async def test_a_dump_of_erased_books_has_only_what_stands_on_invoices(
    open_site, saved, request, monkeypatch, database
):
    monkeypatch.setattr("billing.accounts.erasure.ROWS_AT_ONCE", 50)
    postgres = request.getfixturevalue("postgres") if database == "postgres" else None
    site = await open_site(CONFIG, database_url=postgres and postgres.new_books())
    story, resources = site.story, site.resources
    await live_a_life(site, saved)
    with receiving((500, {})) as receiver:
        add_endpoint(resources, "crm", receiver.url, types=["contact.*"], after=0)
        async with delivering_webhooks(resources):
            await eventually(lambda: list_endpoints(resources)[0][0].failures)
    assert traces(receiver.got[0][0].decode()) >= {"zqzqadmin"}

    held = traces(dump_of(resources, postgres))
    sent = {word for do in COMMANDS.keys() - {"erase_account"} for word in traces(json.dumps(who_and_why(do)))}
    assert held >= sent | traces(json.dumps(PLANTED)) | traces(f"{PHONE} {DIGITS} {VAT_ID} {EXPIRES}") | ON_INVOICES
    assert held >= traces(
        "zqzqportalcontact zqzqvisitor zqzqcell zqzqimportedtoken zqzqcity zqzqbank zqzqfield zqzqstranger zqzqhold"
    )
    with reading(resources) as tx:
        assert traces(repr(list(account_rows(tx, "acme")))) == held
    before, feed = as_finance_sees_it(story), [(each["position"], each["id"]) for each in story.events("[!g]*")]

    assert (await story.do("erase_account", reason="Ticket 7", actor="dana")).state.erased
    assert erase_copies(resources, "acme")

    assert traces(dump_of(resources, postgres)) == traces(json.dumps(before[0])) == ON_INVOICES
    assert postgres or all(word.startswith(tuple(ON_INVOICES)) for word in in_sqlite(resources))
    assert not in_files(*(resources.settings.home / "mail").iterdir())
    assert as_finance_sees_it(story) == before
    assert [(each["position"], each["id"]) for each in story.events("[!g]*")][: len(feed)] == feed
    assert list(differences(resources)) == []
    assert find(resources, "acme") and not find(resources, "zqzq")

    if postgres is None:
        await check_that_it_is_still_told(site)


async def check_that_it_is_still_told(site):
    story, resources = site.story, site.resources
    told = [
        each.text
        for name in ("acme", "imported", "INV-000002", "INV-000004")
        for each in explain(resources, name, most=None).story
    ]
    told += [sentence(each)[0] for each in story.events("[!g]*")]
    assert not [text for text in told if "unknown" in text or "“”" in text or "  " in text or text.startswith(" ")]
    assert "A contact ([erased]) asked to add a payment method, with the reason “[erased]”." in told
    assert "The seller (dana) asked to erase the account's personal data, with the reason “Ticket 7”." in told

    staff = await Desk(site).sign_in()
    for page in ("", "/timeline", "/invoices", "/usage", "/mails", "/seats"):
        seen = await staff.open(f"customers/acme{page}")
        assert (seen.status, "Erased" in seen.text, traces(seen.text) - ON_INVOICES) == (200, True, set())
