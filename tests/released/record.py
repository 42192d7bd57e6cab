"""Record a release's books and histories in every state: `python -m tests.released.record VERSION`.

What is recorded is never edited or recorded again. Every later release must open it and replay it.
"""

import asyncio
import gzip
import json
import sqlite3
import sys
from contextlib import closing, suppress
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

from sqlmodel import select
from temporalio.client import Client as Temporal

from adapters.policy_file import load_policy
from adapters.settings import Settings
from backoffice.keys import create_key
from backoffice.reports import read_account, read_subscription
from billing.resources import Resources
from billing.transaction import real_now
from duebook.addresses import TASK_QUEUE, Workflow
from duebook.client import Client
from duebook.errors import Refused
from duebook.fields import rfc3339
from models.accounts import Account
from models.subscriptions import Subscription
from runtime.clocks import TestClock, create_clock, steer_method
from runtime.scenario import with_targets
from runtime.temporal_server import TemporalServer
from runtime.workers import working
from tests.story import card, instant

CLOCK = "released"
POLICY = {
    "tax": {"rates": [{"country": "DE", "rate": "19%"}]},
    "autopay": {"consolidate": {"enabled": True}},
    "meters": {"calls": {"name": "Calls"}},
    "plans": {"metered": {"name": "Metered", "monthly": {"USD": "90.00"}, "usage": {"calls": {"USD": "0.01"}}}},
}
BRISK = {"retry_after": ["1s"], "suspend_after": "3s", "permanent_after": "6s", "final_warning_before": "2s"}


def states(resources):
    with resources.db.read() as session:
        accounts, subscriptions = session.exec(select(Account.id)).all(), session.exec(select(Subscription.id)).all()
    found = {f"account/{name}": read_account(resources, name) for name in accounts}
    found |= {f"subscription/{name}": read_subscription(resources, name) for name in subscriptions}
    return {name: state.model_dump(mode="json") for name, state in sorted(found.items())}


class Recorder:
    def __init__(self, resources, temporal):
        self.resources, self.temporal, self.client = resources, temporal, Client(temporal)
        self.clock = TestClock(resources, self.client, CLOCK)

    async def do(self, who, command, **fields):
        fields = with_targets(command, fields, who)
        answer = await self.client.deliver(Workflow.named_in(command, fields), command, fields)
        await self.clock.settle()
        return answer

    async def subscribe(self, who, token="ok", **fields):
        fields = {"email": f"billing@{who}.test", "seats": {"meetings": 3}, "method": card(token=token), **fields}
        return await self.do(who, "subscribe", **fields)

    async def on_a_test_clock(self):
        for who in ("paid", "paused", "cancelled", "grace", "undecided", "held", "refunded"):
            await self.subscribe(who, clock=CLOCK, name="Łódź GmbH", address={"country": "DE"})
        await self.subscribe("annual", clock=CLOCK, cycle="annual", method=card(expires="2027-02"))
        await self.subscribe("continued", clock=CLOCK, paid_until="2027-01-11T00:00:00Z")
        await self.subscribe("converted", clock=CLOCK, trial_until="2027-01-19T00:00:00Z")
        await self.subscribe("trying", clock=CLOCK, trial_until="2027-03-01T00:00:00Z")
        await self.do("converted", "set_discount", percent="20%", periods=3, reason="Early")
        await self.subscribe("metered", clock=CLOCK, plan="metered", cycle="annual")
        await self.do("metered", "record_usage", id="billed", meter="calls", quantity=700)
        await self.client.record_usage([{"id": "batched", "subscription": "metered", "meter": "calls"}])
        await self.subscribe("invoiced", clock=CLOCK, net_days=14, po_number="PO-7")
        await self.corrections()
        await self.clock.advance(instant("2027-01-20"))
        for who in ("paid", "paused", "annual"):
            await self.do(who, "set_seats", seats={"meetings": 5, "live": 1}, key="more")
        await self.do("paid", "assign_seat", product="live", user="ada")
        await self.do("paid", "set_price", product="live", price="15.00", reason="Loyal")
        await self.do("paused", "set_seats", seats={"meetings": 0, "live": 0})
        await self.do("cancelled", "cancel")
        await self.do("held", "hold", reason="A dispute")
        steer_method(self.resources, "grace", "visa", "declined")
        steer_method(self.resources, "undecided", "visa", "pending")
        await self.accounts()
        await self.clock.advance(instant("2027-02-10T02:00"))
        await self.subscribe("buying", "pending", clock=CLOCK)
        await self.do("refunded", "refund_renewal")
        await self.do("metered", "record_usage", id="late", meter="calls", used_at="2027-02-09T00:00:00Z")
        await self.do("metered", "record_usage", id="voided", meter="calls")
        await self.do("metered", "void_usage", id="voided", reason="A test of our own")
        await self.do("paid", "set_seats", seats={"meetings": 6})

    async def corrections(self):
        """A balance, a part payment, a reissue and a credit, on one invoice that stays open."""
        await self.do("invoiced", "adjust_balance", amount="5.00", reason="Goodwill")
        first = (await self.do("invoiced", "buy_credits", credits=100)).invoice
        await self.do("invoiced", "record_payment", invoice=first, amount="2.00", reason="A transfer")
        second = (await self.do("invoiced", "reissue_invoice", invoice=first, reason="Their name")).invoice
        await self.do("invoiced", "credit_invoice", invoice=second, amount="1.00", reason="Goodwill")

    async def accounts(self):
        for who in ("clinic", "ward", "gone"):
            await self.do(who, "open_account", email=f"billing@{who}.test", method=card(), clock=CLOCK)
            await self.do(who, "update_account", auto_pay=True, consolidate=who != "gone")
            await self.do(who, "complete_service", id="first", service="visit")
            await self.do(who, "record_collection", id="first", item="Consultation", amount="80.00", currency="EUR")
        await self.do("ward", "update_account", managed_by="clinic")
        await self.do("clinic", "buy_credits", credits=100)
        await self.do("clinic", "record_sms", id="first", characters=200, to="+1 555 0100")
        await self.do("gone", "delete_account")
        await self.do("erased", "open_account", email="billing@erased.test", method=card(), clock=CLOCK)
        await self.do("erased", "buy_credits", credits=100)
        await self.do("erased", "delete_account")
        await self.do("erased", "erase_account", reason="At their request")
        await self.do("clinic", "update_account", metadata={"crm": "C-17"})
        create_key(self.resources, "desk", "support")
        await self.do("", "hold", all=True, reason="An upgrade")
        await self.do("", "release", all=True, reason="Done")

    async def on_real_timers(self):
        """Dunning keeps the policy that it began with, so each customer comes to rest where theirs leaves them."""
        for who, dunning, status in (
            ("in-grace", {}, "grace"),
            ("suspended", {"retry_after": ["1s"], "suspend_after": "2s"}, "suspended"),
            ("recovered", {"suspend_after": "1s"}, "suspended"),
            ("lost", BRISK, "permanently_suspended"),
        ):
            self.resources.policy = load_policy(
                changes={**POLICY, "dunning": dunning, "notices": {"advance_billing": "1s"}}
            )
            await self.subscribe(who, "declined", paid_until=rfc3339(real_now() + timedelta(seconds=3)))
            await self.reaches(who, status)
        await self.temporal.get_workflow_handle("subscription/recovered").signal(
            "payment_updated", {"method": card("amex")}
        )
        await self.reaches("recovered", "active")
        await self.temporal.get_workflow_handle("subscription/recovered").signal("set_seats", "not an object")
        await self.subscribe("unanswered", "pending")
        await self.do("expiring", "open_account", email="billing@expiring.test", method=card(expires="2099-01"))
        for who, token in (("started", "ok"), ("declined", "declined")):
            command = {"account": who, "email": "a@b.test", "seats": {"live": 1}, "method": card(token=token)}
            await self.temporal.start_workflow("Subscription", command, id=f"subscription/{who}", task_queue=TASK_QUEUE)
        await self.reaches("started", "active")
        await self.subscribe("behind", paid_until=rfc3339(real_now() + timedelta(seconds=3)))
        await self.do("behind", "hold", reason="So that it renews late, as in a billing run")
        await asyncio.sleep(6)
        await self.do("behind", "release", reason="Late enough")
        await asyncio.sleep(3)

    async def reaches(self, who, status):
        async with asyncio.timeout(120):
            while True:
                with suppress(Refused):
                    if read_subscription(self.resources, who).status == status:
                        return
                await asyncio.sleep(0.1)

    async def histories(self):
        runs = [run async for run in self.temporal.list_workflows()]
        handles = (self.temporal.get_workflow_handle(run.id, run_id=run.run_id) for run in runs)
        return [[each.id, anonymous((await each.fetch_history()).to_json_dict())] for each in handles]


def anonymous(value):
    """Without the names and paths of the machine that recorded it."""
    if isinstance(value, dict):
        private = ("identity", "stackTrace", "workerInstanceKey")
        return {
            name: "sticky" if name == "name" and "@" in str(item) else anonymous(item)
            for name, item in value.items()
            if name not in private
        }
    return [anonymous(item) for item in value] if isinstance(value, list) else value


def save(path, text):
    path.write_bytes(gzip.compress(text.encode(), mtime=0))


async def record(folder):
    with TemporaryDirectory() as home, TemporalServer(Settings()) as server:
        temporal = await Temporal.connect(server.address, identity="recorder@release")
        with Resources(Settings(home=home, sweep_seconds=5), load_policy(changes=POLICY)) as resources:
            create_clock(resources, CLOCK, instant("2027-01-10"))
            recorder = Recorder(resources, temporal)
            async with working(temporal, resources):
                await recorder.on_a_test_clock()
                await recorder.on_real_timers()
            histories = await recorder.histories()
            folder.mkdir()
            save(folder / "histories.json.gz", json.dumps(histories))
            (folder / "states.json").write_text(json.dumps(states(resources), indent=1) + "\n")
        for name in ("books", "sandbox"):
            with closing(sqlite3.connect(Path(home, f"{name}.db"))) as database:
                save(folder / f"{name}.sql.gz", "\n".join(database.iterdump()))


if __name__ == "__main__":
    asyncio.run(record(Path(__file__).parent / sys.argv[1]))
