"""Usage events over HTTP beside a bare route, and what a month of many events costs to read and to close."""

import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from functools import partial

import psutil
from sqlalchemy import text

from backoffice.reports import read_usage
from benchmarks.padding import pad
from benchmarks.rig import Rig, Run
from benchmarks.sms import medians
from benchmarks.usage_books import CLOCK, COUNTS, fill, metered_books
from benchmarks.usage_sender import BARE, SERVE, Sender, batch_for, sending_to
from benchmarks.verdicts import judge, report_load
from billing.lookups import named_subscription
from billing.resources import Resources
from billing.subscriptions.renewals import bill_usage
from billing.transaction import Transaction
from duebook.commands import MAX_BATCH
from models.payments import Origin
from models.timing import move_clock

SUBSCRIPTIONS = ["sum", *(f"sum.{n}" for n in range(1, 1000))]
DAYS = 14
"""How far into its month each subscription is."""
BYTES_PER_EVENT = 600
"""Of disk, with room for the write-ahead log and for sorting an index."""
WARM_UP, TURNS, SMALL_MONTH = 5, 30, 1000
_JANUARY, _FEBRUARY = datetime(2027, 1, 1, tzinfo=UTC), datetime(2027, 2, 1, tzinfo=UTC)
# Real subscriptions began at different instants, so a cache of their months must have room for each.
_OWN_ANCHORS = r"""UPDATE subscriptions s SET metering = regexp_replace(metering, '("anchor": ?")[^"]*', '\1' ||
        to_char(s.started_at AT TIME ZONE 'UTC' - n * interval '1 second', 'YYYY-MM-DD"T"HH24:MI:SS"Z"'))
    FROM (SELECT serial, row_number() OVER () AS n FROM subscriptions) o WHERE o.serial = s.serial"""


def intake(rig: Rig, batches: int, stored: int) -> list[Run]:
    """The bare route, Duebook with no events, and Duebook with `stored`. They get each batch in turn."""
    with ExitStack() as stack:
        books = [stack.enter_context(_mid_month(rig, events)) for events in (0, 0, stored)]
        senders = [
            stack.enter_context(sending_to(module, resources.settings))
            for module, resources in zip((BARE, SERVE, SERVE), books, strict=True)
        ]

        def send(count: int) -> list[float]:
            spent = [0.0 for _ in senders]
            for _ in range(count):
                batch = batch_for(SUBSCRIPTIONS)
                spent = [seconds + sender.post(batch) for seconds, sender in zip(spent, senders, strict=True)]
            return spent

        send(WARM_UP)
        before = list(map(_cpu_seconds, senders, books))
        runs = [Run(batches * MAX_BATCH, seconds) for seconds in send(batches)]
        for run, start, end in zip(runs, before, map(_cpu_seconds, senders, books), strict=True):
            run.cpu = {who: (end[who] - start[who]) * 1000 / run.size for who in end}
        return runs


@contextmanager
def _mid_month(rig: Rig, events: int) -> Iterator[Resources]:
    """Subscriptions on real time, each with an allowance and a tally for every day so far."""
    began = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0) - timedelta(days=DAYS)
    with metered_books(rig, began, ("sum",)) as resources:
        with resources.db.engine.begin() as database:
            pad(database, "sum", subscriptions=len(SUBSCRIPTIONS) - 1, events=0)
            database.exec_driver_sql(
                f"UPDATE accounts SET clock = NULL; UPDATE wakeups SET clock = NULL; DELETE FROM clocks; {_OWN_ANCHORS}"
            )
        fill(resources, began, DAYS, max(events // len(SUBSCRIPTIONS), DAYS), keep_events=bool(events))
        yield resources


def _cpu_seconds(sender: Sender, resources: Resources) -> dict[str, float]:
    """PostgreSQL's is that of the connections to these books, without its background processes."""
    ours = text("SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND client_port IS NOT NULL")
    with resources.db.engine.connect() as database:
        backends = [psutil.Process(pid) for pid in database.scalars(ours)]
    processes = {"server": [sender.server], "PostgreSQL": backends}
    return {who: sum(sum(each.cpu_times()[:2]) for each in found) for who, found in processes.items()}


def month_times(rig: Rig, events: int) -> dict[tuple[str, str], list[float]]:
    """The median milliseconds of reading and of closing each kind of meter, with `SMALL_MONTH` events and `events`."""
    times = {}
    with _full_month(rig, SMALL_MONTH) as small, _full_month(rig, events) as large:
        for name, action, now in (("Reading", _read, _FEBRUARY - timedelta(seconds=1)), ("Closing", _close, _FEBRUARY)):
            for resources in (small, large):
                with resources.db.write() as session:
                    move_clock(session, CLOCK, now)
            for count in COUNTS:
                calls = [partial(action, small, count), partial(action, large, count)]
                times[name, count] = medians(list(calls), TURNS, time.perf_counter)
    return times


@contextmanager
def _full_month(rig: Rig, events: int) -> Iterator[Resources]:
    with metered_books(rig, _JANUARY, COUNTS, allowance=0) as resources:
        fill(resources, _JANUARY, (_FEBRUARY - _JANUARY).days, events)
        yield resources


def _read(resources: Resources, name: str) -> None:
    if not float(read_usage(resources, name)[0].quantity):
        raise SystemExit(f"Subscription {name} shows no usage.")


def _close(resources: Resources, name: str) -> None:
    """The month's invoice is issued and then rolled back, so that the same month can be closed again."""
    with resources.write() as session:
        tx = Transaction(resources, session, f"subscription/{name}", Origin(cause="bill_usage"))
        bill_usage(tx, named_subscription(tx, name))
        if not tx.finish():
            raise SystemExit(f"Subscription {name} got no invoice for its usage.")
        session.rollback()


async def events(rig: Rig, batches: int, stored: int) -> list[bool]:
    if (free := shutil.disk_usage(rig.folder).free) < stored * BYTES_PER_EVENT:
        raise SystemExit(f"{free // 2**20:,} MB of free disk is too little for {stored:,} events; lower --stored.")
    bare, empty, full = runs = intake(rig, batches, stored)
    for name, run in zip(("Bare route", "Duebook", f"With {stored:,} stored"), runs, strict=True):
        cpu = ", ".join(f"{who} {cost * 1000:.1f}" for who, cost in run.cpu.items())
        print(f"{name}: {run.size:,} events, {run.rate:,.0f}/s; CPU µs each: {cpu}")
    report_load()
    return [
        judge("Events a second, to the bare route", empty.rate / bare.rate, least=0.5),
        judge(f"With {stored:,} stored, to none", full.rate / empty.rate, least=0.7),
    ]


async def month(rig: Rig, size: int) -> list[bool]:
    times = month_times(rig, size)
    for (action, count), (few, many) in times.items():
        print(f"{action} a month of {SMALL_MONTH:,} and {size:,} events, `{count}`: {few:.1f} and {many:.1f} ms")
    report_load()
    worst = max(many / few for (_, count), (few, many) in times.items() if count != "unique")
    return [judge("The worst of those ratios, without `unique`", worst, most=3)]
