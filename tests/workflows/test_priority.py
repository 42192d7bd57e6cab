"""A customer never queues behind the batch: paid-up subscriptions sleep at a low priority, and overdue ones do not."""

import asyncio
from datetime import timedelta

from activities.waking import wake
from adapters.settings import Settings
from billing.resources import Resources
from billing.transaction import real_now
from duebook.client import Client
from duebook.commands import Cancel, PaymentUpdated, RefundRenewal, Subscribe
from duebook.priority import BATCH, CUSTOMER
from runtime.clocks import steer_method
from runtime.workers import working
from tests.story import card
from tests.waiting import eventually


async def reaches(handle, status, priority):
    async with asyncio.timeout(60):
        while True:
            info = (await handle.describe()).raw_info
            if info.priority.priority_key == priority and (await handle.query("state"))["status"] == status:
                return info.execution.run_id
            await asyncio.sleep(0.05)


async def test_priority_follows_the_status(temporal, tmp_path):
    client, handle = Client(temporal), temporal.get_workflow_handle("subscription/acme")
    with Resources(Settings(home=tmp_path)) as resources:
        async with working(temporal, resources):
            who = {"subscription": "acme", "account": "acme", "email": "ada@acme.test", "seats": {"meetings": 1}}
            due = real_now() + timedelta(seconds=6)
            await client.send(Subscribe(**who, method=card(token="declined"), paid_until=due))
            first_run = await reaches(handle, "active", BATCH)
            assert await reaches(handle, "grace", CUSTOMER) == first_run
            steer_method(resources, "acme", "visa", "ok")
            await client.send(PaymentUpdated(subscription="acme"))
            assert await reaches(handle, "active", BATCH) == first_run


async def test_a_command_that_is_kept_waiting_moves_ahead_of_the_batch(temporal, tmp_path):
    client, handle = Client(temporal), temporal.get_workflow_handle("subscription/acme")

    async def hurried():
        return (await handle.describe()).raw_info.priority.priority_key == CUSTOMER

    with Resources(Settings(home=tmp_path)) as resources:
        async with working(temporal, resources):
            who = {"subscription": "acme", "account": "acme", "email": "ada@acme.test", "seats": {"meetings": 1}}
            await client.send(Subscribe(**who, paid_until=real_now() + timedelta(days=20)))
            await reaches(handle, "active", BATCH)
        # The crowd must outlast the 5 s after which Temporal schedules a waiting task again, at its new priority.
        crowd = [f"subscription/crowd-{number}" for number in range(1200)]
        await wake(temporal, crowd)
        cancelling = asyncio.create_task(client.send(Cancel(subscription="acme")))
        await eventually(hurried)
        async with working(temporal, resources):
            assert (await cancelling).state.cancel_at
            last = await asyncio.gather(*(temporal.get_workflow_handle(name).describe() for name in crowd[-20:]))
            assert {each.close_time for each in last} == {None}


async def test_the_outcome_that_a_command_waits_for_does_not_queue_with_the_batch(temporal, tmp_path):
    client, handle = Client(temporal), temporal.get_workflow_handle("subscription/acme")
    with Resources(Settings(home=tmp_path)) as resources:
        async with working(temporal, resources):
            who = {"subscription": "acme", "account": "acme", "email": "ada@acme.test", "seats": {"meetings": 1}}
            await client.send(Subscribe(**who, method=card(), paid_until=real_now() + timedelta(seconds=3)))
            await eventually(lambda: list(tmp_path.glob("mail/*-receipt-*")))
            await reaches(handle, "active", BATCH)
            steer_method(resources, "acme", "visa", "pending")
            await client.send(RefundRenewal(subscription="acme"))
    scheduled = [event.activity_task_scheduled_event_attributes for event in (await handle.fetch_history()).events]
    assert [each.priority.priority_key for each in scheduled if each.activity_type.name == "outcome"] == [CUSTOMER]
