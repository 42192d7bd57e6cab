"""`make bench`: renewals, large books and usage events, each beside a baseline. See docs/performance.md."""

import argparse
import asyncio
import os
import platform
from collections.abc import Awaitable, Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from adapters.logs import configure_logging
from adapters.settings import Settings
from benchmarks.history import history
from benchmarks.large_account import SMALL, accounts
from benchmarks.renewals import mixed, rates, scale
from benchmarks.rig import Rig
from benchmarks.usage_run import events, month
from runtime.temporal_server import TemporalServer
from tests.servers.postgres import PostgresServer

PARTS: dict[Callable[..., Awaitable[list[bool]]], Callable[[argparse.Namespace], list[int]]] = {
    accounts: lambda options: [options.crowd],
    rates: lambda options: [options.size],
    scale: lambda options: [options.size // 2],
    history: lambda options: [options.years],
    events: lambda options: [options.batches, options.stored],
    month: lambda options: [options.in_month],
    mixed: lambda options: [options.size // 4, options.event_rate],
}
"""Each with its sizes."""
FSYNC = {"fsync": "on", "full_page_writes": "on"}
WITH_FSYNC = (events, month, mixed)


def setting(given: str) -> tuple[str, str]:
    name, value = given.split("=", 1)
    return name, value


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("part", nargs="?", choices=[part.__name__ for part in PARTS], help="run only this part")
    parser.add_argument(
        "--size", type=int, default=2000, help="renewals due at once; `scale` takes half, `mixed` a quarter"
    )
    parser.add_argument("--years", type=int, default=50, help="how long `history` lives")
    parser.add_argument("--crowd", type=int, default=5000, help="how many of a thing the large account has")
    parser.add_argument("--batches", type=int, default=300, help="batches that `events` sends to each server")
    parser.add_argument("--stored", type=int, default=10_000_000, help="events in the large books of `events`")
    parser.add_argument("--in-month", type=int, default=1_000_000, help="events of each meter in the large `month`")
    parser.add_argument("--event-rate", type=int, default=2000, help="events a second during `mixed`")
    parser.add_argument(
        "--postgres", type=setting, action="append", default=[], metavar="NAME=VALUE", help="a setting of PostgreSQL"
    )
    options = parser.parse_args()
    if min(options.batches, options.stored, options.in_month, options.event_rate) < 1:
        parser.error("--batches, --stored, --in-month and --event-rate are at least 1")
    if options.crowd < SMALL:
        parser.error(f"--crowd is at least {SMALL}")
    return options


async def main() -> int:
    options = read_options()
    configure_logging("warning")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    met = []
    with TemporaryDirectory() as folder, TemporalServer(Settings()) as temporal:
        for part, sizes in PARTS.items():
            if options.part in (None, part.__name__):
                settings = (FSYNC if part in WITH_FSYNC else {}) | dict(options.postgres)
                with PostgresServer(**settings) as postgres:
                    met += await part(Rig(temporal, postgres, Path(folder)), *sizes(options))
    return 0 if all(met) else 1


if __name__ == "__main__":
    raise SystemExit(asyncio.run(main()))
