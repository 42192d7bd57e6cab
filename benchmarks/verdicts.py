"""Printing figures, and whether each meets its target."""

import os

from benchmarks.rig import Run


def report(name: str, run: Run) -> Run:
    cpu = ", ".join(f"{who} {cost:.0f}" for who, cost in sorted(run.cpu.items(), key=lambda pair: -pair[1]))
    charged = f", last charge at {run.last_charge:.0f} s" if run.last_charge else ""
    print(f"{name}: {run.size:,} in {run.seconds:.0f} s, {run.rate:.1f}/s{charged}; {run.megabytes:.0f} MB")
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
