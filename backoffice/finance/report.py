"""What every finance report takes and gives. The command line, the API and the console all show this."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal

Cell = str | int | Decimal | date | None
"""A sum is a Decimal with its currency's places, and a month is text such as `2027-01`."""


@dataclass(frozen=True)
class Scope:
    """Which days and which accounts a report covers."""

    first_day: date
    last_day: date
    """Both are included, in UTC."""
    clock: str | None = None
    """Only the accounts on this test clock, and by its time. Without it, only those in real time."""
    by: str | None = None
    """A further column to divide the rows by, such as `product`."""


@dataclass(frozen=True)
class Report:
    """Rows in order. Each has a `currency`, and most a `month`."""

    name: str
    columns: tuple[str, ...]
    rows: Sequence[dict[str, Cell]]
    notes: tuple[str, ...] = ()
    """What a reader must know of these figures, such as that the last month has not ended."""
