"""`make bench`: renewals, large books and usage events, each beside a baseline. See docs/performance.md."""

import argparse
import asyncio
import os
import platform
import shutil
from collections.abc import Awaitable, Callable
from dataclasses import replace
from pathlib import Path
from statistics import median, quantiles
from tempfile import TemporaryDirectory

from adapters.logs import configure_logging
from adapters.settings import Settings
from benchmarks.baseline_run import baseline_run
from benchmarks.billing_run import Shape, billing_run
from benchmarks.crowds import CROWDS, MONTHLY
from benchmarks.history import history_lengths
from benchmarks.large_account import SMALL, command_times
from benchmarks.rig import Rig, Run
from benchmarks.usage_run import BYTES_PER_EVENT, SMALL_MONTH, intake, month_times
from duebook.commands import MAX_BATCH
from runtime.temporal_server import TemporalServer
from tests.servers.postgres import PostgresServer


def report(name: str, run: Run) -> Run:
    cpu = ", ".join(f"{who} {cost:.0f}" for who, cost in sorted(run.cpu.items(), key=lambda pair: -pair[1]))
    charged = f", last charge at {run.last_charge:.0f} s" if run.last_charge else ""
    print(f"{name}: {run.size:,} in {run.seconds:.0f} s, {run.rate:.1f}/s{charged}; {run.megabytes:.0f} MB")
    print(f"    CPU ms each: {run.cost:.0f} ({cpu})", flush=True)
    if run.rescues:
        print(f"    {len(run.rescues)} rescues: {min(run.rescues):.2f} s to {max(run.rescues):.2f} s", flush=True)
    return run


def judge(measure: str, figure: float, *, least: float | None = None, most: float | None = None) -> bool:
    met = figure >= least if least is not None else most is not None and figure <= most
    target = f"at least {least:g}" if least is not None else f"at most {most:g}"
    print(f"{'met   ' if met else 'MISSED'}  {measure}: {figure:.4g} ({target})", flush=True)
    return met


async def rates(rig: Rig, size: int) -> list[bool]:
    # A shared machine's speed drifts, so Duebook runs next to both of its rivals, with the floor on either side.
    shape = Shape(size, rescues=max(size // 40, 2))
    before = report("Floor", await baseline_run(rig, "Floor", size))
    plain = report("Plain design", await baseline_run(rig, "Plain", size))
    ours = report("Duebook", await billing_run(rig, shape))
    slow = report("With a 500 ms gateway", await billing_run(rig, replace(shape, latency=0.5)))
    after = report("Floor again", await baseline_run(rig, "Floor", size))
    return [
        judge("Renewals a second, to the floor", 2 * ours.rate / (before.rate + after.rate), least=0.25),
        judge("Renewals a second, to the plain design", ours.rate / plain.rate, least=1),
        judge("With a 500 ms gateway, to an instant one", slow.rate / ours.rate, least=0.8),
        judge("payment_updated to active, p95 in s", quantiles(ours.rescues, n=20, method="inclusive")[-1], most=2),
        judge("A worker's memory, in MB", ours.megabytes, most=600),
    ]


async def scale(rig: Rig, size: int) -> list[bool]:
    crowded = Shape(size, in_books=99 * size, running=9 * size)
    before = report(f"{size:,} in the books", await billing_run(rig, Shape(size)))
    large = report(f"{100 * size:,} in the books", await billing_run(rig, crowded))
    after = report(f"{size:,} in the books again", await billing_run(rig, Shape(size)))

    def growth(figure: Callable[[Run], float]) -> float:
        return 2 * figure(large) / (figure(before) + figure(after))

    return [
        judge("A renewal's CPU, with 100 times the books", growth(lambda run: run.cost), most=1.2),
        judge("A renewal's time, with 100 times the books", growth(lambda run: run.seconds), most=1.2),
        judge("A worker's memory, with 10 times the workflows", growth(lambda run: run.megabytes), most=1.1),
    ]


async def history(rig: Rig, years: int) -> list[bool]:
    lengths = await history_lengths(await rig.namespace(), rig.folder / "history", years)
    print(f"{len(lengths)} months: {min(lengths)} to {max(lengths)} events each, and {lengths[-1]} in the last")
    return [judge(f"History events in a month, over {years} years", max(lengths), most=60)]


async def accounts(rig: Rig, size: int) -> list[bool]:
    met = []
    for crowd in CROWDS:
        times = command_times(rig, crowd, size)
        listed = "; ".join(f"{name} {few:.1f} and {many:.1f}" for name, (few, many) in times.items())
        print(f"Median ms with {SMALL} and {size:,} {crowd}: {listed}")
        worst = max(many / few for few, many in times.values())
        met.append(judge("The worst of those ratios", worst, most=2 if crowd == MONTHLY else 1.2))
    return met


def report_load() -> None:
    print(f"    Load average: {os.getloadavg()[0]:.1f}", flush=True)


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


async def mixed(rig: Rig, size: int, rate: int) -> list[bool]:
    report("Metered renewals", await billing_run(rig, Shape(size, usage=0)))
    report_load()
    run = report(f"With {rate:,} events a second", await billing_run(rig, Shape(size, usage=rate)))
    waits, reached = run.usage_waits, len(run.usage_waits) * MAX_BATCH / run.seconds
    print(f"    {reached:,.0f} events a second; a batch took {median(waits):.2f} s, and at most {max(waits):.2f} s")
    report_load()
    return []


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
