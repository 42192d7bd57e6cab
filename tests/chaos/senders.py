"""A seller's services, which report usage over HTTP across each month's end and repeat every batch."""

import asyncio
import time
from collections import Counter
from contextlib import suppress
from decimal import Decimal
from itertools import count

import httpx
from sqlalchemy.exc import OperationalError

from billing.transaction import real_now
from duebook.addresses import Workflow
from duebook.errors import Unavailable
from duebook.fields import rfc3339
from models.invoices import Invoice
from rules.calendar import billing_date
from tests.chaos.customers import send, subscribe_paid_up

BASE_FEE, UNIT_PRICE = Decimal("5.00"), Decimal("1.00")
CATALOGUE = f"""
meters.calls.name = "Calls"
[plans.metered]
name = "Metered"
monthly.USD = "{BASE_FEE}"
usage.calls.USD = "{UNIT_PRICE}"
"""
BATCH, PAUSE_SECONDS = 50, 0.4


def is_metered(account):
    return account.startswith("metered-")


class Senders:
    def __init__(self, subscriptions, random):
        self.cycles = {f"metered-{n:03d}": ("monthly", "annual")[n % 2] for n in range(subscriptions)}
        self.random, self.began, self.last_month_end = random, {}, 0
        self.units = Counter()
        """By account, of the events that an answer said were stored."""
        self.answers, self.refusals, self.kills_due = Counter(), [], 0

    @property
    def owed(self):
        """A monthly subscription renews at its month's end. An annual one has only a usage invoice then."""
        renewing = {name: BASE_FEE * (self.cycles[name] == "monthly") for name in self.began}
        return {name: fee + UNIT_PRICE * self.units[name] for name, fee in renewing.items()}

    async def run(self, storm):
        """Sends until the last blow has fallen. Then each subscription ends at once, so all its usage is invoiced."""
        if not self.cycles:
            return
        async with httpx.AsyncClient(**storm.site.api, timeout=60, trust_env=False) as http, asyncio.TaskGroup() as tg:
            arriving, batches = tg.create_task(self._arrive(storm)), []
            for number in count():
                await asyncio.sleep(PAUSE_SECONDS)
                last = arriving.done() and not (storm.blows or self.kills_due) and time.time() > self.last_month_end
                if self.began:
                    batches.append([self._event(f"{number}-{n}") for n in range(BATCH)])
                    await self._send_thrice(storm.site, http, batches[-1], self.random.choice(batches))
                if last:
                    break
            for name in self.began:
                tg.create_task(self._end(storm, name))

    async def _end(self, storm, name):
        """Only once its month is paid for: ending at once would write off an invoice that is still being collected."""
        while True:
            with suppress(Unavailable, OperationalError):
                await storm.client.tick(Workflow("subscription", name))
                if not storm.site.count(Invoice, Invoice.account == name, Invoice.status == "open"):
                    break
            await asyncio.sleep(1)
        await send(storm.client, "cancel", subscription=name, now=True)

    async def _arrive(self, storm):
        """In step with the other customers, so that the months end among the blows."""
        for place, (name, cycle) in enumerate(self.cycles.items()):
            while len(storm.customers.subscribed) < storm.plan.renewals * place // len(self.cycles):
                await asyncio.sleep(0.2)
            method = {"id": "first", "token": self.random.choice(["ok", "ok", "lost_reply"])}
            fields = {"account": name, "subscription": name, "email": f"{name}@chaos.test", "method": method}

            def paid_up(due, fields=fields | {"plan": "metered", "cycle": cycle}):
                until = due if fields["cycle"] == "monthly" else billing_date(due, 6)
                return fields | {"anchor": rfc3339(due), "paid_until": rfc3339(until)}

            due = await subscribe_paid_up(storm.client, paid_up, lead=12)
            self.began[name], self.last_month_end = rfc3339(real_now()), max(self.last_month_end, due.timestamp())

    def _event(self, event_id):
        """One in five is dated in the first month, and is late once that has ended."""
        name = self.random.choice(list(self.began))
        dated = {"used_at": self.began[name]} if self.random.random() < 0.2 else {}
        return {"subscription": name, "id": event_id, "meter": "calls", "quantity": self.random.randint(1, 9), **dated}

    async def _send_thrice(self, site, http, batch, earlier):
        """Two senders race with the same events in opposite orders, while a third repeats an earlier batch."""
        sending = asyncio.gather(*(self._deliver(http, each) for each in (batch, batch[::-1], earlier)))
        if self.kills_due and self.answers["events"]:
            await asyncio.sleep(self.random.uniform(0.005, 0.03))
            await asyncio.to_thread(site.kill_serve)
            self.kills_due -= 1
        answer, *_ = await sending
        refused = {each["index"] for each in answer["refused"]}
        for event in (event for index, event in enumerate(batch) if index not in refused):
            self.units[event["subscription"]] += event["quantity"]
            self.answers["events"] += 1

    async def _deliver(self, http, batch):
        """The run's time limit ends its tries."""
        while True:
            with suppress(httpx.TransportError):
                response = await http.post("/v1/usage", json={"events": batch})
                if response.status_code != 503:
                    answer = response.raise_for_status().json()
                    self.answers.update(accepted=answer["accepted"], repeated=answer["repeated"])
                    self.refusals += [each["message"] for each in answer["refused"]]
                    return answer
            self.answers["missing"] += 1
            await asyncio.sleep(PAUSE_SECONDS)
