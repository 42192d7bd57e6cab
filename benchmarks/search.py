"""Each kind of search, in small and large books by turns."""

import time
from collections.abc import Callable
from random import Random
from statistics import median

from backoffice.reports.search import find
from benchmarks.console_books import MONTHS, name_of
from billing.resources import Resources

TRIES = 100
SEARCHES: dict[str, Callable[[int], str]] = {
    "An email": lambda n: f"ADA@FIRM{n}.TEST",
    "A whole name": lambda n: name_of(n).upper(),
    "A common word": lambda n: "MÜLL",
    "A subscription's id": lambda n: f"SUB-{n}-MAIN",
    "An invoice's number": lambda n: f"inv-{1_000_000 + n * MONTHS}",
    "A gateway's reference": lambda n: f"PI_{n * MONTHS}",
}


def compare(name: str, books: dict[int, Resources]) -> float:
    """The books are by their size."""
    pick, times = Random(0).randrange, {size: list[float]() for size in books}
    for _ in range(TRIES):
        for size, resources in books.items():
            wanted, start = SEARCHES[name](pick(size)), time.perf_counter()
            if not find(resources, wanted):
                raise SystemExit(f"{wanted} was not found.")
            times[size].append(time.perf_counter() - start)
    few, many = (median(each) * 1000 for each in times.values())
    print(f"{name:<23}{few:6.1f} ms {many:6.1f} ms {many / few:5.2f} times", flush=True)
    return many / few
