"""Deleting an erased account's runs, with a real server and workers."""

import asyncio
from contextlib import suppress
from datetime import timedelta
from functools import partial

import pytest
from temporalio.client import WorkflowExecutionStatus as Status
from temporalio.service import RPCError, RPCStatusCode

from adapters.settings import Settings
from backoffice.explain.story import explain
from duebook import commands
from duebook.client import Client
from duebook.errors import Refused
from duebook.fields import Method
from runtime.temporal_server import TemporalServer
from runtime.workers import working
from tests.erasure.traces import in_sqlite, traces
from tests.waiting import eventually

USERS = '[meters.users]\nname = "Users"\ncount = "unique"\n'
ERASE = commands.EraseAccount(account="acme", reason="Ticket 7")


@pytest.fixture(scope="module")
def temporal_server():
    """Temporal deletes a run only after its queues have noted the close, which by default takes up to a minute."""
    quick = {f"history.{queue}ProcessorEnsureCloseBeforeDelete": False for queue in ("transfer", "visibility")}
    with TemporalServer(Settings(), dynamic_config=quick) as server:
        yield server


@pytest.fixture
def books(open_harness):
    harness = open_harness(config=USERS, DUEBOOK_SWEEP_SECONDS=1)
    harness.time.at = None
    return harness


def purchase(name, token="ok", **more):
    fields = {"subscription": name, "account": name, "email": f"zqzq{name}@x.test", "seats": {"meetings": 1}}
    return commands.Subscribe(**fields | more, method=Method(id="visa", token=token))


async def in_histories(temporal):
    found = set()
    async for run in temporal.list_workflows("WorkflowType != 'Sweep'"):
        with suppress(RPCError):
            history = await temporal.get_workflow_handle(run.id, run_id=run.run_id).fetch_history()
            found |= traces(" ".join(event.SerializeToString().decode("latin-1") for event in history.events))
    return found


async def only_left(temporal, words):
    async def are_left():
        return await in_histories(temporal) == words

    await eventually(are_left)


async def test_every_run_with_its_commands_is_deleted_even_while_its_workflow_goes_on(books, temporal):
    client = Client(temporal)
    async with working(temporal, books.resources):
        for name in ("acme", "other"):
            await client.send(purchase(name))
            await client.send(commands.RecordSms(account=name, id="m", characters=1, recipient=f"zqzqto{name}"))
            await client.record_usage([{"subscription": name, "id": "e", "meter": "users", "value": f"zqzqby{name}"}])
        with pytest.raises(Refused):
            await client.send(purchase("acme", subscription="never", seats={"unsold": 1}, reason="zqzqrefused"))
        await client.send(commands.Hold(account="acme", reason="zqzqhold"))
        await client.send(commands.DeleteAccount(account="acme"))
        assert await in_histories(temporal) >= traces("zqzqacme zqzqtoacme zqzqbyacme zqzqrefused zqzqhold")

        await client.send(ERASE)
        await eventually(lambda: books.events("erasure.finished"))
        await only_left(temporal, traces("zqzqother zqzqtoother zqzqbyother"))
        assert (await temporal.get_workflow_handle("account/acme").describe()).status is Status.RUNNING
        assert not {word for word in in_sqlite(books.resources) if "other" not in word}
        assert (await client.send(commands.Refund(account="acme", invoice="INV-000001"))).outcome == "done"
    assert (books.moved(), books.events("attention.needed")) == (["12.00", "-12.00"], [])


async def test_sealed_records_are_deleted_too(open_harness, temporal):
    books = open_harness(config=USERS, DUEBOOK_PAYLOAD_KEYS="1f" * 32)
    books.time.at, client = None, Client(temporal)

    async def are_listed(count):
        return (await temporal.count_workflows("WorkflowType IN ('Record', 'Usage')")).count == count

    async with working(temporal, books.resources):
        await client.send(purchase("acme"))
        await client.send(commands.RecordSms(account="acme", id="m", characters=1))
        await client.record_usage([{"subscription": "acme", "id": "e", "meter": "users", "value": "uma"}])
        await eventually(partial(are_listed, 2))
        await client.send(commands.DeleteAccount(account="acme"))
        await client.send(ERASE)
        await eventually(partial(are_listed, 0))


async def test_an_erasure_that_is_cut_off_or_forbidden_is_taken_up_again(books, temporal, monkeypatch):
    client, service, asked = Client(temporal), type(temporal.workflow_service), []
    cut_off = asyncio.Event()

    async def forbidden(*arguments, **_):
        asked.append(arguments)
        await cut_off.wait()
        raise RPCError("Request unauthorized.", RPCStatusCode.PERMISSION_DENIED, b"")

    monkeypatch.setattr("billing.accounts.erasure.PRESUMED_LOST_AFTER", timedelta(seconds=-5))
    async with working(temporal, books.resources):
        await client.send(purchase("acme"))
        await client.send(commands.DeleteAccount(account="acme"))
        with monkeypatch.context() as cloud:
            cloud.setattr(service, "delete_workflow_execution", forbidden)
            await client.send(ERASE)
            await eventually(lambda: asked)
            cloud.setattr("workflows.erasure.PAUSES", (0, 1))
            await temporal.get_workflow_handle("erasure/acme").terminate()
            cut_off.set()
            await eventually(lambda: books.events("attention.needed"))
        (problem,) = explain(books.resources, "acme").attention
        assert "`erase_account` takes it up again" in problem
        assert (
            await temporal.count_workflows("WorkflowId = 'erasure/acme' AND ExecutionStatus = 'Terminated'")
        ).count == 1
        assert "zqzqacme" in await in_histories(temporal)

        await client.send(ERASE)
        await eventually(lambda: books.events("erasure.finished"))
        await only_left(temporal, set())
    assert explain(books.resources, "acme").attention == []


async def test_a_terminated_run_is_not_deleted_before_its_commands_are_recovered(books, temporal):
    client = Client(temporal)
    books.subscribe()
    books.do("delete_account")
    await client.signal(commands.Refund(account="acme", invoice="INV-000001", reason="zqzqwhy"))
    await temporal.get_workflow_handle("account/acme").terminate()
    await client.signal(ERASE)
    async with working(temporal, books.resources):
        await eventually(lambda: books.events("erasure.finished"))
        await only_left(temporal, set())
    assert (books.moved(), books.events("attention.needed")) == (["36.00", "-36.00"], [])
