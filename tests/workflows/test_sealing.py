"""What Temporal holds once there are payload keys, and what becomes of a command that the worker cannot open."""

import json
import os
import re
from base64 import b64decode
from hashlib import sha256

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from temporalio.api.common.v1 import Payload
from temporalio.client import WorkflowFailureError
from temporalio.common import RawValue

from duebook import BadInput, Client, Refused, commands
from duebook.addresses import Workflow
from duebook.keyring import Keyring
from duebook.sealing import CannotOpen, open_payload, seal_payload
from tests.billing.metered import METERED
from tests.released.test_releases import replay
from tests.runtime.processes import ROOT
from tests.story import card
from tests.waiting import eventually
from tests.workflows.test_web_ui import attributes, details, timeline
from worker import WORKFLOWS

NEW, OLD, OTHER = "1f" * 32, "2e" * 32, "3d" * 32
OTHER_ID = sha256(bytes.fromhex(OTHER)).hexdigest()[:8]
PLANTED = b"lovelace"
ADA = {
    "email": "ada@lovelace.test",
    "name": "lovelace engines",
    "address": {"street": "1 lovelace road", "city": "lovelace", "country": "GB"},
    "method": card(label="lovelace 4242", customer="cus_lovelace"),
}
SMS = {"account": "acme", "characters": 9, "user": "lovelace", "recipient": "lovelace"}


async def all_histories(temporal):
    """A search lags behind, so this waits until it has each kind of run."""

    async def listed():
        runs = [run async for run in temporal.list_workflows()]
        kinds = [run.workflow_type for run in runs]
        return kinds.count("Record") == kinds.count("Subscription") == 2 and {"Usage", "Account"} <= set(kinds) and runs

    runs = await eventually(listed)
    return [await temporal.get_workflow_handle(run.id, run_id=run.run_id).fetch_history() for run in runs]


async def test_nothing_personal_is_in_a_history_and_its_story_needs_no_key(tell, temporal):
    story = await tell({"meters": METERED["meters"]}, payload_keys=NEW)
    client, handle = story.client, temporal.get_workflow_handle("subscription/acme")
    await story.subscribe(**ADA, metadata={"owner": "lovelace"})
    await story.do("assign_seat", product="meetings", user="lovelace", actor="lovelace", reason="lovelace asked")
    await client.signal(commands.SetContact(account="acme", email="bo@lovelace.test", by="ada@lovelace.test"))
    await client.send(commands.RecordSms(id="m1", **SMS))
    await client.signal(commands.RecordSms(id="m2", **SMS))
    events = [{"subscription": "acme", "id": "lovelace", "meter": "calls"}]
    assert (await client.record_usage(events)).accepted == 1
    for code, name, fields in (
        ("invalid", "set_contact", {"email": "lovelace"}),
        ("invalid", "update_account", {"address": {"country": "lovelace"}}),
        ("invalid", "update_account", {"address": {"country": "DE"}, "tax_id": "lovelace"}),
        ("not_found", "remove_contact", {"email": "cy@lovelace.test"}),
        ("not_admin", "cancel", {"by": "cy@lovelace.test"}),
        ("stale", "cancel", {"expect": {"contact:cy@lovelace.test": "lovelace"}}),
    ):
        assert await story.refused(name, **fields) == code
    await story.at("2027-02-01")
    story.steer("declined")
    await story.at("2027-03-01")

    assert "✗ visa declined: insufficient_funds" in await timeline(handle)
    assert "**Grace**, with full access" in await details(handle)
    assert (await attributes(handle))["Status"] == (await handle.query("state"))["status"] == "grace"
    histories = await all_histories(temporal)
    held = b"".join(event.SerializeToString() for history in histories for event in history.events)
    held += repr([await details(handle), await handle.query("state"), await handle.query("forecast")]).encode()
    assert (PLANTED in held.lower(), b"36.00" in held) == (False, True)
    for keys in NEW, OTHER, "":
        assert await replay(WORKFLOWS, histories, keys) == {}


def sealed_by_hand(fields, key):
    """As docs/temporal.md describes it, with nothing of ours."""
    inner, nonce = Payload(metadata={"encoding": b"json/plain"}, data=json.dumps(fields).encode()), os.urandom(12)
    data = nonce + AESGCM(bytes.fromhex(key)).encrypt(nonce, inner.SerializeToString(), None)
    return RawValue(Payload(metadata={"encoding": b"binary/encrypted"}, data=data))


async def test_plain_commands_and_those_of_each_key_are_taken_and_others_are_refused_aloud(tell, temporal, monkeypatch):
    story = await tell(payload_keys=f"{NEW}, {OLD}")
    await story.subscribe()
    handle = temporal.get_workflow_handle("subscription/acme")
    for seats, seal in enumerate((lambda plain: plain, lambda plain: sealed_by_hand(plain, OLD)), 4):
        answer = await handle.execute_update("set_seats", seal({"seats": {"meetings": seats}}))
        assert answer["state"]["seats"] == {"meetings": seats}

    monkeypatch.setenv("DUEBOOK_PAYLOAD_KEYS", f"{OTHER},{NEW}")
    stranger, why = Client(temporal), f"sealed with the key {OTHER_ID}, which is not in the worker's DUEBOOK_PAYLOAD"
    for command in commands.Cancel(subscription="acme"), commands.RecordSms(id="m1", **SMS):
        with pytest.raises(Refused, match=why):
            await stranger.send(command)
    with pytest.raises(Refused, match=why):
        await stranger.record_usage([{"subscription": "acme", "id": "e1", "meter": "calls"}])
    with pytest.raises(WorkflowFailureError) as failed:
        await temporal.execute_workflow(
            "Subscription", sealed_by_hand({}, OTHER), id="subscription/new", task_queue="duebook"
        )
    assert (failed.value.cause.type, story.events("attention.needed")) == ("invalid", [])

    await stranger.signal(commands.Cancel(subscription="acme"))
    await story.client.tick(Workflow("subscription", "acme"))
    assert story.saw("attention.needed", "reason") == [("2027-01-01", "command_not_opened")]
    assert [event["command"] for event in story.events("command.refused")] == [
        "cancel",
        "record",
        "subscribe",
        "cancel",
    ]
    await story.at("2027-02-01")
    assert story.captured[-1] == ("2027-02-01", "visa", "84.00")  # Five seats, and January's two new ones.


def test_the_manuals_example_opens():
    page = (ROOT / "docs/temporal.md").read_text(encoding="utf-8")
    key, example = re.search(r"the key `([0-9a-f]{64})`.*?```json\n(.*?)```", page, re.DOTALL).groups()
    given, keyring = json.loads(example), Keyring(key)
    metadata = {name: b64decode(value) for name, value in given["metadata"].items()}
    opened = open_payload(Payload(metadata=metadata, data=b64decode(given["data"])), keyring)
    assert json.loads(opened.data) == {"email": "ada@acme.test"}
    assert dict(seal_payload(opened, keyring).metadata) == metadata


def test_a_payload_that_was_changed_or_cut_does_not_open():
    keyring, plain = Keyring(NEW), Payload(metadata={"encoding": b"json/plain"}, data=b"{}")
    sealed = seal_payload(plain, keyring)
    assert open_payload(sealed, keyring) == plain and seal_payload(plain, keyring).data != sealed.data
    whole = sealed.data
    for place in range(len(whole)):
        for data in whole[:place], whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]:
            with pytest.raises(CannotOpen, match="damaged"):
                open_payload(Payload(metadata=sealed.metadata, data=data), keyring)
    with pytest.raises(CannotOpen, match="not a Temporal Payload"):
        open_payload(Payload(metadata=sealed.metadata, data=keyring.seal(b'{"email": 1}')), keyring)


@pytest.mark.parametrize(("keys", "place"), [(NEW[1:], 1), (f"{NEW},{OLD}0", 2), ("g" * 64, 1), (",", 1), (" ", 1)])
def test_a_wrong_key_is_named_by_its_place_and_never_shown(keys, place):
    with pytest.raises(BadInput, match=f"^DUEBOOK_PAYLOAD_KEYS: key {place} is not 64 hex digits") as error:
        Client(None, payload_keys=keys)
    assert NEW[:8] not in str(error.value) and NEW[1:9] not in str(error.value)
