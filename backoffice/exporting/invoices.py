"""Invoices and credit notes, one by one and summed by tax jurisdiction."""

from collections import Counter, defaultdict
from decimal import Decimal
from heapq import merge
from operator import itemgetter
from typing import Any

from sqlalchemy.orm import aliased
from sqlmodel import col, select

from backoffice.exporting.receivables import open_by_invoice
from backoffice.exporting.table import Rows, Span
from billing.transaction import Transaction
from duebook.money import Money
from models.invoices import CreditNote, Invoice
from models.unreadable import readable, report_unmatchable
from rules.documents import InvoiceContent, PricedLines

HEADER = (
    *("date", "number", "kind", "account", "name", "subscription", "currency", "net", "tax", "total", "fees_listed"),
    *("status", "closed", "void_reason", "credits_invoice", "period_start", "period_end"),
    *("country", "state", "tax_place", "tax_percent", "tax_certificate"),
    *("plan", "discount", "from_balance", "due"),
    *("due_at", "po_number", "open", "replaces", "taken_over"),
)
TAX_HEADER = (
    *("currency", "jurisdiction", "treatment", "percent", "invoices", "net_invoiced", "tax_invoiced"),
    *("net_voided", "tax_voided", "net_credited", "tax_credited", "net", "tax"),
)
_NOTE_STATUS = {"refund": "refunded", "credit": "credited", "reissue": "reissued"}


def invoices(tx: Transaction, span: Span) -> Rows:
    """Those issued in the span, with the status that they had at its end. A credit note's sums are negative."""
    report_unmatchable(tx.session, Invoice, CreditNote)
    notes = readable(tx.session, _in_order(CreditNote, span, select(CreditNote)))
    credits = (_row(note, _sums(note, -1), (_NOTE_STATUS[note.cause], note.issued_at, None)) for note in notes)
    yield from merge(_invoices(tx, span), credits, key=itemgetter(0))


def _in_order(table: type[Invoice] | type[CreditNote], span: Span, query: Any) -> Any:
    return query.where(span.contains(table.issued_at)).order_by(col(table.issued_at), col(table.sequence))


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
        *(buyer.country, buyer.state, bill.tax.place, _percent(content), bill.tax.exemption),
        *(_terms(bill) if content.kind not in ("fees", "credit_note") else (None,) * 4),
        *(content.due_at, buyer.po_number, owed, content.replaces, bill.settled_before),
    )


def _terms(bill: PricedLines) -> tuple[Any, ...]:
    """An upgrade names two plans, and the last is the one that it buys."""
    plan = next((line.plan for line in reversed(bill.lines) if line.plan), None)
    discount = Money.total((line.amount for line in bill.lines if line.kind == "discount"), bill.currency)
    return plan, discount.times(-1), bill.from_balance or Money(0, bill.currency), bill.due


def _percent(content: InvoiceContent) -> Decimal:
    return (content.bill.tax.rate * 100).normalize()


def tax(tx: Transaction, span: Span) -> Rows:
    """An invoice counts when it is issued. A credit note takes off its sum, and a void takes off the rest."""
    report_unmatchable(tx.session, Invoice, CreditNote)
    documents = select(Invoice).where(col(Invoice.status) != "statement")
    queries = (
        documents.where(span.contains(Invoice.issued_at)),
        documents.where(col(Invoice.status) == "void", span.contains(Invoice.closed_at)),
        select(CreditNote).where(span.contains(CreditNote.issued_at)),
    )
    sums: dict[tuple[str, str, str, Decimal], list[int]] = defaultdict(lambda: [0] * 6)
    issued = Counter[tuple[str, str, str, Decimal]]()
    for place, query in enumerate(queries):
        for document in readable(tx.session, query):
            key = _jurisdiction(document.content)
            issued[key] += place == 0
            total, its_tax = document.total, document.tax
            if place == 1:
                total, its_tax = total - document.credited, its_tax - document.refunded_tax
            sums[key][2 * place] += total - its_tax
            sums[key][2 * place + 1] += its_tax
    for key, minors in sorted(sums.items()):
        left = (minors[part] - minors[2 + part] - minors[4 + part] for part in (0, 1))
        yield *key, issued[key], *(Money(minor, key[0]) for minor in (*minors, *left))


def _jurisdiction(content: InvoiceContent) -> tuple[str, str, str, Decimal]:
    rate, buyer = content.bill.tax, content.buyer
    place = rate.place or "-".join(part for part in (buyer.country, buyer.country and buyer.state) if part)
    treatment = "exempt" if rate.exemption else "taxed" if rate.place else "no_rate"
    return content.bill.currency, place or "unknown", treatment, _percent(content)
