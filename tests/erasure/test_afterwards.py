"""When an account may be erased, whom else that touches, and what still works."""

import json

import pytest
from sqlmodel import select

from adapters.gateways import events
from backoffice.explain.story import explain
from backoffice.exporting.account import account_rows
from billing.accounts import erasure
from billing.notices.outbox import send_notices
from billing.payments.gateway_events import apply_gateway_event
from billing.transaction import reading
from duebook.money import Money
from models.sms import Sms
from tests.billing.metered import metered, use
from tests.erasure.traces import traces
from tests.recovery.harness import on_paypal, on_stripe
from tests.story import card

WHY = {"reason": "Ticket 7"}


def held(resources, account="acme"):
    with reading(resources) as tx:
        return list(account_rows(tx, account))


async def erase(story, account="acme"):
    await story.do("delete_account", account=account)
    await story.do("erase_account", account=account, **WHY)


async def test_only_the_seller_erases_with_a_reason_once_nothing_needs_the_details(story):
    await story.subscribe()
    assert await story.refused("erase_account", **WHY) == "invalid"
    assert await story.refused("erase_account", account="nobody", **WHY) == "not_found"
    story.steer("pending")
    assert (await story.do("refund", invoice="INV-000001")).outcome == "pending"
    await story.do("delete_account")
    assert await story.refused("erase_account") == "invalid"
    assert await story.refused("erase_account", by="ada@acme.test", **WHY) == "seller_only"
    assert await story.refused("erase_account", **WHY) == "payment_pending"
    story.steer("ok")
    await story.at("2027-01-01T00:01")
    assert (await story.do("erase_account", **WHY)).state.erased


async def test_a_method_is_detached_at_its_gateway_before_its_token_is_erased(story):
    await story.subscribe()
    story.steer("down")
    await story.do("delete_account")
    assert await story.refused("erase_account", **WHY) == "payment_pending"
    story.steer("ok")
    await story.at("2027-01-01T00:01")
    await story.do("erase_account", **WHY)
    assert story.saw("method.detached") == story.saw("account.erased") == ["2027-01-01T00:01"]


async def test_repeats_still_count_once_and_late_commands_bring_nobody_back(tell):
    story = await metered(tell, "gauges")
    await use(story, 1, meter="users", name="e1", value="zqzqvisitor")
    refund = {"invoice": "INV-000001", "amount": "5", "key": "r1", "reason": "zqzqwhy", "actor": "zqzqwho"}
    await story.do("refund", **refund)
    await erase(story)
    again = await story.do("refund", **refund)
    assert (again.outcome, again.invoice, again.state.account) == ("done", "INV-000001", "acme")
    assert await story.refused("refund", **refund | {"amount": "6"}) == "key_conflict"
    await story.do("erase_account", **WHY)
    await use(story, 1, meter="users", name="e1", value="zqzqvisitor")
    await story.do("refund", invoice="INV-000001", amount="2", actor="dana")
    assert [amount for *_, amount in story.refunded] == ["5.00", "2.00"]
    assert story.saw("refund.succeeded", "actor") == [("2027-09-01", ""), ("2027-09-01", "dana")]
    assert await story.refused("cancel", by="zqzqlate@acme.test", reason="zqzqlatereason") == "not_found"
    assert await story.refused("open_account", email="zqzqagain@acme.test") == "not_found"
    assert await story.refused("resend", notice="receipt") == "not_found"
    assert not traces(repr(held(story.resources)))


async def test_an_open_invoice_falls_due_quietly_and_can_be_paid_but_not_reissued(story):
    await story.subscribe(net_days=10, method=None, name="Acme")
    await erase(story)
    await story.at("2027-02-01")
    assert (story.saw("invoice.overdue"), story.saw("attention.needed")) == (["2027-01-11"], [])
    assert await story.refused("reissue_invoice", invoice="INV-000001", **WHY) == "invalid"
    await story.do("credit_invoice", invoice="INV-000001", amount="6", **WHY)
    await story.do("record_payment", invoice="INV-000001", **WHY)
    assert (story.saw("invoice.paid"), story.document("CN-000001").buyer.name) == (["2027-02-01"], "Acme")


async def test_another_account_keeps_all_it_has_under_the_same_ids(tell):
    story = await metered(tell, "gauges", email="zqzqada@acme.test")
    await use(story, 1, meter="users", name="e1", value="zqzqfirst")
    await story.do("delete_account")
    await story.subscribe(
        account="Acme", plan="gauges", seats=None, email="zqzqada@acme.test", key="k", actor="zqzqsam"
    )
    await use(story, 1, meter="users", name="e2", value="zqzqsecond")
    before = held(story.resources, "Acme")
    assert traces(repr(held(story.resources))) == {"zqzqada", "zqzqfirst"}
    await story.do("erase_account", **WHY)
    assert (held(story.resources, "Acme"), traces(repr(before))) == (before, {"zqzqada", "zqzqsam", "zqzqsecond"})


@pytest.mark.parametrize(("erased", "left"), [("north", {"zqzqacme"}), ("acme", {"zqzqnorth", "zqzqnorthcard"})])
async def test_a_manager_and_an_account_that_has_left_it_lose_each_others_people(tell, erased, left):
    story = await tell({"autopay": {"consolidate": {"enabled": True}}})
    for name in ("acme", "north"):
        await story.open_account(
            account=name, email=f"zqzq{name}@x.test", method=card(label=f"zqzq{name}card" * (name == "north") or None)
        )
        await story.do("update_account", account=name, auto_pay=True, consolidate=True, by=f"zqzq{name}@x.test")
    await story.do("update_account", managed_by="north")
    await story.do("complete_service", id="a", service="visit")
    await story.at("2027-02-01")
    await story.do("refund", invoice="INV-000001")
    await story.do("complete_service", id="b", service="visit")
    await story.do("remove_method", account="north", method="visa", by="zqzqnorth@x.test")
    await story.do("update_account", clear=["managed_by"])
    other = "acme" if erased == "north" else "north"
    assert traces(repr(held(story.resources))) == {"zqzqacme", "zqzqnorth", "zqzqnorthcard"}
    await erase(story, erased)
    assert (traces(repr(held(story.resources, erased))), traces(repr(held(story.resources, other)))) == (set(), left)


@pytest.mark.parametrize("gateway", ["stripe", "paypal"])
def test_refunds_and_late_news_from_a_gateway_need_no_token(open_harness, request, gateway):
    fake = request.getfixturevalue(gateway)
    harness, method = open_harness(**fake.environment), {"stripe": on_stripe, "paypal": on_paypal}[gateway](fake)
    harness.subscribe(method=method)
    harness.do("delete_account")
    assert harness.do("erase_account", **WHY).outcome == harness.do("refund", invoice="INV-000001", amount="6").outcome
    (charge,) = (each["reference"] for each in harness.events("payment.succeeded"))
    for late in (
        events.CardUpdated(token=method["token"], label="zqzqlabel", expires="2039-11"),
        events.MethodCancelled(token=method["token"]),
        events.Reversal(id="dp_1", charge=charge, amount=Money(3000, "USD"), kind="refund"),
    ):
        apply_gateway_event(harness.resources, gateway, late)
    assert [each["amount"] for each in harness.events("refund.succeeded")] == ["6.00"] * len(fake.refunded) != []
    assert [each["amount"] for each in harness.events("payment.reversed")] == ["30.00"]
    rows = repr(held(harness.resources))
    assert not (traces(rows) or method["token"] in rows or method["customer"] in rows or harness.differences())


def test_mail_that_still_waits_is_dropped_and_said_to_be(harness):
    harness.subscribe()
    harness.do("delete_account")
    harness.do("erase_account", **WHY)
    assert send_notices(harness.resources, None) == 0
    assert [(each["notice"], each["reason"]) for each in harness.events("mail.dropped")] == [("receipt", "erased")]


def test_a_large_account_is_blanked_in_many_transactions(harness, monkeypatch):
    monkeypatch.setattr(erasure, "ROWS_AT_ONCE", 4)
    harness.subscribe(email="zqzqada@acme.test", seats={"meetings": 5})
    for n in range(5):
        harness.do("assign_seat", product="meetings", user=f"zqzquser{n}", by="zqzqada@acme.test", key=str(n))
        harness.do("record_sms", id=f"m{n}", characters=1, recipient="zqzqrecipient")
    harness.do("delete_account")
    harness.do("erase_account", **WHY)
    assert "not finished" in " ".join(explain(harness.resources, "acme", "account").summary)
    assert harness.rows(select(Sms.recipient)) == ["zqzqrecipient"] * 5
    assert 10 < sum(iter(lambda: erasure.erase_more_rows(harness.resources, "acme"), False)) < 30
    assert not traces(repr(held(harness.resources)))


async def test_the_export_is_json_with_a_list_for_each_table(shell, open_harness, tmp_path):
    harness = open_harness()
    harness.subscribe(name="Ærø “A/S”")
    harness.subscribe("bolt")
    whole = json.loads((await shell("export account acme")).out)
    assert (whole["accounts"][0]["name"], whole["contacts"][0]["email"]) == ("Ærø “A/S”", "ada@acme.test")
    assert [each["number"] for each in whole["invoices"]] == ["INV-000001"] and "bolt" not in json.dumps(whole)
    lines = await shell.json("export account --account acme")
    assert lines == [{"table": table, **row} for table, rows in whole.items() for row in rows]
    assert f"Wrote {len(lines)} rows" in (await shell("export account acme --out acme.json")).err
    assert json.loads((tmp_path / "acme.json").read_text(encoding="utf-8")) == whole
    assert "no account nobody" in (await shell("export account nobody", code=1)).err
    for wrong in (
        "account",
        "account a --account b",
        "account acme --month 2027-01",
        "account acme -o a.csv",
        "tax acme",
    ):
        assert not (await shell(f"export {wrong}", code=2)).out
