"""What a sender with nothing but Temporal's own client may rely on."""

import asyncio
from functools import partial

import pytest
from temporalio.api.common.v1 import Payload
from temporalio.client import (
    WithStartWorkflowOperation,
    WorkflowExecutionStatus,
    WorkflowFailureError,
    WorkflowUpdateFailedError,
)
from temporalio.common import RawValue, WorkflowIDConflictPolicy
from temporalio.service import RPCError

from duebook.addresses import Workflow
from duebook.commands import COMMANDS, AssignSeat
from tests import waiting
from tests.billing.metered import METERED, metered
from tests.billing.price_page import PRICE_PAGE
from tests.story import card, instant

eventually = partial(waiting.eventually, seconds=60)

PURCHASE = {"account": "acme", "email": "ada@acme.test", "seats": {"meetings": 3}, "method": card()}
WHY = {"reason": "Asked"}

# In an order in which each is accepted. The subscription is overdue at the start, and no payload names its target.
EVERY_COMMAND = [
    ("subscription", "extend_grace", {"days": 2, **WHY}),
    ("subscription", "payment_updated", None),
    ("account", "payment_updated", None),
    ("account", "add_method", {"method": card("amex")}),
    ("subscription", "set_seats", {"seats": {"meetings": 4}}),
    ("subscription", "change_cycle", {"cycle": "annual"}),
    ("subscription", "set_price", {"product": "meetings", "price": "9", **WHY}),
    ("subscription", "change_plan", {"plan": "free"}),
    ("subscription", "apply_coupon", {"coupon": "half"}),
    ("subscription", "set_discount", {"percent": "25%", **WHY}),
    ("subscription", "remove_discount", WHY),
    ("subscription", "add_charge", {"description": "Set-up", "amount": "150", **WHY}),
    ("subscription", "reprice", WHY),
    ("subscription", "update_subscription", {"metadata": {"crm": "7"}}),
    ("record", "record_usage", {"subscription": "acme", "id": "e1", "meter": "calls"}),
    ("subscription", "void_usage", {"id": "e1", **WHY}),
    ("subscription", "assign_seat", {"product": "meetings", "user": "uma"}),
    ("subscription", "unassign_seat", {"product": "meetings", "user": "uma"}),
    ("subscription", "cancel", None),
    ("subscription", "uncancel", {}),
    ("account", "update_account", {"name": "Acme"}),
    ("account", "set_contact", {"email": "bo@acme.test"}),
    ("account", "remove_contact", {"email": "bo@acme.test"}),
    *(("account", "complete_service", {"id": name, "service": "visit"}) for name in "abc"),
    ("account", "pay_invoice", {"invoice": "INV-000003"}),
    ("account", "record_payment", {"invoice": "INV-000004", **WHY}),
    ("account", "void_invoice", {"invoice": "INV-000005", **WHY}),
    ("account", "record_reversal", {"invoice": "INV-000003", "amount": "1", **WHY}),
    ("account", "refund", {"invoice": "INV-000003"}),
    ("account", "resend", {"notice": "receipt"}),
    ("account", "buy_credits", {"credits": 100}),
    ("account", "reissue_invoice", {"invoice": "INV-000004", **WHY}),
    ("account", "credit_invoice", {"invoice": "INV-000007", "amount": "1", **WHY}),
    ("account", "adjust_balance", {"amount": "-1", **WHY}),
    ("account", "adjust_credits", {"credits": -5, **WHY}),
    ("account", "make_primary", {"method": "visa"}),
    ("account", "remove_method", {"method": "visa"}),
    ("account", "hold", WHY),
    ("account", "release", WHY),
    ("subscription", "refund_renewal", None),
    ("subscription", "subscribe", {"account": "acme", "plan": "team"}),
    ("subscription", "set_trial", {"until": "2027-03-01T00:00:00Z", **WHY}),
    ("account", "delete_account", None),
    ("account", "erase_account", WHY),
]


def start(temporal, kind, *arguments, name="acme", **how):
    return temporal.start_workflow(kind.title(), args=arguments, id=f"{kind}/{name}", task_queue="duebook", **how)


def outcomes(story):
    return [(event["command"], event.get("code")) for event in story.events("command.*")]


@pytest.mark.parametrize("way", ["update", "signal"])
async def test_each_command_is_taken_without_its_target(tell, temporal, way):
    story = await tell(PRICE_PAGE | {"meters": METERED["meters"]})

    async def send(kind, name, payload):
        if kind == "record":
            assert (await (await start(temporal, kind, {"do": name, **payload})).result())["outcome"] == "done"
            return
        arguments, before = [] if payload is None else [payload], len(outcomes(story))
        if way == "signal":
            await start(temporal, kind, start_signal=name, start_signal_args=arguments)
        else:
            operation = WithStartWorkflowOperation(
                kind.title(),
                id=f"{kind}/acme",
                task_queue="duebook",
                id_conflict_policy=WorkflowIDConflictPolicy.USE_EXISTING,
            )
            answer = await temporal.execute_update_with_start_workflow(
                name, args=arguments, start_workflow_operation=operation
            )
            assert (answer["outcome"], answer["state"][kind]) == ("done", "acme")
        assert await eventually(lambda: outcomes(story)[before:]) == [(name, None)]
        await story.client.tick(Workflow(kind, "acme"))
        await story.clock.settle()

    await send("account", "open_account", {"email": "ada@acme.test", "method": card()})
    await send("subscription", "subscribe", {"account": "acme", "seats": {"live": 1, "meetings": 1}})
    story.steer("pending")
    await story.at("2027-02-01")
    attempt = story.events("payment.pending")[0]["attempt"]
    await send("account", "resolve_payment", {"attempt": attempt, "outcome": "declined", **WHY})
    story.steer("declined")
    for command in EVERY_COMMAND:
        await send(*command)
    assert COMMANDS.keys() - {name for name, _ in outcomes(story)} == {
        "record_sms",
        "record_collection",
        "record_usage",
    }


async def test_a_signal_that_makes_no_sense_is_refused_and_stalls_nothing(story, temporal):
    def raw(data, encoding=b"json/plain"):
        return RawValue(Payload(metadata={"encoding": encoding}, data=data))

    await story.subscribe()
    handle = temporal.get_workflow_handle("subscription/acme")
    nonsense = [
        ("set_seats", [{"seats": "many"}]),
        ("set_seats", []),
        ("cancel", [{"subscription": "another"}]),
        ("cancel", [{"colour": "red"}]),
        ("cancel", [["a list"]]),
        ("cancel", [7]),
        ("cancel", [{}, {}]),
        ("cancel", [{"key": "k" * 100_000}]),
        ("cancel", [raw(b"{not json")]),
        ("cancel", [raw(b"[" * 5000 + b"]" * 5000)]),
        ("cancel", [raw(b'{"key": NaN}')]),
        ("cancel", [raw(b'{"key": "\\ud800"}')]),
        ("cancel", [raw(b'{"key": 1e999}')]),
        ("cancel", [raw(b"\xff\x00", b"binary/plain")]),
        ("buy_credits", [{"credits": 100}]),
        ("self_destruct", [raw(b"\x08\x01", b"binary/protobuf")]),
    ]
    for name, arguments in nonsense:
        await handle.signal(name, args=arguments)
    with pytest.raises(WorkflowUpdateFailedError) as failure:
        await handle.execute_update("no_such_update")
    assert failure.value.cause.type == "invalid"
    assert outcomes(story)[1:-1] == [(name, "invalid") for name, _ in nonsense]
    await story.at("2027-02-01")
    assert len(story.captured) == 2


@pytest.mark.parametrize(
    ("given", "code"),
    [
        (PURCHASE | {"method": card(token="declined")}, "payment_declined"),
        (PURCHASE | {"seats": {"webinars": 1}}, "invalid"),
        ("three seats, please", "invalid"),
    ],
)
async def test_a_refused_start_fails_with_its_code(story, temporal, given, code):
    with pytest.raises(WorkflowFailureError) as failure:
        await (await start(temporal, "subscription", given)).result()
    assert (failure.value.cause.type, outcomes(story)) == (code, [("subscribe", code)])


async def test_a_start_that_lapses_later_fails_then(story, temporal):
    handle = await start(temporal, "subscription", PURCHASE | {"method": card(token="pending")})
    await eventually(lambda: story.events("payment.pending"))
    story.steer("stolen")
    await story.at("2027-01-02")
    with pytest.raises(WorkflowFailureError) as failure:
        await handle.result()
    assert (failure.value.cause.type, outcomes(story)) == ("payment_declined", [("subscribe", "payment_declined")])


async def test_queries_and_search_attributes_follow_a_subscription_to_its_end(story, temporal):
    handle = temporal.get_workflow_handle("subscription/acme")

    async def shows(**wanted):
        async def check():
            found = (await handle.describe()).typed_search_attributes
            return {pair.key.name: pair.value for pair in found if pair.key.name.startswith("Billing")} == wanted

        await eventually(check)

    await start(temporal, "subscription", PURCHASE)
    await shows(BillingStatus="active", BillingAccount="acme", BillingNextAt=instant("2027-01-25"))
    assert [(step["step"], step["at"], step["amount"]) for step in (await handle.query("forecast"))[:2]] == [
        ("advance_notice", "2027-01-25T00:00:00Z", "36.00"),
        ("renew", "2027-02-01T00:00:00Z", "36.00"),
    ]
    story.steer("declined")
    await story.at("2027-02-01")
    overdue = await handle.query("state")
    assert overdue.pop("payment")["invoice"] == "INV-000002"
    assert overdue == {
        **{"subscription": "acme", "account": "acme", "status": "grace", "access": "full"},
        **{"cycle": "monthly", "next_cycle": "monthly", "seats": {"meetings": 3}, "next_seats": {"meetings": 3}},
        **{"period_start": "2027-02-01T00:00:00Z", "period_end": "2027-03-01T00:00:00Z"},
        **{"overdue_since": "2027-02-01T00:00:00Z", "amount_due": "36.00", "currency": "USD"},
    }
    grace = {"BillingStatus": "grace", "BillingAccount": "acme", "BillingAmountDue": 36, "BillingCurrency": "USD"}
    grace["BillingOverdueSince"] = instant("2027-02-01")
    await story.do("hold", **WHY)
    await shows(**grace, BillingAttention="held", BillingFailure="insufficient_funds")
    await story.do("release", **WHY)
    story.steer("down")
    await story.do("payment_updated")
    await shows(**grace, BillingAttention="pending", BillingNextAt=instant("2027-02-01T00:01"))

    story.steer("declined")
    await story.at("2027-02-15")
    await handle.result()
    await shows(BillingStatus="permanently_suspended", BillingAccount="acme")
    with pytest.raises(RPCError, match="completed"):
        await handle.signal("payment_updated")
    assert await story.refused("payment_updated") == "ended"
    assert await story.refused("cancel", subscription="nobody") == "not_found"
    assert outcomes(story)[-2:] == [("payment_updated", "ended"), ("cancel", "not_found")]


async def test_a_record_is_a_workflow_of_its_own(story, temporal):
    await story.open_account()
    sms = {"do": "record_sms", "account": "acme", "id": "m1", "characters": 200}
    assert (await (await start(temporal, "record", sms, name="1")).result())["state"]["credits"] == 23
    for given, code in [(sms | {"id": "m2", "segments": 24}, "insufficient_credits"), ({"do": "cancel"}, "invalid")]:
        with pytest.raises(WorkflowFailureError) as failure:
            await (await start(temporal, "record", given, name="2")).result()
        assert failure.value.cause.type == code

    story.steer("lost_reply")
    await story.do("record_collection", id="c1", item="Yoga", amount="100")
    await story.at("2027-01-02")
    assert story.saw("payment.succeeded", "amount") == [("2027-01-01T00:01", "1.00")]


async def test_usage_adds_nothing_to_its_subscriptions_history(tell, temporal):
    story = await metered(tell, cycle="annual")
    await story.at("2027-09-02")
    handle = temporal.get_workflow_handle("subscription/acme")
    await story.client.tick(Workflow.parse(handle.id))

    async def month_end():
        step = (await handle.query("forecast"))[0]
        return step["label"], step.get("amount"), step["usage_as_of"]

    async def batch(*given):
        return await (await start(temporal, "usage", *given)).result()

    length = (await handle.describe()).history_length
    await story.at("2027-09-03")
    events = [{"subscription": "acme", "id": f"e{number}", "meter": "calls"} for number in range(1000)]
    assert await batch({"events": events}) == {"accepted": 1000, "repeated": 0, "refused": []}
    assert [event["quantity"] for event in story.events("usage.threshold")] == ["1000"]
    assert len(story.events("notice.usage_alert")) == 1
    await story.do("record_usage", id="alone", meter="calls")
    assert (await handle.describe()).history_length == length
    assert await month_end() == ("Month's end: bill usage", None, "2027-09-02T00:00:00Z")
    await story.client.tick(Workflow.parse(handle.id))
    assert await month_end() == ("Month's end: bill usage, 90.10 USD so far", "90.10", "2027-09-03T00:00:00Z")

    for nonsense in [events], [{"events": [*events, {}]}], [None], [], [{"events": []}, {}]:
        with pytest.raises(WorkflowFailureError) as failure:
            await batch(*nonsense)
        assert failure.value.cause.type == ("invalid" if len(nonsense) == 1 else "TypeError")


async def test_no_command_is_lost_when_the_run_continues_as_new(story, temporal):
    await story.subscribe(seats={"meetings": 40})
    handle = temporal.get_workflow_handle("subscription/acme")
    first = temporal.get_workflow_handle(handle.id, run_id=(await handle.describe()).run_id)

    async def assign(number):
        await asyncio.sleep(number / 50)
        seat = {"product": "meetings", "user": f"user-{number}"}
        if number % 2:
            await handle.signal("assign_seat", seat)
        else:
            await story.client.send(AssignSeat(subscription="acme", **seat))

    await story.at("2027-02-01")
    story.clock.jump(instant("2027-02-22"))
    await asyncio.gather(*map(assign, range(40)))
    await story.client.tick(Workflow("subscription", "acme"))

    async def continued():
        return (await first.describe()).status == WorkflowExecutionStatus.CONTINUED_AS_NEW

    await eventually(continued)
    assert outcomes(story)[1:] == [("assign_seat", None)] * 40
    assert (len(story.events("seat.assigned")), len(story.captured)) == (40, 2)


@pytest.mark.parametrize("year", [1904, 2400, 8996])
async def test_a_story_may_be_told_in_any_year(tell, year):
    story = await tell(start=f"{year}-01-31")
    await story.subscribe(method=card(expires=f"{year}-02"))
    await story.at(f"{year}-03-01")
    assert story.saw("gateway.captured") == [f"{year}-01-31", f"{year}-02-29"]
    assert (len(story.mails), len(story.events("notice.card_expiry"))) == (6, 3)
