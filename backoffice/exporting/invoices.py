"""Invoices and credit notes, one by one."""

from heapq import merge
from operator import itemgetter
from typing import Any

from sqlalchemy.orm import aliased
from sqlmodel import col, select

from backoffice.exporting.receivables import open_by_invoice
from backoffice.exporting.table import Rows, Span
from backoffice.exporting.tax import percent, treatment
from billing.transaction import Transaction
from duebook.money import Money
from models.invoices import CreditNote, Invoice
from models.unreadable import readable, report_unmatchable
from rules.documents import PricedLines

HEADER = (
    *("date", "number", "kind", "account", "name", "subscription", "currency", "net", "tax", "total", "fees_listed"),
    *("status", "closed", "void_reason", "credits_invoice", "period_start", "period_end"),
    *("country", "state", "tax_place", "tax_percent", "tax_certificate"),
    *("plan", "discount", "from_balance", "due"),
    *("due_at", "po_number", "open", "replaces", "taken_over"),
    *("tax_id", "treatment", "tax_inclusive"),
)
_NOTE_STATUS = {"refund": "refunded", "credit": "credited", "reissue": "reissued", "void": "voided"}


def invoices(tx: Transaction, span: Span) -> Rows:
    """Those issued in the span, with the status that they had at its end. A credit note's sums are negative."""
    report_unmatchable(tx.session, Invoice, CreditNote)
    notes = readable(tx.session, _in_order(CreditNote, span, select(CreditNote)))
    credits = (_row(note, _sums(note, -1), (_NOTE_STATUS[note.cause], note.issued_at, None)) for note in notes)
    yield from merge(_invoices(tx, span), credits, key=itemgetter(0))


def _in_order(table: type[Invoice] | type[CreditNote], span: Span, query: Any) -> Any:
    query = query.where(span.contains(table.issued_at), span.covers(table.account))
    return query.order_by(col(table.issued_at), col(table.sequence))


def _invoices(tx: Transaction, span: Span) -> Rows:
    owed, later = open_by_invoice(span.end), aliased(Invoice)
    query = (
        select(Invoice, later.issued_at, owed.c.minor)
        .outerjoin(later, col(later.serial) == Invoice.replaced_by)
        .outerjoin(owed, owed.c.serial == Invoice.serial)
    )
    for invoice, replaced_at, minor in readable(tx.session, _in_order(Invoice, span, query)):
        nothing = Money(0, invoice.currency)
        if invoice.status == "statement":
            # Fees count when they arise. Their invoice only lists them, so it has no total to be counted again.
            for currency, fees in invoice.content.bill.totals.items():
                yield _row(invoice, (currency, None, None, None, fees), ("statement", None, None))
        elif replaced_at and replaced_at < span.end:
            yield _row(invoice, _sums(invoice, 1), ("reissued", replaced_at, None), nothing)
        elif invoice.closed_at and invoice.closed_at < span.end:
            status = "paid" if replaced_at else invoice.status
            yield _row(invoice, _sums(invoice, 1), (status, invoice.closed_at, invoice.void_reason), nothing)
        else:
            yield _row(invoice, _sums(invoice, 1), ("open", None, None), Money(int(minor or 0), invoice.currency))


def _sums(document: Invoice | CreditNote, sign: int) -> tuple[Any, ...]:
    minors = document.total - document.tax, document.tax, document.total
    return document.currency, *(Money(sign * minor, document.currency) for minor in minors), None


def _row(
    document: Invoice | CreditNote, sums: tuple[Any, ...], status_cells: tuple[Any, ...], owed: Money | None = None
) -> tuple[Any, ...]:
    content = document.content
    bill, buyer = content.bill, content.buyer
    return (
        *(document.issued_at, document.number, content.kind, document.account, buyer.name, content.subscription),
        *(*sums, *status_cells, content.credits_invoice, bill.period_start, bill.period_end),
        *(buyer.country, buyer.state, bill.tax.place, percent(bill.tax), bill.tax.exemption),
        *(_terms(bill) if content.kind not in ("fees", "credit_note") else (None,) * 4),
        *(content.due_at, buyer.po_number, owed, content.replaces, bill.settled_before),
        *(buyer.tax_id, treatment(bill.tax), bill.inclusive),
    )


def _terms(bill: PricedLines) -> tuple[Any, ...]:
    """An upgrade names two plans, and the last is the one that it buys."""
    plan = next((line.plan for line in reversed(bill.lines) if line.plan), None)
    discount = Money.total((line.amount for line in bill.lines if line.kind == "discount"), bill.currency)
    return plan, discount.times(-1), bill.from_balance or Money(0, bill.currency), bill.due
