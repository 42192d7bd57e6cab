"""What Temporal's Web UI is given: search attributes, current details, and the timeline's labels and colours."""

import asyncio
import json

import pytest
from temporalio.api.enums.v1 import EventType, IndexedValueType
from temporalio.api.operatorservice.v1 import AddSearchAttributesRequest

from adapters.mail.transport import Undelivered
from backoffice.reports import read_subscription
from billing.notices import outbox
from billing.transaction import real_now
from duebook.addresses import Workflow
from tests.story import card, instant
from tests.waiting import eventually


@pytest.fixture
def handle(temporal):
    return temporal.get_workflow_handle("subscription/acme")


async def timeline(handle):
    """Each activity's label, after a cross if it is red."""
    rows = {}
    for event in (await handle.fetch_history()).events:
        if event.event_type == EventType.EVENT_TYPE_ACTIVITY_TASK_SCHEDULED:
            rows[event.event_id] = json.loads(event.user_metadata.summary.data)
        elif event.event_type == EventType.EVENT_TYPE_ACTIVITY_TASK_FAILED:
            scheduled = event.activity_task_failed_event_attributes.scheduled_event_id
            rows[scheduled] = f"✗ {rows[scheduled]}"
    return list(rows.values())


async def details(handle):
    return (await handle.query("__temporal_workflow_metadata")).current_details


async def attributes(handle):
    found = (await handle.describe()).typed_search_attributes
    return {pair.key.name.removeprefix("Billing"): pair.value for pair in found}


async def renew(story, *cards, on="2027-02-01"):
    await story.subscribe(method=cards[0], paid_until="2027-02-01T00:00:00Z", name="Ada's Atelier")
    for method in cards[1:]:
        await story.do("add_method", method=method)
    await story.at(on)


async def test_a_failover_names_both_cards(story, handle):
    await renew(story, card(token="declined"), card("amex"))
    assert (await timeline(handle))[1:] == [
        "✗ Charge 36.00 USD to visa",
        "✗ visa declined: insufficient_funds",
        "Charge 36.00 USD to amex",
        "amex paid 36.00 USD for INV-000001",
        "Mail: receipt",
    ]
    report = (await story.client.state("acme")).payment
    assert (report.invoice, report.status, report.next) == ("INV-000001", "paid", None)
    assert [(each.method, each.outcome) for each in report.methods] == [("visa", "declined"), ("amex", "paid")]
    assert "AmountDue" not in await attributes(handle)


async def test_a_plain_renewal_adds_nothing(story, handle):
    await renew(story, card())
    assert await timeline(handle) == ["Mail: advance billing", "Charge 36.00 USD to visa", "Mail: receipt"]
    assert "payment" not in await handle.query("state")


async def test_a_hard_decline_is_told_in_the_list_the_details_and_the_timeline(story, handle, temporal):
    await renew(story, card(token="stolen", label="Visa 4242"), on="2027-02-12")

    async def mailed():
        return "final warning: sent" in await details(handle)

    await eventually(mailed)
    assert (await timeline(handle))[1:] == [
        "✗ Charge 36.00 USD to visa",
        "✗ visa declined: stolen_card (hard)",
        "Mail: payment failed",
        *["✗ visa skipped: hard_decline"] * 3,
        "Mail: suspended",
        "Mail: final warning",
    ]
    shown = {"AmountDue": 36, "Currency": "USD", "OverdueSince": instant("2027-02-01"), "Failure": "stolen_card"}
    assert (await attributes(handle)).items() >= shown.items()
    search = 'BillingAmountDue > 30 AND BillingOverdueSince < "2027-02-05T00:00:00Z"'
    assert (await temporal.count_workflows(search)).count == 1
    state, text = await story.client.state("acme"), await details(handle)
    assert state == read_subscription(story.resources, "acme")
    assert [(each.gateway_code, each.skipped) for each in state.payment.methods] == [("stolen_card", "hard_decline")]
    assert [each.notice for each in state.payment.mails] == ["payment_failed", "suspended", "final_warning"]
    assert state.payment.next.step == "suspend_permanently"
    assert all(words in text for words in ("INV-000001", "**visa** declined: stolen\\_card (hard)", "rounds skip it"))
    assert not any(personal in text + state.model_dump_json() for personal in ("ada@", "Atelier", "4242"))

    await story.do("add_method", method=card("amex"))  # The account's workflow charges it.
    await story.client.tick(Workflow("subscription", "acme"))
    assert (await timeline(handle)).count("amex paid 36.00 USD for INV-000001") == 1
    assert not (await attributes(handle)).keys() & shown.keys()


async def test_an_undecided_payment_is_due_but_not_overdue(story, handle):
    await renew(story, card(token="pending"))
    assert (await timeline(handle))[-1] == "✗ visa undecided: no answer yet on 36.00 USD"
    shown = await attributes(handle)
    assert (shown["AmountDue"], shown["Attention"], "OverdueSince" in shown) == (36, "pending", False)
    assert "**visa** is undecided" in await details(handle)
    story.steer("ok")
    await story.at("2027-02-01T00:01")
    assert "visa paid 36.00 USD for INV-000001" in await timeline(handle)


async def test_a_mail_that_was_not_handed_over_is_red_and_still_waits(story, handle, monkeypatch):
    def refuse(*_, **__):
        raise Undelivered(False, "421")

    monkeypatch.setattr(story.resources.transport, "send", refuse)
    await renew(story, card(token="declined"))

    async def told():
        return "payment failed: waiting (421)" in await details(handle)

    await eventually(told)
    assert (await timeline(handle))[-1] == "✗ Mail: payment failed"


async def test_billing_goes_on_where_the_optional_attributes_cannot_be_registered(tell, temporal, handle):
    taken = {f"Other{number}": IndexedValueType.INDEXED_VALUE_TYPE_DOUBLE for number in range(3)}  # All that there are.
    request = AddSearchAttributesRequest(namespace=temporal.namespace, search_attributes=taken)
    await temporal.operator_service.add_search_attributes(request)
    story = await tell()
    await renew(story, card(token="declined"))
    shown = await attributes(handle)
    assert (shown["Status"], "AmountDue" in shown) == ("grace", False)
    assert "insufficient" in await details(handle)


async def test_a_mail_that_another_sender_has_is_not_asked_for_again(story, handle, monkeypatch):
    await renew(story, card(token="declined"), on="2027-01-31")
    notices_to_send = outbox.notices_to_send

    def leased_by_another(session, owner, now):
        for notice in notices_to_send(session, owner, now):
            notice.try_at = real_now() + outbox.LEASE
        return []

    monkeypatch.setattr(outbox, "notices_to_send", leased_by_another)
    story.clock.jump(instant("2027-02-01"))
    await story.client.tick(Workflow("subscription", "acme"))
    await asyncio.sleep(1)
    assert (await timeline(handle)).count("Mail: payment failed") == 1
    assert "payment failed: waiting" in await details(handle)


async def test_an_older_invoice_that_is_open_is_not_hidden_by_a_later_one(story, handle):
    await story.subscribe(on="2027-01-01")
    await story.do("set_seats", seats={"meetings": 4})
    await story.do("set_seats", seats={"meetings": 0})
    story.steer("declined")
    await story.at("2027-02-01")
    assert (await attributes(handle)).items() >= {"AmountDue": 12, "OverdueSince": instant("2027-02-01")}.items()
    story.steer("ok")
    await story.do("set_seats", seats={"meetings": 3})
    await story.at("2027-03-01")
    state = await story.client.state("acme")
    assert (state.amount_due, state.payment.invoice, state.payment.status) == ("12.00", "INV-000002", "open")
    story.steer("declined")
    await story.at("2027-04-01")
    assert (await story.client.state("acme")).payment.invoice == "INV-000005"
    assert (await attributes(handle))["AmountDue"] == 48


async def test_a_refund_that_is_undecided_is_no_trouble_with_the_payment(story, handle):
    await renew(story, card())
    story.steer("pending")
    assert (await story.do("refund_renewal")).outcome == "pending"
    assert "payment" not in await handle.query("state")


async def test_no_new_try_is_offered_under_a_hold(story, handle):
    await renew(story, card(token="declined"))
    assert "`payment_updated` tries again now" in await details(handle)
    await story.do("hold", reason="A dispute")
    await story.client.tick(Workflow("subscription", "acme"))
    assert "payment_updated" not in await details(handle)


async def test_a_trial_shows_its_plan_its_end_and_its_discount(tell, handle):
    story = await tell({"plans": {"pro_2": {"name": "Pro", "monthly": {"USD": "49.00"}, "trial": "14d"}}})
    await story.subscribe(plan="pro_2")
    await story.do("set_discount", percent="20%", periods=2, reason="A pilot")
    shown = (await details(handle)).split("\n\n")
    assert shown[:3] == [
        "**Trialing**, with full access. Plan pro\\_2, 3 × meetings, monthly.",
        "The trial ends at `2027-01-15 00:00:00` UTC.",
        "Discount: 20%, periods left: 2.",
    ]
    assert shown[-1].splitlines()[1:3] == [
        "- `2027-01-08 00:00:00` Notice of the trial's end",
        "- `2027-01-15 00:00:00` Trial ends: start billing for 68.00 USD",
    ]
    assert (await attributes(handle))["Status"] == "trialing"


async def test_on_terms_only_what_is_past_its_due_date_is_overdue(story, handle):
    await story.subscribe(net_days=30)
    assert (await attributes(handle)).keys() & {"AmountDue", "OverdueSince", "Failure"} == {"AmountDue"}
    assert "`2027-01-31 00:00:00` Due date for 36.00 USD" in await details(handle)
    await story.do("record_payment", invoice="INV-000001", amount="6", reason="A transfer")
    await story.at("2027-02-02")
    shown = {"Status": "grace", "AmountDue": 66, "OverdueSince": instant("2027-01-31"), "Failure": "past_due"}
    assert (await attributes(handle)).items() >= shown.items()
    text = await details(handle)
    assert "**30.00 USD** is overdue since 2027-01-31 00:00:00 UTC. In all, **66.00 USD** is open." in text
    assert "**Invoice INV-000001** of 36.00 USD is open, with 30.00 USD left to pay." in text
    assert "`2027-02-07 00:00:00` Reminder of 30.00 USD" in text
    assert "payment_updated" not in text


async def test_a_reissued_invoice_keeps_the_declines_of_the_first(story, handle):
    await renew(story, card(token="declined"))
    await story.do("reissue_invoice", invoice="INV-000001", reason="A new address")
    report = read_subscription(story.resources, "acme").payment
    assert (report.invoice, [each.gateway_code for each in report.methods]) == ("INV-000002", ["insufficient_funds"])
