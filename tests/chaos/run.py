"""Setting the renewals up, and striking blows as they go through."""

import asyncio
import shutil
import sys
import tempfile
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from random import Random

from sqlmodel import col, select

from duebook.addresses import Workflow
from duebook.client import Client
from models.outbox import Notice
from models.payments import Attempt, Round
from models.timing import InterruptedRun
from runtime.search_attributes import ensure_search_attributes
from tests.chaos.customers import Customers
from tests.chaos.judge import cancels, charged_twice, events, judge, renewals, unannounced
from tests.chaos.mailbox import Mailbox
from tests.chaos.meddler import CANCEL, RESET, TERMINATE, Meddler
from tests.chaos.senders import Senders, is_metered
from tests.chaos.site import FREEZE, KILL, POSTGRES, SMTP, TEMPORAL, Site


@dataclass(frozen=True)
class Plan:
    renewals: int
    seed: int = 1
    workers: int = 2
    minutes: float = 30
    hurry: bool = False
    break_key: bool = False

    @property
    def metered(self):
        """How many more subscriptions report usage."""
        return 0 if self.break_key else max(4, self.renewals // 25)

    def blows(self, random):
        """Each with the number of charges after which it falls, so a faster machine is hit as often."""
        sets = max(1, self.renewals // 300)
        kinds = [KILL] * max(2, self.renewals // 80) + [FREEZE, TEMPORAL, POSTGRES, SMTP] * sets
        kinds += [RESET, CANCEL, TERMINATE] * max(1, self.renewals // 100)
        random.shuffle(kinds)
        return [(1 + int(0.8 * self.renewals * place / len(kinds)), kind) for place, kind in enumerate(kinds)]


class Storm:
    def __init__(self, site, client):
        self.site, self.plan, self.resources, self.client = site, site.plan, site.resources, client
        self.customers = Customers(self.plan.renewals, site.random, Mailbox(site.smtp.messages))
        self.blows = [] if self.plan.break_key else self.plan.blows(site.random)
        self.meddler = Meddler(client.temporal, site.random)
        self.senders = Senders(self.plan.metered, Random(self.plan.seed))

    async def rage(self):
        """Until all is done, time is up, or the verdict is already certain."""
        with suppress(TimeoutError):
            async with asyncio.timeout(60 * self.plan.minutes), asyncio.TaskGroup() as tasks:
                meddler = None if self.plan.break_key else self.meddler
                arriving = tasks.create_task(self.customers.arrive(self.client, meddler))
                sending = tasks.create_task(self.senders.run(self))
                while not (arriving.done() and sending.done() and self._all_is_done()):
                    if charged_twice(self.resources.sandbox):
                        arriving.cancel()
                        sending.cancel()
                        return
                    self.site.mend()
                    charged = len(renewals(self.resources.sandbox))
                    if self.blows and charged >= self.blows[0][0]:
                        print(f"at {charged:,} renewals: {self.blows[0][1]}", file=sys.stderr)
                        await self._strike(self.blows.pop(0)[1])
                    await asyncio.sleep(max(0.2, self.plan.renewals / 1000))
                # A run that is still going over its commands again must get its chance to double one.
                for workflow in self.meddler.workflows:
                    tasks.create_task(self.client.tick(Workflow.parse(workflow)))

    async def _strike(self, kind):
        if kind in (RESET, CANCEL, TERMINATE):
            with self.resources.db.read() as session:
                paying = session.exec(select(Round.owner).where(col(Round.due_at).is_not(None)).limit(3)).all()
            for workflow in [*paying, f"subscription/{self.site.random.choice(self.customers.subscribed)}"]:
                await self.meddler.strike(kind, workflow)
        elif kind == TEMPORAL:
            async with self.meddler.temporal_is_up:
                await asyncio.to_thread(self.site.strike, kind)
        else:
            self.senders.kills_due += kind == KILL  # `serve` goes down with each worker.
            await asyncio.to_thread(self.site.strike, kind)

    def _all_is_done(self):
        site, documents = self.site, self.customers.mailbox.documents
        mailed = sum(len(numbers) for account, numbers in documents.items() if not is_metered(account))
        effects = mailed + cancels(self.resources).total()
        return (
            not (self.blows or site.frozen or unannounced(self.resources, self.meddler.terminated))
            and effects >= self.plan.renewals + self.customers.signals.total()
            and not site.count(InterruptedRun, ~col(InterruptedRun.recovered))
            and not site.count(Round, Round.state == "open")
            and not site.count(Notice, col(Notice.try_at).is_not(None))
        )


async def bill(site):
    client = await Client.connect()
    await ensure_search_attributes(client.temporal)
    storm = Storm(site, client)
    await storm.rage()
    return storm


def run(plan):
    """The workers' logs are kept if the verdict is bad and the key was whole."""
    folder = Path(tempfile.mkdtemp(prefix="duebook-chaos-"))
    with ExitStack() as stack:
        site = Site(plan, folder, stack)
        storm = asyncio.run(bill(site))
        verdict = judge(site.resources, storm.customers, storm.senders, storm.meddler.terminated)
        interruptions = events(site.resources, "workflow.interrupted")
        verdict.counts |= {
            **site.struck,
            **storm.meddler.struck,
            "commands taken from the history of an interrupted run": sum(
                each.details["commands"] for each in interruptions
            ),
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
