"""Renewals that fall behind mail their receipts without a Temporal activity, and still show them in the timeline."""

import asyncio
from datetime import timedelta
from functools import partial

from activities.waking import wake
from adapters.settings import Settings
from billing.commands.execute import execute_command
from billing.payments.charge import BEHIND
from billing.resources import Resources
from billing.transaction import real_now
from models.payloads import CommandInput, Message
from runtime.workers import working
from tests.released.test_releases import replay
from tests.story import card
from tests.waiting import eventually
from worker import WORKFLOWS


async def test_only_a_plain_renewal_is_queued_and_its_history_replays(temporal, tmp_path):
    with Resources(Settings(home=tmp_path)) as resources:
        resources.keep_layout()
        due = real_now() + timedelta(seconds=2)
        for who, token in (("paid", "ok"), ("unpaid", "declined")):
            fields = {"account": who, "email": f"ada@{who}.test", "seats": {"meetings": 1}, "method": card(token=token)}
            message = Message(id=who, name="subscribe", payload=fields | {"paid_until": due.isoformat()})
            execute_command(resources, CommandInput(workflow=f"subscription/{who}", message=message))
        await asyncio.sleep((due + BEHIND - real_now()).total_seconds())

        async def mailed():
            return len([*tmp_path.glob("mail/*-paid-receipt-*.eml"), *tmp_path.glob("mail/*-payment_failed-*")]) == 2

        async def shown(who):
            history = await temporal.get_workflow_handle(f"subscription/{who}").fetch_history()
            return [name for name in ("mail: receipt, queued", "send_notices") if name.encode() in raw(history)]

        async with working(temporal, resources):
            await wake(temporal, ["subscription/paid", "subscription/unpaid"])
            await eventually(mailed)
            await eventually(partial(shown, "paid"))
    assert (await shown("paid"), await shown("unpaid")) == (["mail: receipt, queued"], ["send_notices"])
    assert await replay(WORKFLOWS, [await temporal.get_workflow_handle("subscription/paid").fetch_history()]) == {}


def raw(history):
    return b"".join(event.SerializeToString() for event in history.events)
