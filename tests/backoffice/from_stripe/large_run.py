"""Moves a large fake Stripe account with the real command, and kills the cut-over halfway.

    python -m tests.backoffice.from_stripe.large_run [SUBSCRIPTIONS]

Afterwards both systems bill on for five weeks. Each first invoice is compared with the preview that Stripe gave, and
each period with a twin of the account that never left Stripe. It exits with 1 if anything is amiss.
"""

import json
import os
import re
import subprocess
import sys
import time
import tomllib
from collections import Counter
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import tomli_w
from sqlmodel import col, select

from adapters.logs import configure_logging
from adapters.settings import Settings
from billing.resources import Resources
from models.invoices import Invoice
from rules.policy import overlay
from runtime.temporal_server import TemporalServer
from tests.backoffice.from_stripe.kinds import KINDS, SELLER, Shop
from tests.backoffice.from_stripe.move import Move, asked_for_at, periods_at
from tests.fakes.stripe_billing import FakeStripeBilling
from tests.recovery.harness import Time

COMMAND = [sys.executable, "-m", "starter", "import", "--from", "stripe", "--json"]
SEED = 21


def fill(stripe, size):
    """With every kind in turn, until `size` subscriptions can move. Gives the customers that can, and the others."""
    shop, movable, others, subscriptions = Shop(stripe, SEED), set(), set(), 0
    for number in count():
        for kind, left_for in KINDS.items():
            if subscriptions >= size:
                return shop, movable, others
            customer = shop.add(kind, number)
            (others if left_for else movable).add(customer)
            subscriptions += 0 if left_for else len(stripe.all("subscription", customer))
    raise AssertionError


def start(*flags):
    return subprocess.Popen([*COMMAND, *flags], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)


def step(stripe, *flags):
    began, sent = time.monotonic(), len(stripe.requests)
    lines = [json.loads(line) for line in start(*flags).communicate()[0].splitlines()]
    print(f"{' '.join(flags)}: {time.monotonic() - began:.0f} s, {len(stripe.requests) - sent:,} requests, {lines[-1]}")
    return lines


def kill_halfway(stripe, half):
    """With SIGKILL, in the midst of a customer: Stripe has just voided its invoice."""
    process, moved = start("--cut-over"), 0
    for line in process.stdout:
        record = json.loads(line)
        moved += record["subscriptions"] if record.get("state") == "moved" else 0
        if moved >= half:
            break
    stripe.fail("POST .*/void", "hang")
    assert stripe.arrived.wait(300), "The cut-over voided no further invoice."
    process.kill()
    stripe.release.set()
    moved += sum(each["subscriptions"] for each in map(json.loads, process.stdout) if each.get("state") == "moved")
    print(f"The cut-over was killed (exit {process.wait()}) after {moved:,} subscriptions.")


def by_kind(names):
    return dict(Counter(re.sub(r"^(sub|cus)_|(_\d+)+$", "", name) for name in names))


def first_invoices(move):
    """By subscription, the total of the first that is no imported debt."""
    invoices = move.rows(select(Invoice).order_by(col(Invoice.sequence).desc()))
    return {each.subscription: each.amount.amount for each in invoices if not each.content.bill.is_imported_debt}


def judge(move, shop, twin, movable, others, compared):
    faults = {"held": move.held & movable}
    live = {each["customer"] for each in shop.stripe.all("subscription") if each["status"] != "canceled"}
    faults["still at Stripe"] = live & movable
    faults["cancelled at Stripe"] = {
        each["customer"] for each in shop.stripe.all("subscription") if each["ended_at"]
    } & others
    faults["changed twice"] = [request for request, times in Counter(shop.stripe.changes).items() if times > 1]
    move.bill_until(move.time.now() + timedelta(weeks=5))
    for seller in (shop, twin):
        seller.run_billing()
    ours, stayed = move.periods_billed(shop.stripe), periods_at(twin.stripe)
    faults["billed by both"], faults["billed by neither"] = ours - stayed, stayed - ours
    issued = first_invoices(move)
    # A pending credit is among the lines at Stripe and in the balance here, so those compare by what is asked for.
    rehearsed = {each["subscription"]: Decimal(each["duebook"]["total"]) for each in compared if "duebook" in each}
    unlike = [name for name, total in rehearsed.items() if issued.get(name) != total and "downgraded" not in name]
    faults["unlike the rehearsal"] = unlike
    listed = {each["customer"] for each in compared if "difference" in each}
    expected = asked_for_at(twin.stripe)
    differing = {name for name, total in move.asked_for(shop.stripe).items() if total != expected[name]}
    faults["asked for another sum, and not listed"] = differing - listed
    faults["unreconciled"] = move.differences()
    print(f"{sum(ours.values()):,} periods were billed, and Duebook took {len(shop.stripe.captured):,} card payments.")
    print("Listed with a difference:", by_kind(listed))
    for name, found in faults.items():
        print(f"{name}: {len(found)}", *list(found)[:5])
    return any(faults.values())


def main(size):
    configure_logging("error")
    clock = Time()
    with TemporaryDirectory() as home, FakeStripeBilling() as stripe, TemporalServer(Settings()) as temporal:
        other, config = FakeStripeBilling(), Path(home, "billing.toml")
        stripe.clock, other.clock, clock.at = clock, clock, datetime.now(UTC).replace(microsecond=0)
        (shop, movable, others), (twin, *_) = fill(stripe, size), fill(other, size)
        clock.at, stripe.limit_every = None, 500
        total = len(stripe.all("subscription"))
        print(f"{total:,} subscriptions of {len(movable | others):,} customers, in {len(KINDS)} kinds.")
        for name in [name for name in os.environ if name.startswith(("DUEBOOK_", "TEMPORAL_"))]:
            del os.environ[name]
        os.environ |= stripe.environment | {"DUEBOOK_HOME": home, "TEMPORAL_ADDRESS": temporal.address}
        config.write_text(tomli_w.dumps(overlay(tomllib.loads(step(stripe, "--dry-run")[0]["toml"]), SELLER)))
        os.environ["DUEBOOK_CONFIG"] = str(config)
        compared = [each for each in step(stripe, "--rehearse") if each["kind"] == "comparison"]
        compared = [each for each in compared if each["customer"] in movable]
        print(*sorted({each["difference"] for each in compared if "difference" in each})[:3], sep="\n")
        step(stripe, "--hold")
        assert stripe.changes == []
        kill_halfway(stripe, size // 2)
        step(stripe, "--cut-over")
        print(f"{len(stripe.requests):,} requests in all, of which {stripe.limited} got a 429.")
        stripe.limit_every = 0
        with patch("models.clock.now", clock.now), Resources(Settings()) as resources:
            resources.keep_layout()
            return judge(Move(resources, clock, None), shop, twin, movable, others, compared)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 2000))
