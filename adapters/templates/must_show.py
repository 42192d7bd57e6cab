"""What a seller's template must show: the sums that an invoice needs to add up, and what it needs to be paid."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, Generic, TypeVar

from duebook.errors import BadInput
from duebook.prices import PriceTable
from rules.documents import Document, PricedLines
from rules.policy import Policy

Whole = TypeVar("Whole")


@dataclass(frozen=True)
class Part(Generic[Whole]):
    name: str
    setting: Callable[[Policy], str | None]
    """The table or key of billing.toml, if any, that makes invoices likely to have it."""
    hidden: Callable[[Whole], Whole]
    """The same bill or document with no sign of this part. A template that prints both alike does not show it."""
    advice: str


Sum = Part[PricedLines]
Term = Part[Document]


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
    Sum(
        "what was settled on the invoice that it replaces",
        lambda policy: None,
        lambda bill: bill.but(settled_before=None),
        "print bill.settled_before and bill.due",
    ),
)
"""`samples.FULL_INVOICE` has each of them."""


def _sells_on_terms(policy: Policy) -> str | None:
    return "seller.bank_details" if policy.seller.bank_details else None


def _with_another_due_date(document: Document) -> Document:
    return (
        document.but(due_at=document.due_at + timedelta(days=400))
        if document.due_at and document.bill.due
        else document
    )


def _without_bank_details(document: Document) -> Document:
    return document.but(seller=document.seller.but(bank_details=None)) if document.bill.due else document


HOW_TO_PAY = (
    Term("the due date", _sells_on_terms, _with_another_due_date, "print document.due_at"),
    Term("your bank details", _sells_on_terms, _without_bank_details, "print seller.bank_details"),
)
"""The mail of an invoice on terms shows these."""
TERMS = (
    *HOW_TO_PAY,
    Term(
        "the purchase order",
        lambda policy: None,
        lambda document: document.but(buyer=document.buyer.but(po_number=None)),
        "print buyer.po_number",
    ),
    Term(
        "the invoice that it replaces",
        lambda policy: None,
        lambda document: document.but(replaces=None),
        "print document.replaces",
    ),
)
"""An invoice's PDF shows these. `samples.ON_TERMS` has each of them."""


class SumNotShown(ValueError):
    """A template left out a sum or a term that its invoice has. The built-in one is used for that invoice."""


def not_shown(
    parts: Iterable[Part[Whole]], whole: Whole, render: Callable[[Whole], str], printed: str
) -> Iterator[Part[Whole]]:
    """`printed` is what `render` gives for the whole."""
    return (each for each in parts if (hidden := each.hidden(whole)) != whole and render(hidden) == printed)


def refuse_gap(missing: Iterable[Part[Any]], policy: Policy, files: Iterable[Path]) -> None:
    """`files` are the seller's templates that may be at fault."""
    for each in missing:
        if table := each.setting(policy):
            where = " or ".join(map(str, files))
            setting = table if "." in table else f"[{table}]"
            raise BadInput(f"{where} does not show {each.name}, which {setting} in billing.toml needs; {each.advice}.")
