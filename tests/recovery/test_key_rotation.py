"""Sealed commands are recovered from a history, also after the key of earlier ones has been retired."""

from duebook import Client, commands
from duebook.addresses import Workflow
from runtime.workers import working
from tests.story import card

NEW, OLD = "1f" * 32, "2e" * 32


async def test_a_terminated_run_loses_no_sealed_command_and_doubts_none_that_it_carried_out(open_harness, temporal):
    before = open_harness(DUEBOOK_PAYLOAD_KEYS=OLD)
    before.time.at = None
    buyer = {"account": "acme", "email": "ada@acme.test", "seats": {"meetings": 3}, "method": card()}
    async with working(temporal, before.resources):
        await Client(temporal).signal(commands.Subscribe(subscription="acme", **buyer))
        await Client(temporal).send(commands.AssignSeat(subscription="acme", product="meetings", user="uma"))
    after = open_harness(DUEBOOK_PAYLOAD_KEYS=NEW)
    await Client(temporal).signal(commands.Cancel(subscription="acme"))
    await temporal.get_workflow_handle("subscription/acme").terminate()
    async with working(temporal, after.resources):
        await Client(temporal).tick(Workflow("subscription", "acme"))
    assert [(each["type"], each["command"]) for each in after.events("command.*")] == [
        ("command.accepted", name) for name in ("subscribe", "assign_seat", "cancel")
    ]
    assert [each["commands"] for each in after.events("workflow.interrupted")] == [1]
    assert (after.moved(), after.events("attention.needed")) == (["36.00"], [])
