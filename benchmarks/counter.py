"""How many renewals a second the counter rows allow, whatever the number of workers.

Only one transaction can hold a row, so the limit is the inverse of the time for which a renewal holds it. Renewals come
one at a time, because a machine with no core to spare would be timed for its queue.
"""

import asyncio
import time
from contextlib import closing
from statistics import median

import psycopg2

from benchmarks.billing_run import Shape, Site, site
from benchmarks.lock_watch import ANNOUNCE_LOCKS, LockWatch
from benchmarks.rig import Rig, after
from benchmarks.verdicts import judge, report_load

DELAY = 0.002
"""Seconds added to each round trip."""
PING, FLUSH = "SELECT 1", "SELECT pg_logical_emit_message(true, '', '')"
TURNS = 50


async def counter(rig: Rig, renewals: int) -> list[bool]:
    with LockWatch(rig.postgres.port, DELAY) as watch:
        async with site(rig, Shape(route=watch.route)) as watched:
            url = watched.settings.books_url
            direct, by_proxy, flushed = _time(url, PING), _time(watch.route(url), PING), _time(url, FLUSH)
            print(f"A round trip takes {direct:.2f} ms, {by_proxy:.2f} by the proxy, and {flushed:.2f} with a commit")
            with watched.books.begin() as database:
                database.exec_driver_sql(ANNOUNCE_LOCKS)
            transactions = [held for n in range(renewals) for held in await _renew(watched, watch, f"alone{n}")]
    for row in sorted({row for held in transactions for row in held}):
        _report(f"The row `{row}`", [held[row] for held in transactions if row in held], renewals)
    # One that holds a row may be waiting for another, so the time with any of them is the safe figure.
    limit = _report("Any of them", [max(held.values()) for held in transactions], renewals)
    report_load()
    return [judge("Renewals a second that the counters allow", limit, least=200)]


async def _renew(watched: Site, watch: LockWatch, name: str) -> list[dict[str, float]]:
    """The locks of one renewal, from its billing date to the record of its mail."""
    watched.subscribe(name, due := after(3))
    if time.time() > due.timestamp():
        raise SystemExit("A renewal fell due as it was set up; is the machine busy?")
    await asyncio.sleep(due.timestamp() - time.time() - 0.05)
    before = len(watch.transactions)
    await watched.wait_for(name, 1)
    await asyncio.sleep(0.1)
    if not watch.transactions[before:]:
        raise SystemExit("A renewal was not seen to change any counter.")
    return watch.transactions[before:]


def _report(name: str, holds: list[float], renewals: int) -> float:
    """Returns the renewals a second that these holds allow."""
    seconds = sum(holds) / renewals
    print(f"{name} is held for {seconds * 1000:.2f} ms a renewal, which allows {1 / seconds:.0f}/s")
    each = f"at least {min(holds) * 1000:.2f} ms and a median of {median(holds) * 1000:.2f}"
    print(f"    {len(holds) / renewals:.1f} times, for {each}")
    return 1 / seconds


def _time(url: str, statement: str) -> float:
    """The median, in milliseconds."""
    with closing(psycopg2.connect(url)) as connection:
        connection.autocommit = True
        cursor, times = connection.cursor(), []
        for _ in range(TURNS):
            began = time.perf_counter()
            cursor.execute(statement)
            times.append(time.perf_counter() - began)
    return median(times) * 1000
