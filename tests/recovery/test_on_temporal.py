"""Lost Temporal data, restored books and the Schedule, with real workers."""

import asyncio
import base64
import json
import logging
from datetime import UTC, datetime, timedelta
from functools import partial
from uuid import uuid4

import pytest
from google.protobuf.json_format import MessageToDict
from sqlmodel import col, select
from temporalio.api.workflowservice.v1 import RegisterNamespaceRequest
from temporalio.client import Client as Temporal
from temporalio.service import RPCError, RPCStatusCode

from adapters.logs import configure_logging
from backoffice.reconcile.adopt import adopt
from cli.app import main
from duebook import commands
from duebook.client import Client
from duebook.errors import Code, Refused
from duebook.fields import rfc3339
from models.outbox import Notice
from models.timing import Hold
from runtime.clocks import steer_method
from runtime.recover import recover
from runtime.schedule import SCHEDULE, ensure_schedule
from runtime.workers import working
from tests import waiting
from tests.story import card

eventually = partial(waiting.eventually, seconds=120)

DAY = timedelta(days=1)
RELEASE = commands.Release(all=True, reason="Caught up")


def due_now(harness, **tokens):
    """Subscriptions that were taken over yesterday, and whose billing date has just come. Time then runs."""
    now = datetime.now(UTC)
    harness.time.at = now - DAY
    for who, token in tokens.items():
        harness.subscribe(who, token, paid_until=rfc3339(now - timedelta(seconds=1)))
    harness.time.at = None


def all_mail_is_out(harness):
    return not harness.rows(select(Notice).where(col(Notice.try_at).is_not(None)))


def behind(harness):
    return bool(harness.rows(select(Hold).where(Hold.restored)))


async def emptied(temporal):
    """A Temporal that knows nothing."""
    fresh = Temporal(**{**temporal.config(), "namespace": f"test-{uuid4().hex[:12]}"})
    request = RegisterNamespaceRequest(namespace=fresh.namespace)
    request.workflow_execution_retention_period.FromTimedelta(DAY)
    await fresh.workflow_service.register_namespace(request)
    return fresh


async def two_more_sweeps(temporal):
    """The second begins only when the first, which saw all that came before this call, has handed on its result."""
    schedule, started = temporal.get_schedule_handle(SCHEDULE), datetime.now(UTC)

    async def sweeps():
        try:
            return sum(each.started_at > started for each in (await schedule.describe()).info.recent_actions)
        except RPCError as error:  # A worker bills before it has made the Schedule.
            if error.status != RPCStatusCode.NOT_FOUND:
                raise
            return 0

    async with asyncio.timeout(120):
        while await sweeps() < 2:
            await asyncio.sleep(0.2)


async def test_recover_takes_up_billing_and_dunning_after_temporal_lost_its_data(
    open_harness, temporal, monkeypatch, capsys
):
    harness = open_harness(DUEBOOK_SWEEP_SECONDS=3600)
    due_now(harness, paid="ok", unsure="lost_reply", broke="declined")
    async with working(temporal, harness.resources):
        await recover(temporal, harness.resources)
        await eventually(lambda: len(harness.events("payment.*")) == 3 and all_mail_is_out(harness))

    fresh = await emptied(temporal)
    monkeypatch.setenv("TEMPORAL_ADDRESS", fresh.service_client.config.target_host)
    monkeypatch.setenv("TEMPORAL_NAMESPACE", fresh.namespace)
    harness.time.ahead = 8 * DAY
    harness.tamper("DELETE FROM wakeups WHERE workflow = 'subscription/unsure'")
    capsys.readouterr()
    assert await asyncio.to_thread(main, ["recover"]) == 0
    assert capsys.readouterr().out == "Started or woke 3 workflows, and the Schedule.\n"
    assert (await fresh.get_schedule_handle(SCHEDULE).describe()).schedule.spec.intervals[0].every.seconds == 3600
    async with working(fresh, harness.resources):
        await recover(fresh, harness.resources)
        await eventually(lambda: len(harness.events("notice.*")) == 4)
        for who in ("paid", "unsure", "broke"):
            assert (await Client(fresh).forecast(who))[0].at > harness.time.now()
    assert [harness.moved(who) for who in ("paid", "unsure", "broke")] == [["36.00"], ["36.00"], []]
    assert [harness.notices(who) for who in ("paid", "unsure")] == [["receipt"], ["receipt"]]
    assert harness.notices("broke") == ["payment_failed", "suspended"]
    assert harness.differences() == []


async def test_a_restore_amid_billing_and_dunning_holds_until_it_is_adopted(open_harness, temporal):
    harness, client = open_harness("postgres", DUEBOOK_SWEEP_SECONDS=3600), Client(temporal)
    due_now(harness, paid="ok", late="declined", broke="declined")
    backup = harness.backup()
    async with working(temporal, harness.resources):
        await recover(temporal, harness.resources)
        await eventually(lambda: len(harness.events("notice.*")) == 3)
        steer_method(harness.resources, "late", "visa", "ok")
        await client.send(commands.PaymentUpdated(subscription="late"))
        await eventually(lambda: all_mail_is_out(harness))
        numbers = {who: harness.invoices(who)[0][0] for who in ("paid", "late")}

        await asyncio.to_thread(harness.restore, backup)
        await client.send(commands.PaymentUpdated(subscription="broke"))
        assert behind(harness)
        with pytest.raises(Refused) as refusal:
            await client.send(RELEASE)
        assert refusal.value.code == Code.ON_HOLD

        harness.time.ahead = timedelta(minutes=2)
        assert (await asyncio.to_thread(adopt, harness.resources)).charges == 2
        await recover(temporal, harness.resources)
        await client.send(RELEASE)
        await eventually(lambda: harness.statuses("broke") == ["active", "grace"])
    for who, number in numbers.items():
        assert (harness.moved(who), harness.invoices(who)) == (["36.00"], [(number, "36.00", "paid")])
    assert harness.invoices("broke") == [("INV-002001", "36.00", "open")]
    assert harness.differences() == []


async def test_recover_holds_billing_when_the_books_were_restored_too(harness, temporal):
    due_now(harness, acme="ok")
    backup = harness.backup()
    harness.until(harness.time.now())
    harness.restore(backup)
    assert (await recover(temporal, harness.resources)).behind
    harness.until(harness.time.now() + DAY)
    assert harness.moved() == ["36.00"]


async def test_the_schedule_wakes_sends_and_notices_a_restore_that_no_workflow_knows_of(open_harness, temporal):
    harness = open_harness(DUEBOOK_SWEEP_SECONDS=1)
    harness.time.at = datetime.now(UTC)
    harness.do("open_account", "shop", email="ada@shop.test", method=card())
    harness.do("buy_credits", "shop", credits=100)
    due_now(harness, acme="ok")
    await ensure_schedule(temporal, harness.resources)
    async with working(temporal, harness.resources):
        await eventually(lambda: len(harness.events("notice.receipt")) == 2)
        backup = harness.backup()
        await Client(temporal).send(commands.BuyCredits(account="shop", credits=200))
        await temporal.get_workflow_handle("account/shop").result()
        await two_more_sweeps(temporal)
        assert not behind(harness)
        harness.restore(backup)
        await eventually(lambda: behind(harness))


@pytest.mark.parametrize(
    ("damage", "repair"),
    [
        (
            "INSERT INTO claims SELECT 'renewal/odd/' || strftime('%Y-%m-%dT%H:%M:%SZ', next_at), 'att_0' "
            "FROM wakeups WHERE workflow = 'subscription/odd'",
            "DELETE FROM claims WHERE attempt = 'att_0'",
        ),
        (
            "UPDATE subscriptions SET purchase = 'rnd_0' WHERE id = 'odd'",
            "UPDATE subscriptions SET purchase = NULL WHERE id = 'odd'",
        ),
    ],
    ids=["in a step", "on loading"],
)
async def test_a_broken_invariant_holds_only_that_subscription(harness, temporal, damage, repair):
    due_now(harness, sound="ok", odd="ok")
    harness.tamper(damage)
    async with working(temporal, harness.resources):
        await recover(temporal, harness.resources)
        await eventually(lambda: harness.events("attention.needed", "odd") and harness.moved("sound"))
        async with asyncio.timeout(120):
            while not (stopped := [run.id async for run in temporal.list_workflows("BillingAttention = 'broken'")]):
                await asyncio.sleep(0.2)
        assert (stopped, harness.moved("odd")) == (["subscription/odd"], [])
        harness.tamper(repair)
        await Client(temporal).send(commands.Release(account="odd", reason="Mended"))
        await eventually(lambda: harness.moved("odd") == ["36.00"])


def texts(value, key=""):
    """Every string in a history but the commands as they were sent, with payloads decoded."""
    if isinstance(value, dict):
        for name, inner in value.items():
            if name != "acceptedRequest":
                yield from texts(inner, name)
    elif isinstance(value, list):
        for inner in value:
            yield from texts(inner)
    elif isinstance(value, str):
        yield base64.b64decode(value).decode(errors="replace") if key == "data" else value


@pytest.fixture
def debug_log(capfd):
    root = logging.getLogger()
    before = root.level, root.handlers[:]
    configure_logging("debug")
    yield capfd
    root.level, root.handlers[:] = before


async def test_no_secret_or_personal_detail_reaches_a_log_or_a_history(live, stripe, paypal, temporal, debug_log):
    live.time.at, client = None, Client(temporal)
    (token, customer), (agreement, payer) = stripe.card("declined"), paypal.agreement()
    visa = card(token=token, customer=customer, gateway="stripe", label="Visa ending 4242", expires="2031-06")
    wallet = card("wallet", agreement, customer=payer, gateway="paypal", kind="paypal")
    buyer = {"email": "ada.lovelace@acme.test", "name": "Lovelace Engines", "seats": {"meetings": 3}}
    private = [token, customer, agreement, payer, "ending 4242", "ovelace", stripe.api_key, paypal.client_secret]
    async with working(temporal, live.resources):
        with pytest.raises(Refused):
            await client.send(commands.Subscribe(subscription="acme", account="acme", method=visa, **buyer))
        await client.send(commands.Subscribe(subscription="acme", account="acme", method=wallet, **buyer))
        await client.send(commands.AddMethod(account="acme", method=visa))
        stripe.api_key = "sk_test_rolled"
        with pytest.raises(Refused):
            await client.send(commands.BuyCredits(account="acme", credits=100, method="visa"))
        # The driver's message for this failure quotes the name.
        with live.resources.db.write() as session:
            session.connection().exec_driver_sql(
                "CREATE TRIGGER fail BEFORE UPDATE OF name ON accounts BEGIN SELECT RAISE(ABORT, 'Lovelace'); END"
            )
        with pytest.raises(Refused):
            await client.send(commands.UpdateAccount(account="acme", name="Lovelace and Babbage"))
        await eventually(lambda: all_mail_is_out(live))
    histories = [
        MessageToDict(event)
        async for run in temporal.list_workflows()
        for event in (await temporal.get_workflow_handle(run.id, run_id=run.run_id).fetch_history()).events
    ]
    history, log = json.dumps(list(texts(histories))), debug_log.readouterr().err
    assert "36.00" in history
    assert "IntegrityError" in log
    assert [detail for detail in private if detail in history or detail in log] == []
