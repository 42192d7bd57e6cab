"""Setting the renewals up, and striking blows as they go through."""

import asyncio
import os
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from random import Random
from unittest.mock import patch

from sqlmodel import col, func, select

from activities.settings import Settings
from activities.world import World
from duebook.client import Client
from models.outbox import Notice
from models.payments import Attempt
from runtime.processes import Child
from runtime.search_attributes import ensure_search_attributes
from runtime.temporal_server import TemporalServer
from tests.chaos.customers import Customers
from tests.chaos.judge import EPOCH, charged_twice, judge
from tests.running.processes import ROOT
from tests.servers.postgres import PostgresServer
from tests.servers.smtp import SmtpServer

KILL = "workers killed with SIGKILL"
TEMPORAL = "times that Temporal was killed"
POSTGRES = "times that PostgreSQL was killed"
SMTP = "spells in which SMTP refused"


@dataclass(frozen=True)
class Plan:
    renewals: int
    seed: int = 1
    workers: int = 2
    minutes: float = 30
    hurry: bool = False
    break_key: bool = False

    def blows(self, random):
        """Each with the number of charges after which it falls, so a faster machine is hit as often."""
        sets = max(1, self.renewals // 300)
        kinds = [KILL] * max(2, self.renewals // 80) + [TEMPORAL, POSTGRES, SMTP] * sets
        random.shuffle(kinds)
        return [(1 + int(0.8 * self.renewals * place / len(kinds)), kind) for place, kind in enumerate(kinds)]


class Site:
    def __init__(self, plan, folder, stack):
        self.plan, self.folder, self.random = plan, folder, Random(plan.seed)
        self.postgres = stack.enter_context(PostgresServer())
        self.temporal = stack.enter_context(TemporalServer(Settings(), data=folder / "temporal"))
        self.smtp = stack.enter_context(SmtpServer())
        url = self.postgres.new_books()
        environment = {
            "DUEBOOK_HOME": str(folder),
            "DUEBOOK_DATABASE_URL": url,
            "DUEBOOK_SMTP_URL": self.smtp.url,
            "DUEBOOK_SANDBOX_URL": f"sqlite:///{folder / 'gateway.db'}",
            "DUEBOOK_SANDBOX_LATENCY": "0.3",
            "TEMPORAL_ADDRESS": self.temporal.address,
            "TEMPORAL_NAMESPACE": "default",
        }
        stack.enter_context(
            patch.dict(os.environ, environment | ({"DUEBOOK_SWEEP_SECONDS": "2"} if plan.hurry else {}))
        )
        self.world = stack.enter_context(World(Settings()))
        self.workers, self.started, self.mail_resumes_at = [], 0, 0
        stack.callback(lambda: [worker.end(signal.SIGKILL) for worker in self.workers])
        self.workers += [self.start_worker() for _ in range(plan.workers)]

    def start_worker(self):
        flags = ["--hurry"] * self.plan.hurry + ["--break-key"] * self.plan.break_key
        program = ["-m", "tests.chaos.worker", *flags] if flags else ["-m", "starter", "worker"]
        self.started += 1
        return Child([sys.executable, *program], log=self.folder / f"worker-{self.started}.log", cwd=ROOT)

    def strike(self, kind):
        if kind == KILL:
            # The oldest, since one that is still starting has nothing in hand.
            self.workers.pop(0).end(signal.SIGKILL)
            self.workers.append(self.start_worker())
        elif kind == SMTP:
            self.smtp.refuse, self.mail_resumes_at = "451 Try later", time.monotonic() + self.random.uniform(4, 8)
            self.smtp.hang_up()
        else:
            server = self.temporal if kind == TEMPORAL else self.postgres
            server.kill()
            time.sleep(self.random.uniform(0.5, 1.5))
            server.start()

    def count(self, table, *conditions):
        with self.world.db.read() as session:
            return session.exec(select(func.count()).select_from(table).where(*conditions)).one()

    def storm(self):
        """Until every receipt is out, time is up, or the verdict is already certain. Gives the blows struck."""
        blows, struck = self.plan.blows(self.random), Counter()
        give_up = time.monotonic() + 60 * self.plan.minutes
        while time.monotonic() < give_up and not charged_twice(self.world.sandbox):
            charged = sum(1 for _ in self.world.sandbox.list_since(EPOCH))
            if time.monotonic() > self.mail_resumes_at and self.count(Notice, Notice.failures > 0):
                self.smtp.refuse = None
            if blows and charged >= blows[0][0] and not self.plan.break_key:
                struck[kind := blows.pop(0)[1]] += 1
                print(f"at {charged:,} charges: {kind}: {struck[kind]}", file=sys.stderr)
                self.strike(kind)
            elif self.count(Notice, Notice.name == "receipt", col(Notice.try_at).is_(None)) >= self.plan.renewals:
                break
            time.sleep(max(0.2, self.plan.renewals / 1000))
        return struck


async def bill(site, customers):
    client = await Client.connect()
    await ensure_search_attributes(client.temporal)
    arriving = asyncio.create_task(customers.arrive(client))
    try:
        return await asyncio.to_thread(site.storm)
    finally:
        arriving.cancel()
        with suppress(asyncio.CancelledError):
            await arriving


def run(plan):
    """The workers' logs are kept if the verdict is bad and the key was whole."""
    folder = Path(tempfile.mkdtemp(prefix="duebook-chaos-"))
    with ExitStack() as stack:
        site = Site(plan, folder, stack)
        customers = Customers(plan.renewals, site.random)
        struck = asyncio.run(bill(site, customers))
        verdict = judge(site.world, customers.owed, site.smtp.messages)
        verdict.counts |= struck | {
            "attempts left without an answer at first": site.count(Attempt, Attempt.unanswered),
            "attempts sent more than once": site.count(Attempt, Attempt.sends > 1),
            "declines that a second card made good": site.count(Attempt, Attempt.state == "declined"),
            "mails that failed at first": site.count(Notice, Notice.failures > 0),
        }
    if verdict.faults and not plan.break_key:
        print(f"The logs are in {folder}.", file=sys.stderr)
    else:
        shutil.rmtree(folder, ignore_errors=True)
    return verdict
