"""Net sales and tax by jurisdiction and rate, as a tax return needs them."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

from sqlmodel import col, select

from backoffice.exporting.table import Rows, Span
from billing.transaction import Transaction
from duebook.money import Money
from models.invoices import CreditNote, Invoice
from models.unreadable import readable, report_unmatchable
from rules.documents import ChargedTax, InvoiceContent, Tax
from rules.tax import taxes_left

_SUMS = ("net_invoiced", "tax_invoiced", "net_voided", "tax_voided", "net_credited", "tax_credited", "net", "tax")
HEADER = (
    *("currency", "jurisdiction", "treatment", "percent", "invoices", *_SUMS),
    *("tax_name", "reason", "buyer_tax_id", "sales"),
)


class _Heading(NamedTuple):
    """What the sums of one row have in common."""

    currency: str
    jurisdiction: str
    treatment: str
    percent: Decimal
    tax_name: str
    reason: str
    buyer_tax_id: str


def tax(tx: Transaction, span: Span) -> Rows:
    """Each of several taxes has the whole net in its row, and only the first has it in `sales`."""
    report_unmatchable(tx.session, Invoice, CreditNote)
    rows: dict[_Heading, Counter[str]] = defaultdict(Counter)
    for what, invoice, net, taxes in _entries(tx, span):
        sign = 1 if what == "invoiced" else -1
        for position, each in enumerate(taxes):
            row = rows[_heading(invoice, each)]
            row.update({f"net_{what}": net.minor, f"tax_{what}": each.amount.minor, "invoices": int(sign > 0)})
            row.update(net=sign * net.minor, tax=sign * each.amount.minor, sales=0 if position else sign * net.minor)
    for heading, row in sorted(rows.items()):
        cells = heading._asdict() | {name: Money(row[name], heading.currency) for name in (*_SUMS, "sales")}
        cells["invoices"] = row["invoices"]
        yield [None if cells[name] == "" else cells[name] for name in HEADER]


def _entries(tx: Transaction, span: Span) -> Iterator[tuple[str, InvoiceContent, Money, Sequence[ChargedTax]]]:
    """An invoice counts when it is issued. A credit note takes off its sum, and a void takes off the rest."""
    ours = span.covers(Invoice.account)
    issued = select(Invoice).where(ours, col(Invoice.status) != "statement", span.contains(Invoice.issued_at))
    for invoice in readable(tx.session, issued):
        yield "invoiced", invoice.content, invoice.content.bill.net, invoice.content.bill.taxes

    notes = select(CreditNote, Invoice).join(Invoice, col(Invoice.serial) == CreditNote.invoice).where(ours)
    for note, invoice in readable(tx.session, notes.where(span.contains(CreditNote.issued_at))):
        yield "credited", invoice.content, note.content.bill.net, note.content.bill.taxes

    voided = col(Invoice.status) == "void", span.contains(Invoice.closed_at)
    credited = defaultdict(list)
    for note, _ in readable(tx.session, notes.where(*voided)):
        credited[note.invoice].append(note.content.bill)
    for invoice in readable(tx.session, select(Invoice).where(ours, *voided)):
        bill, earlier = invoice.content.bill, credited[invoice.serial]
        net = bill.net - Money.total((each.net for each in earlier), bill.currency)
        yield "voided", invoice.content, net, taxes_left(bill, earlier)


def _heading(invoice: InvoiceContent, tax: Tax) -> _Heading:
    buyer = invoice.buyer
    place = tax.place or "-".join(part for part in (buyer.country, buyer.country and buyer.state) if part)
    where = invoice.bill.currency, place or "unknown", treatment(tax), percent(tax)
    return _Heading(*where, tax.name or "", _why_untaxed(invoice, tax), (tax.reverse_charge and buyer.tax_id) or "")


def _why_untaxed(invoice: InvoiceContent, tax: Tax) -> str:
    if tax.exemption:
        return "certificate"
    if tax.place:
        return "reverse_charge" if tax.reverse_charge else "" if tax.rate else "zero_rate"
    if invoice.bill.is_imported_debt:
        return "imported"
    return "no_rate" if invoice.buyer.country else "no_country"


def treatment(tax: Tax) -> str:
    if tax.reverse_charge:
        return "reverse_charge"
    return "exempt" if tax.exemption else "taxed" if tax.place else "no_rate"


def percent(tax: Tax) -> Decimal:
    return (tax.rate * 100).normalize()
