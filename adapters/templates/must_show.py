"""The sums that a seller's template must show, since an invoice that has one does not add up without it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from duebook.errors import BadInput
from duebook.prices import PriceTable
from rules.documents import PricedLines
from rules.policy import Policy


@dataclass(frozen=True)
class Sum:
    name: str
    setting: Callable[[Policy], str | None]
    """The table of billing.toml, if any, that makes invoices likely to have it."""
    hidden: Callable[[PricedLines], PricedLines]
    """The bill with the same total, and no sign of this sum. A template that prints both alike does not show it."""
    advice: str


def _discount_hidden(bill: PricedLines) -> PricedLines:
    lines = (line.but(kind="charge", description="") if line.kind == "discount" else line for line in bill.lines)
    return bill.but(lines=tuple(lines))


def _allows_small_totals(policy: Policy) -> str | None:
    listed = (
        price for each in policy.products.values() for cycle in each.by_cycle.values() for price in cycle.values()
    )
    tables = any(isinstance(price, PriceTable) for price in listed)
    return "plans" if policy.plans else "coupons" if policy.coupons else "products" if tables else None


MUST_SHOW = (
    Sum(
        "a discount",
        lambda policy: "coupons" if policy.coupons else None,
        _discount_hidden,
        "print every line of bill.lines with its description",
    ),
    Sum(
        "what the balance pays or carries",
        _allows_small_totals,
        lambda bill: bill.but(from_balance=None, carried=None),
        "print bill.from_balance and bill.due",
    ),
)
"""`samples.FULL_INVOICE` has each of them."""


class SumNotShown(ValueError):
    """A template left out a sum that its invoice has. The built-in one is used for that invoice."""


def not_shown(bill: PricedLines, render: Callable[[PricedLines], str], printed: str) -> Iterator[Sum]:
    """`printed` is what `render` gives for this bill."""
    return (each for each in MUST_SHOW if (hidden := each.hidden(bill)) != bill and render(hidden) == printed)


def refuse_gap(missing: Iterable[Sum], policy: Policy, files: Iterable[Path]) -> None:
    """`files` are the seller's templates that may be at fault."""
    for each in missing:
        if table := each.setting(policy):
            where = " or ".join(map(str, files))
            raise BadInput(f"{where} does not show {each.name}, which [{table}] in billing.toml needs; {each.advice}.")
