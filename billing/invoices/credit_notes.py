"""Issuing credit notes."""

from billing.invoices.e_invoices import with_format
from billing.invoices.issuing import seller_of
from billing.transaction import Transaction
from duebook.events import EventType
from duebook.money import Money
from models.columns import new_id
from models.invoices import CreditCause, CreditNote, Invoice, credit_notes_of
from rules.documents import InvoiceContent, Line, PricedLines
from rules.tax import taxes_credited


def issue_credit_note(tx: Transaction, invoice: Invoice, amount: Money, cause: CreditCause = "refund") -> CreditNote:
    """The amount includes its share of the tax."""
    if cause == "refund":
        invoice.refunded += amount.minor
    else:
        invoice.credited += amount.minor
    original, bill = invoice.content, _credited_bill(tx, invoice, amount, cause)
    tax = bill.tax_amount
    invoice.refunded_tax += tax.minor
    content = InvoiceContent(
        kind="credit_note",
        seller=seller_of(tx.policy).but(bank_details=None),
        buyer=original.buyer,
        bill=bill,
        subscription=original.subscription,
        credits_invoice=invoice.number,
        preceding_issued_at=invoice.issued_at,
    )
    content = with_format(tx, content)
    note = CreditNote(
        serial=new_id("crn"),
        invoice=invoice.serial,
        account=invoice.account,
        currency=invoice.currency,
        total=amount.minor,
        tax=tax.minor,
        cause=cause,
        content=content,
        layout=tx.resources.layout.id,
        issued_at=tx.now,
    )
    tx.number(note)
    about = {"credit_note": note, "invoice": invoice, "total": amount, "tax": tax, "currency": invoice.currency}
    about |= {"e_invoice": content.e_invoice, "no_e_invoice": content.no_e_invoice}
    tx.emit(EventType.CREDIT_NOTE_ISSUED, invoice.account, invoice.subscription, **about)
    return note


def _credited_bill(tx: Transaction, invoice: Invoice, amount: Money, cause: CreditCause) -> PricedLines:
    original = invoice.content.bill
    if cause != "refund" and amount == invoice.amount:
        return original.but(from_balance=None, carried=None, settled_before=None)
    earlier = [note.content.bill for note in credit_notes_of(tx.session, invoice)]
    taxes = tuple(taxes_credited(original, earlier, amount, tx.policy.limits))
    net = amount - Money.total((tax.amount for tax in taxes), invoice.currency)
    words = "Refund of" if cause == "refund" else "Credit on"
    line = Line(kind="refund", description=f"{words} {invoice.number}", quantity=1, unit_price=net, amount=net)
    return PricedLines(currency=invoice.currency, lines=(line,), taxes=taxes)
