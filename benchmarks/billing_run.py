"""A batch of Duebook's renewals that fall due in one second, while overdue customers update their payment."""

import asyncio
import random
import time
from contextlib import nullcontext
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import text
from temporalio.client import Client as Temporal

from activities.waking import wake
from adapters.settings import Settings
from benchmarks.padding import pad
from benchmarks.rig import Rig, Run, after, each, measure, until
from benchmarks.usage_books import write_policy
from benchmarks.usage_sender import SERVE, Sender, batch_for, sending_to
from billing.resources import Resources
from duebook.client import Client
from duebook.commands import MAX_BATCH, PaymentUpdated, Subscribe
from duebook.fields import Method
from models.database import Database
from models.schema import migrate
from runtime.clocks import steer_method

WARM_UP = 60
RESCUE_EVERY = 5.0
_RECEIPTS = "SELECT count(*) FROM events WHERE position > :since AND type = 'notice.receipt' AND account LIKE 'due%'"


@dataclass(frozen=True)
class Shape:
    due: int
    rescues: int = 0
    """How many customers are in grace, to be rescued one at a time during the batch."""
    latency: float = 0
    in_books: int = 0
    """Further subscriptions, with eleven events each."""
    running: int = 0
    """How many of those have a running workflow."""
    usage: int | None = None
    """Events a second for the subscriptions that renew. With any number, they all have a metered plan."""


class Batch:
    def __init__(self, resources: Resources, temporal: Temporal, plan: str | None) -> None:
        self.plan = plan
        self.resources, self.temporal, self.client = resources, temporal, Client(temporal)

    def ask(self, query: str, **values: Any) -> Any:
        with self.resources.db.engine.connect() as database:
            return database.execute(text(query), values).scalar()

    async def wait_for(self, query: str, wanted: object, *, every: float = 0.25, **values: Any) -> None:
        async def reached() -> bool:
            return bool(self.ask(query, **values) == wanted)

        await until(reached, every=every)

    async def subscribe(self, names: list[str], due: datetime | None, token: str = "ok") -> None:
        """With no `due`, each renews at once."""

        async def one(name: str) -> None:
            who = {"subscription": name, "account": name, "email": "ada@example.com", "seats": {"meetings": 3}}
            method = Method(id="visa", token=token)
            await self.client.send(Subscribe(**who, plan=self.plan, method=method, paid_until=due or after(15)))

        await each(one, names)

    async def prepare(self, shape: Shape) -> datetime:
        await self.subscribe(["first"], None)
        await self.subscribe([f"warm-{n}" for n in range(WARM_UP)], None)
        await self.subscribe([f"late-{n}" for n in range(shape.rescues)], None, "declined")
        await self.wait_for("SELECT count(*) FROM notices WHERE state = 'sent'", 1 + WARM_UP + shape.rescues)
        for n in range(shape.rescues):
            steer_method(self.resources, f"late-{n}", "visa", "ok")
        starting = await self._copy("first", shape.in_books + WARM_UP, running=shape.running + WARM_UP)
        due = after(5 + 1.3 * shape.due * starting)
        await self.subscribe(["due"], due)
        await self._copy("due", shape.due - 1, running=shape.due - 1)
        return due

    async def _copy(self, model: str, copies: int, *, running: int) -> float:
        """As an import does: straight into the books, and then woken. Returns the seconds that each took to start."""
        with self.resources.db.engine.begin() as database:
            pad(database, model, subscriptions=copies, events=11 * copies)
            database.execute(text("ANALYZE"))
        began = time.time()
        await wake(self.temporal, [f"subscription/{model}.{n + 1}" for n in range(running)])

        async def all_asleep() -> bool:
            asleep = f'BillingStatus = "active" AND BillingAccount STARTS_WITH "{model}."'
            return (await self.temporal.count_workflows(asleep)).count == running

        await until(all_asleep, every=0.25 if running < 100 else 1)
        return (time.time() - began) / running

    async def rescue(self, run: Run, due: datetime, how_many: int, over: asyncio.Event) -> None:
        """At a fixed interval, so that a slow period is sampled as often as a quick one."""

        async def one(name: str) -> None:
            began = time.time()
            await self.client.signal(PaymentUpdated(subscription=name))
            await self.wait_for("SELECT state FROM subscriptions WHERE id = :name", "active", every=0.05, name=name)
            run.rescues.append(time.time() - began)

        async with asyncio.TaskGroup() as rescues:
            for n in range(how_many):
                await asyncio.sleep(due.timestamp() + 0.5 + n * RESCUE_EVERY - time.time())
                if over.is_set():
                    return
                rescues.create_task(one(f"late-{n}"))


async def _send_usage(sender: Sender, shape: Shape, run: Run, due: datetime, over: asyncio.Event) -> None:
    """On a fixed schedule, which a late batch does not move."""
    names = ["due", *(f"due.{n}" for n in range(1, shape.due))]
    while shape.usage:
        await asyncio.sleep(due.timestamp() + len(run.usage_waits) * MAX_BATCH / shape.usage - time.time())
        if over.is_set():
            return
        run.usage_waits.append(await asyncio.to_thread(sender.post, batch_for(random.sample(names, len(names)))))


async def billing_run(rig: Rig, shape: Shape) -> Run:
    temporal, url = await rig.namespace(), rig.postgres.new_database()
    home = rig.folder / temporal.namespace
    settings = {"DUEBOOK_DATABASE_URL": url, "DUEBOOK_HOME": str(home), "DUEBOOK_SANDBOX_LATENCY": str(shape.latency)}
    config = None if shape.usage is None else write_policy(home)
    settings |= {"DUEBOOK_CONFIG": str(config)} if config else {}
    migrate(Database(url))
    with (
        Resources(Settings(database_url=url, home=home, config=config)) as resources,
        rig.worker("worker", temporal, **settings) as worker,
        sending_to(SERVE, resources.settings) if shape.usage else nullcontext() as sender,
    ):
        batch, run, over = Batch(resources, temporal, "sum" if config else None), Run(shape.due), asyncio.Event()
        due = await batch.prepare(shape)
        since = batch.ask("SELECT max(position) FROM events")
        rescuing = asyncio.create_task(batch.rescue(run, due, shape.rescues, over))
        sending = [asyncio.create_task(_send_usage(sender, shape, run, due, over))] if sender else []

        async def all_mailed() -> bool:
            return bool(batch.ask(_RECEIPTS, since=since) == shape.due)

        await measure(run, worker, due, all_mailed)
        over.set()
        await asyncio.gather(rescuing, *sending)
        charges = [each for each in resources.sandbox.list_since(due) if str(each.account).startswith("due")]
        if len({each.account for each in charges}) != len(charges) or len(charges) != shape.due:
            raise SystemExit(f"The gateway shows {len(charges)} charges for {shape.due} renewals.")
        run.last_charge = (max(each.at for each in charges) - due).total_seconds()
        return run
