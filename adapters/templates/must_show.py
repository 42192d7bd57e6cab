"""What a seller's template must show: the sums that an invoice needs to add up, and what it needs to be paid."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, Generic, TypeVar

from duebook.errors import BadInput
from duebook.money import Money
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


class _Unmarked(PricedLines):
    """An inclusive bill with the same total, as it looks to a template that reads neither `inclusive` nor `net`."""

    @property
    def total(self) -> Money:
        return self.subtotal

    @property
    def net(self) -> Money:
        return self.subtotal


def _inclusion_hidden(bill: PricedLines) -> PricedLines:
    return _Unmarked(**dict(bill.but(inclusive=False))) if bill.inclusive and bill.tax_amount else bill


def _taxes_merged(bill: PricedLines) -> PricedLines:
    return bill.but(taxes=(bill.tax.charged(bill.tax_amount),)) if bill.tax_amount and bill.taxes[1:] else bill


def _reverse_charges(policy: Policy) -> str | None:
    return "tax.reverse_charge" if policy.tax.reverse_charge else None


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
    Sum(
        "each of several taxes",
        lambda policy: "tax.rates" if any(len(rate.taxes or ()) > 1 for rate in policy.tax.rates) else None,
        _taxes_merged,
        "print the name, rate and amount of each of bill.taxes",
    ),
    Sum(
        "that prices include tax",
        lambda policy: "tax.inclusive" if policy.tax.inclusive else None,
        _inclusion_hidden,
        "say so if bill.inclusive, or print bill.net",
    ),
    Sum(
        "the reverse charge",
        _reverse_charges,
        lambda bill: bill.but(taxes=tuple(tax.but(reverse_charge=False) for tax in bill.taxes)),
        "say so if bill.tax.reverse_charge",
    ),
)
"""One of `samples.WITH_EVERY_SUM` has each of them."""

TAX_IDS = (
    Term(
        "the buyer's tax id",
        _reverse_charges,
        lambda it: it.but(buyer=it.buyer.but(tax_id=None)) if it.bill.tax.reverse_charge else it,
        "print buyer.tax_id",
    ),
    Term(
        "your tax id",
        _reverse_charges,
        lambda it: it.but(seller=it.seller.but(tax_id=None)) if it.bill.tax.reverse_charge else it,
        "print seller.tax_id",
    ),
)
"""The PDF of an invoice or a credit note with the reverse charge shows these."""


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
