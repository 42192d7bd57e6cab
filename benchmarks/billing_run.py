"""A Duebook with its own books and worker, and its batches of renewals. It may be today's code or a release's.

Commands go through that code's own client, and the books are read with SQL that every release answers.
"""

import asyncio
import random
import shutil
import time
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager, closing
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import psutil
from sqlalchemy import text
from temporalio.client import Client as Temporal

from activities.waking import wake
from adapters.gateways.sandbox import Sandbox
from adapters.settings import Settings
from benchmarks.padding import pad
from benchmarks.rig import POLL_SECONDS, Contestant, Rig, Run, after, until
from benchmarks.usage_books import write_policy
from benchmarks.usage_sender import Sender, batch_for
from duebook.commands import MAX_BATCH
from models.database import Database
from tests.released.installation import ARCHIVES, Installation, RemoteClient
from tests.runtime.processes import ROOT, eventually, reaching

RESCUE_EVERY = 2.0
EVENTS_EACH = 11
"""What a copy of a subscription adds to the feed."""
VAT_AND_COUPON = """
[seller]
country = "DE"
tax_id = "DE136695976"

[tax]
rates = [{ country = "DE", name = "VAT", rate = "19%" }]

[coupons.LAUNCH]
percent = "20%"
"""
_RECEIPTS = """SELECT count(*) FROM events
    WHERE position > :since AND type = 'notice.receipt' AND split_part(account, '.', 1) = :name"""
_ALL_CHARGED = "SELECT count(*) >= :size FROM sandbox_transfers WHERE split_part(account, '.', 1) = :name"
_WITH_EVERYTHING = """SELECT count(*) FROM invoices WHERE split_part(account, '.', 1) = :name AND tax > 0
    AND content LIKE '%LAUNCH%' AND serial IN (SELECT invoice FROM usage_charges WHERE minor > 0)"""


@dataclass(frozen=True)
class Customer:
    """What each subscription of a batch is like."""

    fields: dict[str, Any]
    """Of `subscribe`."""
    used: int = 0
    """The usage that it has by its billing date."""


PLAIN = Customer({"seats": {"meetings": 3}})
METERED = Customer({"plan": "sum"})
_BERLIN = {"street": "Hauptstraße 1", "postal_code": "10115", "city": "Berlin", "country": "DE"}
FULL = Customer({"plan": "sum", "coupon": "LAUNCH", "name": "Beispiel GmbH", "address": _BERLIN}, used=1_000_100)
_TOKYO = {"street": "丸の内一丁目 서울빌딩", "postal_code": "100-0005", "city": "東京都千代田区", "country": "JP"}
CJK = Customer(PLAIN.fields | {"name": "北京示例科技有限公司", "address": _TOKYO})


@dataclass(frozen=True)
class Shape:
    customer: Customer = PLAIN
    release: str | None = None
    """Without one, it is today's code."""
    latency: float = 0
    """Of the gateway."""
    overdue: int = 0
    """How many customers are in grace, to be rescued during its batches."""
    route: Callable[[str], str] = str
    """The URL at which the worker finds its books, given their own."""


class Site(Contestant):
    def __init__(
        self, worker: psutil.Process, temporal: Temporal, client: RemoteClient, settings: Settings, stack: ExitStack
    ) -> None:
        super().__init__(worker)
        self.temporal, self.client, self.settings = temporal, client, settings
        self.books = stack.enter_context(closing(Database(settings.books_url))).engine
        self.sandbox = stack.enter_context(closing(Sandbox(settings.books_url)))
        self.customer = PLAIN
        self.rescues = 0
        """How many overdue customers update their payment during each batch."""
        self.usage: tuple[Sender, int] | None = None
        """Who sends events for the subscriptions that renew, and how many a second."""
        self._overdue: list[str] = []
        self._since = 0

    def ask(self, query: str, **values: Any) -> Any:
        with self.books.connect() as database:
            return database.execute(text(query), values).scalar()

    async def until_answer(self, query: str, wanted: object, *, every: float = 0.25, **values: Any) -> None:
        async def reached() -> bool:
            return bool(self.ask(query, **values) == wanted)

        await until(reached, every=every)

    def subscribe(self, name: str, due: datetime, token: str = "ok") -> None:
        who = {
            "subscription": name,
            "account": name,
            "email": "ada@example.com",
            "method": {"id": "visa", "token": token},
        }
        self._send("Subscribe", **who, **self.customer.fields, paid_until=due.isoformat())
        if self.customer.used:
            self._send("RecordUsage", subscription=name, id="used", meter="sum", quantity=self.customer.used)

    def _send(self, command: str, **fields: Any) -> None:
        if "refused" in (answer := self.client.send(command, **fields)):
            raise SystemExit(f"{command} was refused: {answer['refused']}.")

    async def prepare(self, name: str, size: int, due: datetime) -> None:
        self.subscribe(name, due)
        await self._copy(name, size - 1, running=size - 1, before=due)

    async def _copy(self, model: str, copies: int, *, running: int, before: datetime | None = None) -> None:
        """As an import does: straight into the books, and then woken."""
        with self.books.begin() as database:
            pad(database, model, subscriptions=copies, events=EVENTS_EACH * copies)
            if before and datetime.now(UTC) >= before:
                raise SystemExit("A subscription fell due before it was copied; is the machine busy?")
            self._since = database.scalar(text("SELECT max(position) FROM events"))
        with self.books.begin() as database:
            database.execute(text("ANALYZE"))
        await wake(self.temporal, [f"subscription/{model}.{n + 1}" for n in range(running)])

        async def all_started() -> bool:
            return (await self.temporal.count_workflows(f'BillingAccount STARTS_WITH "{model}."')).count >= running

        await until(all_started, every=0.25 if running < 500 else 1)

    def finished(self, name: str) -> int:
        return int(self.ask(_RECEIPTS, since=self._since, name=name))

    async def grow(self, subscriptions: int, *, running: int) -> None:
        """Add subscriptions that have renewed once, and are not due for a month."""
        self.subscribe("first", after(5))
        await self.wait_for("first", 1)
        await self._copy("first", subscriptions, running=running)

    async def fall_behind(self, customers: int) -> None:
        """Put customers in grace, with a card that will work when they say so."""
        self._overdue = [f"late{n}" for n in range(customers)]
        for name in self._overdue:
            self.subscribe(name, after(3), "declined")
        await self.until_answer("SELECT count(*) FROM notices WHERE state = 'sent' AND account LIKE 'late%'", customers)
        serials = self.ask("SELECT array_agg(serial) FROM methods WHERE account LIKE 'late%'")
        self.sandbox.steer(serials, "ok", datetime.now(UTC))

    async def measure(self, name: str, run: Run, due: datetime) -> Run:
        over = asyncio.Event()
        meanwhile = asyncio.gather(
            self._time_charges(name, run, due), self._rescue(run, due, over), self._send_usage(name, run, due, over)
        )
        await super().measure(name, run, due)
        over.set()
        await meanwhile
        charges = [each for each in self.sandbox.list_since(due) if str(each.account).split(".")[0] == name]
        if not len({each.account for each in charges}) == len(charges) == run.size:
            raise SystemExit(f"The gateway shows {len(charges)} charges for {run.size} renewals.")
        if self.customer.used and self.ask(_WITH_EVERYTHING, name=name) != run.size:
            raise SystemExit("Some invoices lack their discount, their usage or their VAT.")
        return run

    async def _time_charges(self, name: str, run: Run, due: datetime) -> None:
        """By watching, since the gateway's record is in whole seconds."""
        await asyncio.sleep(due.timestamp() - time.time())
        await self.until_answer(_ALL_CHARGED, True, every=POLL_SECONDS, name=name, size=run.size)
        run.last_charge = time.time() - due.timestamp()

    async def _rescue(self, run: Run, due: datetime, over: asyncio.Event) -> None:
        """At a fixed interval, so that a slow period is sampled as often as a quick one."""

        async def one(name: str) -> None:
            began = time.time()
            self.client.signal("PaymentUpdated", subscription=name)
            await self.until_answer("SELECT state FROM subscriptions WHERE id = :name", "active", every=0.05, name=name)
            run.rescues.append(time.time() - began)

        first = due.timestamp() + random.uniform(0, RESCUE_EVERY)
        async with asyncio.TaskGroup() as rescues:
            for n in range(self.rescues):
                await asyncio.sleep(first + n * RESCUE_EVERY - time.time())
                if over.is_set():
                    return
                rescues.create_task(one(self._overdue.pop()))

    async def _send_usage(self, name: str, run: Run, due: datetime, over: asyncio.Event) -> None:
        """On a fixed schedule, which a late batch does not move."""
        names = [name, *(f"{name}.{n}" for n in range(1, run.size))]
        while self.usage:
            sender, rate = self.usage
            await asyncio.sleep(due.timestamp() + len(run.usage_waits) * MAX_BATCH / rate - time.time())
            if over.is_set():
                return
            run.usage_waits.append(await asyncio.to_thread(sender.post, batch_for(random.sample(names, len(names)))))


@asynccontextmanager
async def site(rig: Rig, shape: Shape) -> AsyncIterator[Site]:
    """Warmed up with a first batch."""
    temporal, url = await rig.namespace(), rig.postgres.new_database()
    (home := rig.folder / temporal.namespace).mkdir()
    if shape.release:
        shutil.unpack_archive(ARCHIVES[shape.release], home / "source")
    config = write_policy(home, more=VAT_AND_COUPON) if "plan" in shape.customer.fields else None
    ours = {"DATABASE_URL": shape.route(url), "SANDBOX_URL": url, "SANDBOX_LATENCY": shape.latency}
    ours |= {"HOME": home, "CONFIG": config}
    settings = reaching(temporal) | {f"DUEBOOK_{name}": str(value) for name, value in ours.items() if value}
    code = Installation(home / "source" if shape.release else ROOT, home, settings)
    if (migrated := code.run("migrate")).returncode:
        raise SystemExit(migrated.stderr)
    with ExitStack() as stack:
        worker = stack.enter_context(rig.worker([*code.command, "worker"], code.env, home))
        client = stack.enter_context(code.client())
        eventually(lambda: "worker started" in (home / "worker.log").read_text(), "the worker to start")
        made = Site(worker, temporal, client, Settings(database_url=url, home=home, config=config), stack)
        made.customer = shape.customer
        if shape.overdue:
            await made.fall_behind(shape.overdue)
        await made.warm_up()
        yield made
