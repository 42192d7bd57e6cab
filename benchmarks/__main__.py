"""`make bench`: renewals, large books and usage events, each beside a baseline. See docs/performance.md."""

import argparse
import asyncio
import os
import platform
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from adapters.logs import configure_logging
from adapters.settings import Settings
from benchmarks.console import console
from benchmarks.counter import counter
from benchmarks.history import history
from benchmarks.large_account import SMALL, accounts
from benchmarks.renewals import RIVALS, mixed, rates, scale
from benchmarks.rig import Rig
from benchmarks.upgrade import upgrade
from benchmarks.usage_run import events, month
from runtime.temporal_server import TemporalServer
from tests.servers.postgres import PostgresServer

PARTS: dict[Callable[..., Awaitable[list[bool]]], Callable[[argparse.Namespace], list[Any]]] = {
    accounts: lambda options: [options.crowd],
    rates: lambda options: [options.size, options.rounds, options.only],
    counter: lambda options: [options.renewals],
    scale: lambda options: [options.size, options.books],
    console: lambda options: [options.books],
    history: lambda options: [options.years],
    events: lambda options: [options.batches, options.stored],
    month: lambda options: [options.in_month],
    upgrade: lambda options: [options.books],
    mixed: lambda options: [options.size, options.event_rate],
}
"""Each with its sizes."""
FSYNC = {"fsync": "on", "full_page_writes": "on"}
WITH_FSYNC = (counter, events, month, upgrade, mixed)


def setting(given: str) -> tuple[str, str]:
    name, value = given.split("=", 1)
    return name, value


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("part", nargs="?", choices=[part.__name__ for part in PARTS], help="run only this part")
    parser.add_argument("--size", type=int, default=150, help="renewals due at once, in each batch")
    parser.add_argument("--rounds", type=int, default=3, help="batches that each rival of `rates` gets")
    parser.add_argument("--only", nargs="*", choices=RIVALS, default=RIVALS, help="the rivals of `rates`")
    parser.add_argument("--renewals", type=int, default=10, help="renewals that `counter` watches")
    parser.add_argument(
        "--books", type=int, default=100_000, help="subscriptions in the large books of `scale` and `console`"
    )
    parser.add_argument("--years", type=int, default=50, help="how long `history` lives")
    parser.add_argument("--crowd", type=int, default=5000, help="how many of a thing the large account has")
    parser.add_argument("--batches", type=int, default=100, help="batches that `events` sends to each server")
    parser.add_argument("--stored", type=int, default=10_000_000, help="events in the large books of `events`")
    parser.add_argument("--in-month", type=int, default=1_000_000, help="events of each meter in the large `month`")
    parser.add_argument("--event-rate", type=int, default=2000, help="events a second during `mixed`")
    parser.add_argument(
        "--postgres", type=setting, action="append", default=[], metavar="NAME=VALUE", help="a setting of PostgreSQL"
    )
    options = parser.parse_args()
    if min(options.rounds, options.batches, options.stored, options.in_month, options.event_rate) < 1:
        parser.error("--rounds, --batches, --stored, --in-month and --event-rate are at least 1")
    if min(options.size, options.renewals) < 2 or options.books <= 1000:
        parser.error("--size and --renewals are at least 2, and --books is over 1,000")
    if options.crowd < SMALL:
        parser.error(f"--crowd is at least {SMALL}")
    return options


async def main() -> int:
    options = read_options()
    configure_logging("warning")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    met = []
    with TemporaryDirectory() as folder, TemporalServer(Settings()) as temporal:
        # No worker gets the caller's own settings: they may name live gateways.
        for name in [name for name in os.environ if name.startswith(("DUEBOOK_", "TEMPORAL_"))]:
            del os.environ[name]
        for part, sizes in PARTS.items():
            if options.part in (None, part.__name__):
                settings = (FSYNC if part in WITH_FSYNC else {}) | dict(options.postgres)
                began = time.monotonic()
                with PostgresServer(**settings) as postgres:
                    met += await part(Rig(temporal, postgres, Path(folder)), *sizes(options))
                print(f"`{part.__name__}` took {time.monotonic() - began:.0f} s.\n", flush=True)
    return 0 if all(met) else 1


if __name__ == "__main__":
    raise SystemExit(asyncio.run(main()))
