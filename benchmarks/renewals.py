"""The parts that time a billing run."""

from collections.abc import Callable
from dataclasses import replace
from statistics import median, quantiles

from benchmarks.baseline_run import baseline_run
from benchmarks.billing_run import Shape, billing_run
from benchmarks.rig import Rig, Run
from benchmarks.verdicts import judge, report, report_load
from duebook.commands import MAX_BATCH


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


async def mixed(rig: Rig, size: int, rate: int) -> list[bool]:
    report("Metered renewals", await billing_run(rig, Shape(size, usage=0)))
    report_load()
    run = report(f"With {rate:,} events a second", await billing_run(rig, Shape(size, usage=rate)))
    waits, reached = run.usage_waits, len(run.usage_waits) * MAX_BATCH / run.seconds
    print(f"    {reached:,.0f} events a second; a batch took {median(waits):.2f} s, and at most {max(waits):.2f} s")
    report_load()
    return []
