"""Customers who keep arriving through Temporal, each paid up for a few more seconds. Some also send signals."""

import asyncio
import time
from collections import Counter
from datetime import UTC, datetime

from duebook.client import Client
from duebook.commands import parse_command
from duebook.errors import Code, Refused, Unavailable
from duebook.fields import rfc3339

CARDS = {"ok": 70, "lost_reply": 20, "declined": 10}
"""In 100. A declined card has a second that pays."""
AT_ONCE = 12
BURST_SECONDS = 5
"""Billing dates fall together, so that a blow finds many payments under way."""
SIGNALLING = 8
"""One customer in this many."""
CREDITS, REFUND = 100, "5.00"


class Customers:
    def __init__(self, count, random, mailbox):
        cards = [card for card, share in CARDS.items() for _ in range(-(-count * share // 100))]
        random.shuffle(cards)
        self.cards = {f"a{place:05d}": card for place, card in enumerate(cards[:count])}
        self.owed = {name: f"the renewal of {name}, which never subscribed" for name in self.cards}
        self.mailbox, self.subscribed = mailbox, []
        self.signals = Counter()
        """Those that Temporal accepted, by account and command."""

    async def arrive(self, client: Client, meddler):
        """Returns when all have subscribed and sent their signals. Without a meddler they send none."""
        waiting = iter(enumerate(self.cards))

        async def queue():
            for place, name in waiting:
                await self._subscribe(client, name, lead=8 + 10 * place / len(self.cards))
                self.subscribed.append(name)
                if meddler and place % SIGNALLING == 0:
                    customers.create_task(self._signal(meddler, name))

        async with asyncio.TaskGroup() as customers:
            for _ in range(AT_ONCE):
                customers.create_task(queue())

    async def _signal(self, meddler, name):
        """With no key, and in equal pairs: a repeat must not count, and a twin must."""

        async def send(kind, command, **fields):
            async with meddler.temporal_is_up:
                await meddler.operator.signal(f"{kind}/{name}", command, fields)
            self.signals[name, command] += 1
            await meddler.follow_signal(f"{kind}/{name}")

        async def receipts(count):
            while len(numbers := self.mailbox.numbers(name, "INV")) < count:
                await asyncio.sleep(0.5)
            return numbers

        for _ in range(2):
            await send("account", "buy_credits", credits=CREDITS)
        invoice, *_ = await receipts(1)
        for _ in range(2):
            await send("account", "refund", invoice=invoice, amount=REFUND)
        await receipts(3)  # Before the renewal is paid, what a `cancel` does would depend on the instant.
        await send("subscription", "cancel")

    async def _subscribe(self, client, name, lead):
        fields = {"account": name, "email": f"{name}@chaos.test", "method": {"id": "first", "token": self.cards[name]}}
        if self.cards[name] == "declined":
            await send(client, "open_account", **fields)
            await send(client, "add_method", account=name, method={"id": "second", "token": "ok"})
            fields = {"account": name}
        fields |= {"subscription": name, "seats": {"meetings": 3}}

        def paid_up(due):
            self.owed[name] = f"renewal/{name}/{rfc3339(due)}"
            return fields | {"paid_until": rfc3339(due)}

        await subscribe_paid_up(client, paid_up, lead=lead)


async def subscribe_paid_up(client, fields_for, *, lead):
    """Chooses an instant about `lead` seconds ahead for `fields_for`, and returns the one that was accepted."""
    while True:
        due = datetime.fromtimestamp(-(-(time.time() + lead) // BURST_SECONDS) * BURST_SECONDS, UTC)
        try:
            await send(client, "subscribe", **fields_for(due))
            return due
        except Refused as refused:
            if refused.code is not Code.INVALID or "paid_until" not in refused.message:
                raise
            lead *= 2  # An outage outlasted it.


async def send(client, do, **fields):
    command = parse_command(do, {**fields, "key": f"{do}-{fields.get('paid_until')}"})
    while True:
        try:
            return await client.send(command)
        except Unavailable:
            await asyncio.sleep(1)
