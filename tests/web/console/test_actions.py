import asyncio
import json
import re

import pytest

from duebook.commands import COMMANDS
from tests.billing.metered import METERED, use
from tests.billing.price_page import PRICE_PAGE
from tests.web.console.desk import CONFIRM, Desk, confirm, send_form
from tests.web.portal.site import BUSINESS

EVERY_ACTION = [
    ("extend_grace", {"days": 2}),
    ("payment_updated", {}),
    ("add_method", {"method": "amex", "token": "ok", "primary": "yes"}),
    ("set_seats", {"seats.meetings": 4}),
    ("change_cycle", {"cycle": "annual"}),
    ("set_price", {"product": "meetings", "price": "9"}),
    ("change_plan", {"plan": "free"}),
    ("apply_coupon", {"coupon": "half"}),
    ("set_discount", {"percent": "25%"}),
    ("remove_discount", {}),
    ("add_charge", {"description": "Set-up", "amount": "150"}),
    ("reprice", {}),
    ("update_subscription", {"metadata": "crm=7\r\nteam=a, b"}),
    ("record_usage", {"id": "e1", "meter": "calls"}),
    ("void_usage", {"id": "e1"}),
    ("assign_seat", {"product": "meetings", "user": "uma"}),
    ("record_sms", {"id": "m1", "characters": 9, "user": "uma"}),
    ("unassign_seat", {"product": "meetings", "user": "uma"}),
    ("cancel", {}),
    ("uncancel", {}),
    ("update_account", {"name": "Acme"}),
    ("set_contact", {"email": "bo@acme.test", "notices": ["payment", "card_expiry"]}),
    ("remove_contact", {"email": "bo@acme.test"}),
    *(("complete_service", {"id": name, "service": "visit"}) for name in "abc"),
    ("pay_invoice", {"invoice": "INV-000003", "method": "amex"}),
    ("record_payment", {"invoice": "INV-000004"}),
    ("void_invoice", {"invoice": "INV-000005"}),
    ("record_reversal", {"invoice": "INV-000003", "amount": "1"}),
    ("refund", {"invoice": "INV-000003"}),
    ("resend", {"notice": "receipt"}),
    ("reissue_invoice", {"invoice": "INV-000004"}),
    ("credit_invoice", {"invoice": "INV-000006", "amount": "1"}),
    ("adjust_balance", {"amount": "-1"}),
    ("adjust_credits", {"credits": -5}),
    ("record_collection", {"id": "c1", "item": "Massage", "amount": "80"}),
    ("make_primary", {"method": "visa"}),
    ("remove_method", {"method": "visa"}),
    ("hold", {}),
    ("release", {}),
    ("refund_renewal", {}),
    ("subscribe", {"plan": "team"}),
    ("set_trial", {"until": "2027-03-01T09:30"}),
    ("open_account", {"account": "birch", "email": "ben@birch.test", "country": "DE"}),
    ("delete_account", {}),
]
TRIED_BELOW = {"buy_credits", "resolve_payment", "erase_account"}


@pytest.fixture
async def staff(desk):
    await desk.story.subscribe(on="2027-01-10", **BUSINESS)
    return await desk.sign_in("admin", "maria")


async def overdue(story):
    story.steer("declined")
    await story.at("2027-02-11")


def accepted(story):
    return [event["command"] for event in story.events("command.accepted")][1:]


async def test_every_command_can_be_carried_out_from_its_form(open_site):
    assert {do for do, _ in EVERY_ACTION} | TRIED_BELOW == set(COMMANDS)
    desk = Desk(await open_site(PRICE_PAGE | {"meters": METERED["meters"]}))
    await desk.story.subscribe(on="2027-01-10")
    await overdue(desk.story)
    staff = await desk.sign_in("admin", "maria")
    listed = (await staff.open("customers/acme/actions")).response.text + (await staff.open("actions")).response.text
    addresses = dict(reversed(re.findall(r'href="/console/actions/(\w+)([^"]*)"', listed.replace("&amp;", "&"))))
    assert addresses.keys() == COMMANDS.keys()
    for do, fields in EVERY_ACTION:
        address, sent = (await staff.preview(do + addresses[do], **fields)).forms[-1]
        answer = await staff.http.post(desk.site.url + address, data=sent | CONFIRM, follow_redirects=False)
        assert answer.cookies.get("duebook_console_note") == f"done.{do}"
    done = [(each["command"], each["actor"], each["reason"]) for each in desk.story.events("command.accepted")[1:]]
    assert done == [(do, "maria", "Agreed") for do, _ in EVERY_ACTION]
    assert desk.story.events("contact.set")[1]["notices"] == ["payment", "card_expiry"]
    assert ": done." in (await staff.act("erase_account?account=acme")).text
    for page in ("", "/timeline", "/invoices", "/usage", "/seats", "/mails", "/actions"):
        assert (await staff.open(f"customers/acme{page}")).status == 200
    for number in range(1, 7):
        assert (await staff.open(f"invoices/INV-{number:06}")).status == 200


async def test_a_double_click_a_reload_and_back_refund_once(desk, staff):
    form = await staff.open("actions/refund?account=acme&invoice=INV-000001")
    preview = await send_form(form, amount="10", reason="Goodwill")
    assert "Confirm, and refund $10.00" in preview.text
    assert desk.story.refunded == []
    for page in (*await asyncio.gather(confirm(preview), confirm(preview)), await confirm(preview)):
        assert page.response.url.path == "/console/invoices/INV-000001"
    assert "confirmed already" in (await send_form(form, amount="11", reason="Goodwill")).text
    assert desk.story.refunded == [("2027-01-10", "visa", "10.00")]


async def test_one_form_is_carried_out_once_even_if_it_was_edited_between_previews(desk, staff):
    first = await staff.preview("adjust_balance?account=acme", amount="5")
    again = await send_form(first, **{"form.step": "edit"})
    assert again.forms[-1][1]["amount"] == "5"
    await confirm(await send_form(again, amount="7"))
    assert "confirmed already" in (await confirm(first)).text
    assert accepted(desk.story) == ["adjust_balance"]


async def test_a_second_tab_is_told_of_the_first_and_must_confirm_anew(desk, staff):
    await overdue(desk.story)
    first, second = [await staff.preview("extend_grace?subscription=acme", days=5) for _ in range(2)]
    third = await staff.open("actions/extend_grace?subscription=acme")
    assert "suspension on 22 Feb 2027" in first.text
    await confirm(first)
    for page in (await confirm(second), await send_form(third, days=5, reason="Agreed")):
        assert (page.status, "Nothing was done" in page.text, "suspension on 27 Feb" in page.text) == (409, True, True)
    assert accepted(desk.story) == ["extend_grace"]
    await confirm(page)
    assert accepted(desk.story) == ["extend_grace"] * 2


async def test_a_second_tab_does_not_buy_again_while_the_first_is_undecided(desk, staff):
    desk.story.steer("pending")
    first, second = [await staff.preview("buy_credits?account=acme", credits=100) for _ in range(2)]
    assert "the gateway has not decided yet" in (await confirm(first)).text
    assert "is still undecided" in (await confirm(second)).text
    (pending,) = desk.story.events("payment.pending")
    form = await staff.open("actions/resolve_payment?account=acme")
    assert form.forms[-1][1]["attempt"] == pending["attempt"]
    assert ": done." in (await confirm(await send_form(form, outcome="declined", reason="Asked the bank"))).text


async def test_a_stale_preview_shows_the_new_sum_and_moves_nothing(desk, staff):
    refund = await staff.preview("refund?account=acme", invoice="INV-000001")
    await desk.story.do("credit_invoice", invoice="INV-000001", amount="6", reason="Outage")
    assert "refund $36.00" in refund.text
    assert "refund $30.00" in (await confirm(refund)).text

    purchase = await staff.preview("buy_credits?account=acme", credits=100)
    await desk.story.do("adjust_balance", amount="-4", reason="Mistake")
    assert "charge $9.00" in purchase.text
    assert "charge $13.00" in (await confirm(purchase)).text
    assert (desk.story.refunded, len(desk.story.captured)) == ([], 1)


async def test_a_closing_invoice_on_terms_is_held_to_its_preview(open_site):
    desk = Desk(await open_site(METERED))
    await desk.story.subscribe(on="2027-01-10", plan="small", seats=None, net_days=30)
    await use(desk.story, 200, on="2027-01-12")
    preview = await (await desk.sign_in()).preview("cancel?subscription=acme", now="yes")
    await use(desk.story, 50, on="2027-01-13")
    assert "An invoice of $10.00" in preview.text
    assert "An invoice of $15.00" in (await confirm(preview)).text
    assert len(desk.story.invoices) == 1


async def test_an_edit_sends_only_what_was_edited_and_undoes_no_other_change(desk, staff):
    await desk.story.do("update_account", po_number="PO-1")
    form = await staff.open("actions/update_account?account=acme")
    assert "Nothing was edited" in (await send_form(form, reason="None")).text
    moved = BUSINESS["address"] | {"street": "2 Side St"}
    await desk.story.do("update_account", name="Acme Holdings", address=moved)
    preview = await send_form(form, city="Dallas", po_number="", reason="Moved")
    sent = json.loads(preview.forms[-1][1]["form.command"])
    assert sent.keys() == {"account", "address", "clear", "expect", "key", "reason"}
    assert (sent["address"], sent["clear"]) == (moved | {"city": "Dallas"}, ["po_number"])
    assert "City Dallas It was Austin" in preview.text


async def test_a_mistake_is_named_and_what_was_typed_is_kept(staff):
    for fields, problem, marked in (
        ({"amount": "ten"}, "Amount: expected a sum", ["amount"]),
        ({"reason": " "}, "Reason is required", ["reason"]),
        ({"amount": "40"}, "36.00 USD is left to refund", []),
    ):
        page = await staff.preview("refund?account=acme&invoice=INV-000001", **fields)
        assert problem in page.text
        assert page.forms[-1][1]["amount"] == fields.get("amount", "")
        assert re.findall(r'name="(\w+)"[^>]* aria-invalid', page.response.text) == marked


async def test_after_a_decline_the_same_form_can_be_tried_again(desk, staff):
    desk.story.steer("declined")
    declined = await staff.act("buy_credits?account=acme", credits=100)
    assert declined.status == 402
    desk.story.steer("ok")
    await confirm(await send_form(declined))
    assert desk.story.captured[1:] == [("2027-01-10", "visa", "15.00")]


async def test_support_cannot_widen_a_confirmation(desk, staff):
    support = await desk.sign_in("support")
    assert 'name="now"' not in (await support.open("actions/cancel?subscription=acme")).response.text
    preview = await support.preview("cancel?subscription=acme")
    command = json.loads(preview.forms[-1][1]["form.command"])
    for change in (
        {"now": True},
        {"actor": "maria"},
        {"by": "ada@acme.test"},
        {"reason": None},
        {"do": "refund_renewal"},
    ):
        page = await send_form(preview, **{"form.step": "confirm", "form.command": json.dumps(command | change)})
        assert page.status == 403
    assert accepted(desk.story) == []


async def test_all_accounts_are_held_and_released(desk, staff):
    assert "Billing is held for all accounts." in (await staff.act("hold")).text
    assert "On hold" in (await staff.open("customers/acme")).text
    assert "Billing is held" not in (await staff.act("release")).text
