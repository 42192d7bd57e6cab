import asyncio
import gc
import json
import sqlite3
from contextlib import closing
from datetime import timedelta

import pytest
from temporalio import workflow
from temporalio.api.taskqueue.v1 import TaskQueue
from temporalio.api.workflowservice.v1 import PollWorkflowTaskQueueRequest
from temporalio.exceptions import ApplicationError
from temporalio.worker import Worker

import duebook
from duebook import Cancel, Client, Code, Method, Refused, SetSeats, Status, Subscribe, SyncClient, Unavailable
from duebook.addresses import TASK_QUEUE, Workflow
from duebook.commands import COMMANDS
from duebook.usage_batches import in_batches
from runtime.processes import free_port
from tests.billing.metered import metered


def test_every_command_is_exported():
    assert {getattr(duebook, name) for name in duebook.__all__} >= set(COMMANDS.values())
    assert not hasattr(duebook, "Subscrib")


async def test_threads_share_a_sync_client(story, temporal, temporal_server):
    visa = Method(id="visa", token="ok")
    buy = Subscribe(
        subscription="acme", account="acme", email="a@acme.test", seats={"meetings": 3}, method=visa, key="k"
    )
    with SyncClient(temporal_server.address, namespace=temporal.namespace) as billing:
        answers = await asyncio.gather(*(asyncio.to_thread(billing.send, buy) for _ in range(3)))
        assert [answer.invoice for answer in answers] == ["INV-000001"] * 3
        await asyncio.to_thread(billing.signal, SetSeats(subscription="acme", seats={"meetings": 4}))
        await story.client.tick(Workflow("subscription", "acme"))
        state = await asyncio.to_thread(billing.state, "acme")
        assert (state.status, state.seats) == (Status.ACTIVE, {"meetings": 4})
        assert (await asyncio.to_thread(billing.forecast, "acme"))[1].amount == "60.00"
        for call in lambda: billing.send(Cancel(subscription="nobody")), lambda: billing.state("nobody"):
            with pytest.raises(Refused) as refusal:
                await asyncio.to_thread(call)
            assert refusal.value.code is Code.NOT_FOUND
    with pytest.raises(Unavailable, match="closed"):
        billing.state("acme")
    assert story.captured == [("2027-01-01", "visa", "36.00")]


async def test_any_number_of_events_go_in_batches_and_are_refused_by_their_place(tell, temporal, temporal_server):
    story = await metered(tell, "flat")
    events = [{"subscription": "acme", "id": f"e{number}", "meter": "calls"} for number in range(1200)]
    events[3], events[1100] = {"id": "e3"}, events[1100] | {"subscription": "nobody"}

    def from_a_cursor():
        with (
            closing(sqlite3.connect("")) as db,
            SyncClient(temporal_server.address, namespace=temporal.namespace) as billing,
        ):
            return billing.record_usage(events[db.execute("SELECT ?", [n]).fetchone()[0]] for n in range(1200))

    first, again = await asyncio.to_thread(from_a_cursor), await story.client.record_usage(iter(events))
    assert [(each.accepted, each.repeated) for each in (first, again)] == [(1198, 0), (0, 1198)]
    assert [(each.index, each.code) for each in first.refused] == [(3, "invalid"), (1100, "not_found")]
    assert again.refused == first.refused
    assert (await temporal.count_workflows("WorkflowType = 'Record'")).count == 0
    assert await story.client.record_usage([]) == duebook.UsageAnswer()


def test_a_batch_of_the_longest_events_stays_under_temporals_limit():
    longest = duebook.RecordUsage(subscription="s" * 128, meter="m" * 128, id="😀" * 255, value="😀" * 255)
    batches = [batch.events for batch in in_batches([longest] * 1000)]
    assert sum(map(len, batches)) == 1000
    assert max(len(json.dumps({"events": events})) for events in batches) < 256 * 1024


async def test_patience_outlasts_a_worker_that_is_too_busy_to_answer_but_not_one_that_is_gone(temporal):
    request = PollWorkflowTaskQueueRequest(
        namespace=temporal.namespace, task_queue=TaskQueue(name=TASK_QUEUE), identity="busy"
    )
    client = Client(temporal, timeout=timedelta(hours=1), patience=timedelta(seconds=2))
    sending, polls = asyncio.create_task(client.send(Cancel(subscription="acme"))), []
    for _ in range(25):  # Longer than twice the patience, it asks for work and finishes none.
        polls.append(asyncio.create_task(temporal.workflow_service.poll_workflow_task_queue(request)))
        await asyncio.sleep(0.2)
    waited_on = not sending.done()
    for poll in polls:
        poll.cancel()
    assert waited_on
    with pytest.raises(Unavailable, match="safe to repeat"):
        await asyncio.wait_for(sending, 60)


async def test_a_command_that_is_given_up_leaves_no_error_in_the_log(temporal, caplog):
    with pytest.raises(Unavailable, match="safe to repeat"):
        await Client(temporal, timeout=timedelta(seconds=0.3)).send(Cancel(subscription="acme"))
    await asyncio.sleep(0.05)
    gc.collect()
    assert [record.message for record in caplog.records if record.name == "asyncio"] == []


def test_a_temporal_that_is_not_there_is_named():
    address = f"127.0.0.1:{free_port()}"
    with pytest.raises(Unavailable, match=address):
        SyncClient(address)


@workflow.defn(name="Subscription", sandboxed=False)
class LaterRelease:
    @workflow.run
    async def run(self) -> None:
        await workflow.wait_condition(lambda: False)

    @workflow.update
    def cancel(self, _: dict) -> None:
        raise ApplicationError("The contract runs until June.", type="minimum_term", non_retryable=True)


async def test_a_refusal_with_a_code_from_a_later_release_is_a_refusal(temporal):
    async with Worker(temporal, task_queue=TASK_QUEUE, workflows=[LaterRelease]):
        with pytest.raises(Refused, match="until June") as refusal:
            await Client(temporal).send(Cancel(subscription="acme"))
    assert refusal.value.code == "minimum_term"
