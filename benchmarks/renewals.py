"""The parts that time a billing run."""

from collections.abc import Collection
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial
from statistics import median, quantiles

from benchmarks.billing_run import CJK, FULL, METERED, Shape, Site, site
from benchmarks.floor import floor
from benchmarks.rig import WARM_UP, Rig, Run, take_turns
from benchmarks.usage_sender import SERVE, sending_to
from benchmarks.verdicts import compare, judge, report, report_load
from duebook.commands import MAX_BATCH
from worker import CACHED_WORKFLOWS

RELEASE = "0.1.0"
SHAPES = {RELEASE: Shape(release=RELEASE), "duebook": Shape(), "full": Shape(FULL), "slow": Shape(latency=0.5)}
RIVALS = ("floor", RELEASE, "full", "slow", "cjk")
RATIOS = (
    (f"Renewals a second, to {RELEASE}", "duebook", RELEASE, "rate", 1.3),
    ("Renewals a second, to the floor", "duebook", "floor", "rate", 0.27),
    ("Charges a second, to the floor", "duebook", "floor", "charge_rate", 0.5),
    ("With a plan, a discount, usage and VAT, to plain renewals", "full", "duebook", "rate", 0.85),
    ("With a 500 ms gateway, to an instant one", "slow", "duebook", "rate", 0.8),
)
"""Each measure: whose figure it is, whose rate divides it, the figure, and its target."""
FLOOR_TIMES = 3
"""The floor's batches are this much larger, so that they take about as long."""
RENEWALS_PER_RESCUE = 30
MEGABYTES = 600


async def rates(rig: Rig, size: int, rounds: int, rivals: Collection[str]) -> list[bool]:
    rescues = max(size // RENEWALS_PER_RESCUE, 1)
    async with AsyncExitStack() as stack:
        batches, sites = {}, {}
        if "floor" in rivals:
            batches["floor"] = partial((await stack.enter_async_context(floor(rig))).batch, FLOOR_TIMES * size)
        for name, shape in SHAPES.items():
            if name in ("duebook", *rivals):
                sites[name] = await stack.enter_async_context(site(rig, replace(shape, overdue=rescues * rounds)))
                sites[name].rescues, batches[name] = rescues, partial(sites[name].batch, size)
        runs = await take_turns(batches, rounds)
        cjk = await _cjk_batch(sites["duebook"], size, WARM_UP + size * rounds) if "cjk" in rivals else None
    totals = {name: report(name, made) for name, made in runs.items()}
    ours = Run.total([totals[name] for name in ("duebook", "full") if name in totals])
    met = [
        compare(measure, runs[name], runs[other], figure, "rate", least=least)
        for measure, name, other, figure, least in RATIOS
        if {name, other} <= runs.keys()
    ]
    if len(ours.rescues) > 1:
        p95 = quantiles(ours.rescues, n=20, method="inclusive")[-1]
        met.append(judge(f"payment_updated to active, p95 of {len(ours.rescues)} in s", p95, most=1))
    met.append(judge("A worker's memory, in MB", ours.megabytes, most=MEGABYTES))
    if cjk:
        megabytes = report("cjk", [cjk]).megabytes
        met.append(judge("With a full cache and CJK invoices, in MB", megabytes, most=MEGABYTES))
    return met


async def _cjk_batch(used: Site, size: int, workflows: int) -> Run:
    """On a worker that has `workflows` already."""
    if (room := CACHED_WORKFLOWS - workflows - size) > 0:
        await used.grow(room, running=room)
    used.customer, used.rescues = CJK, 0
    return await used.batch(size)


async def scale(rig: Rig, size: int, books: int) -> list[bool]:
    """By default the small site's workflows just fill its worker's cache."""
    running, rounds = books * 7 // 1000, 2
    async with site(rig, Shape()) as small, site(rig, Shape()) as large:
        await small.grow(books // 100, running=running)
        await large.grow(books, running=10 * running)
        runs = await take_turns({"small": partial(small.batch, size), "large": partial(large.batch, size)}, rounds)
    report(f"{books // 100:,} in the books, {running:,} running", runs["small"])
    report(f"{books:,} in the books, {10 * running:,} running", runs["large"])
    growth = partial(compare, runs=runs["large"], others=runs["small"])
    return [
        growth("A renewal's CPU, with 100 times the books", figure="cost", most=1.2),
        growth("A renewal's time, with 100 times the books", figure="seconds", most=1.2),
        growth("A worker's memory, with 10 times the workflows", figure="megabytes", most=1.1),
    ]


async def mixed(rig: Rig, size: int, rate: int) -> list[bool]:
    async with site(rig, Shape(METERED)) as metered:
        report("Metered renewals", [await metered.batch(size)])
        report_load()
        with sending_to(SERVE, metered.settings) as sender:
            metered.usage = sender, rate
            run = report(f"With {rate:,} events a second", [await metered.batch(size)])
    waits, reached = run.usage_waits, len(run.usage_waits) * MAX_BATCH / run.seconds
    print(f"    {reached:,.0f} events a second; a batch took {median(waits):.2f} s, and at most {max(waits):.2f} s")
    report_load()
    return []
