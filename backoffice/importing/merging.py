"""What several rows say of one thing, and the sums in their cells once the currency is known."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from adapters.files.numbers import Sum
from backoffice.importing.columns import as_clause
from duebook.errors import Refused
from duebook.money import Money
from rules.policy import Policy
from rules.pricing import chargeable

Report = Callable[[int, str, str], None]
"""Takes a fault's line, column and message."""
ReadRow = tuple[int, dict[str, Any]]
"""A line and its values. An empty cell has no entry, and one that was reported as unreadable has None."""


@dataclass
class MergedRows:
    """What several rows say of one thing. A row may leave out what another says, but not contradict it."""

    line: int
    report: Report
    values: dict[str, Any] = field(default_factory=dict)
    lines: dict[str, int] = field(default_factory=dict)

    def add(self, row: ReadRow, columns: Iterable[str], *, of: str) -> None:
        line, values = row
        for column in columns:
            if column not in values:
                continue
            known, value = self.values.get(column), values[column]
            if known is None:
                self.values[column], self.lines[column] = value, line
            elif value is not None and _compared(column, known) != _compared(column, value):
                self.report(line, column, f"differs from line {self.lines[column]}, which is of the same {of}")

    def fault(self, column: str, message: str) -> None:
        self.report(self.lines.get(column, self.line), column, message)

    def require(self, *columns: str) -> None:
        for column in columns:
            if column not in self.values:
                self.report(self.line, column, "this cell is empty, and a value is required")

    def sum_in(self, column: str, currency: str | None, *, charged_under: Policy | None = None) -> Decimal | None:
        """None for an empty or faulty cell. With a policy, it must be zero or at least the minimum charge."""
        if currency is None or self.values.get(column) is None:
            return None
        try:
            money = _money(self.values[column], currency)
            what = "the sum" if column == "amount_due" else "the price"
            return (chargeable(money, charged_under, what=what) if charged_under else money).amount
        except Refused as refusal:
            self.fault(column, as_clause(refusal))
        except ValueError as error:
            self.fault(column, str(error))
        return None


def _compared(column: str, value: Any) -> Any:
    return value.amount if isinstance(value, Sum) else value.lower() if column == "email" else value


def _money(written: Sum, currency: str) -> Money:
    if not written.fits(currency):
        raise ValueError(f"the sum is marked {' '.join(written.signs)}, and the account's currency is {currency}")
    return Money.parse(written.amount, currency)
