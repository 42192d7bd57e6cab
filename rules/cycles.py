"""The billing cycles. All other code goes by a cycle's months, and takes its words from this table."""

from typing import NamedTuple

from duebook.fields import Cycle


class CycleLength(NamedTuple):
    months: int
    unit: str
    """As in "each year"."""
    adverb: str
    """As in "billed annually"."""


CYCLES: dict[Cycle, CycleLength] = {
    "monthly": CycleLength(1, "month", "monthly"),
    "quarterly": CycleLength(3, "quarter", "quarterly"),
    "semiannual": CycleLength(6, "half-year", "every six months"),
    "annual": CycleLength(12, "year", "annually"),
}


def cycle_of(months: int) -> Cycle:
    return next(cycle for cycle, length in CYCLES.items() if length.months == months)


def other_cycle(cycle: Cycle) -> Cycle:
    """The cycle that the portal offers to switch to, and that the column `other_price` is about."""
    return cycle_of(12 if CYCLES[cycle].months == 1 else 1)
