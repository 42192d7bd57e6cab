"""A customer never queues behind the batch: paid-up subscriptions sleep at a low priority, and overdue ones do not."""

import asyncio
from datetime import timedelta

from activities.books.transaction import real_now
from activities.settings import Settings
from activities.world import World
from duebook.client import Client
from duebook.commands import PaymentUpdated, Subscribe
from duebook.priority import BATCH, CUSTOMER
from runtime.clocks import steer_method
from runtime.workers import working
from tests.story import card


async def reaches(handle, status, priority):
    async with asyncio.timeout(60):
        while True:
            info = (await handle.describe()).raw_info
            if info.priority.priority_key == priority and (await handle.query("state"))["status"] == status:
                return info.execution.run_id
            await asyncio.sleep(0.05)


async def test_priority_follows_the_status(temporal, tmp_path):
    client, handle = Client(temporal), temporal.get_workflow_handle("subscription/acme")
    with World(Settings(home=tmp_path)) as world:
        async with working(temporal, world):
            who = {"subscription": "acme", "account": "acme", "email": "ada@acme.test", "seats": {"meetings": 1}}
            due = real_now() + timedelta(seconds=6)
            await client.send(Subscribe(**who, method=card(token="declined"), paid_until=due))
            first_run = await reaches(handle, "active", BATCH)
            assert await reaches(handle, "grace", CUSTOMER) == first_run
            steer_method(world, "acme", "visa", "ok")
            await client.send(PaymentUpdated(subscription="acme"))
            assert await reaches(handle, "active", BATCH) == first_run
