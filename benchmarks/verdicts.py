"""Printing figures, and whether each meets its target."""

import os
from collections.abc import Sequence

from benchmarks.rig import Run


def report(name: str, runs: Sequence[Run]) -> Run:
    """Returns their total."""
    run, rates = Run.total(runs), [each.rate for each in runs]
    cpu = ", ".join(f"{who} {cost:.0f}" for who, cost in sorted(run.cpu.items(), key=lambda pair: -pair[1]))
    spread = f" ({min(rates):.1f} to {max(rates):.1f})" if len(runs) > 1 else ""
    charged = f", {run.charge_rate:.1f} charges/s" if run.last_charge else ""
    print(f"{name}: {run.size:,} in {run.seconds:.0f} s, {run.rate:.1f}/s{spread}{charged}; {run.megabytes:.0f} MB")
    print(f"    CPU ms each: {run.cost:.0f} ({cpu})", flush=True)
    if run.rescues:
        print(f"    {len(run.rescues)} rescues: {min(run.rescues):.2f} s to {max(run.rescues):.2f} s", flush=True)
    return run


def report_load() -> None:
    print(f"    Load average: {os.getloadavg()[0]:.1f}", flush=True)


def judge(measure: str, figure: float, *, least: float | None = None, most: float | None = None) -> bool:
    met = figure >= least if least is not None else most is not None and figure <= most
    target = f"at least {least:g}" if least is not None else f"at most {most:g}"
    print(f"{'met   ' if met else 'MISSED'}  {measure}: {figure:.4g} ({target})", flush=True)
    return met


def compare(
    measure: str, runs: Sequence[Run], others: Sequence[Run], figure: str, to: str | None = None, **target: float
) -> bool:
    """Judge a figure of all the runs, divided by the others' figure `to`. Each round's ratio shows the spread."""

    def ratio(run: Run, other: Run) -> float:
        return float(getattr(run, figure) / getattr(other, to or figure))

    met = judge(measure, ratio(Run.total(runs), Run.total(others)), **target)
    print(f"            in each round: {', '.join(f'{each:.3g}' for each in map(ratio, runs, others))}", flush=True)
    return met
