"""Issuing credit notes."""

from billing.invoices.issuing import seller_of
from billing.transaction import Transaction
from duebook.events import EventType
from duebook.money import Money
from models.columns import new_id
from models.invoices import CreditNote, Invoice
from rules.documents import Line, PricedLines
from rules.tax import tax_refunded


def issue_credit_note(tx: Transaction, invoice: Invoice, amount: Money) -> CreditNote:
    """The amount includes its share of the tax."""
    invoice.refunded += amount.minor
    original = invoice.content
    refunded, given = Money(invoice.refunded, invoice.currency), Money(invoice.refunded_tax, invoice.currency)
    so_far = tax_refunded(refunded, total=invoice.amount, tax=original.bill.tax_amount, limits=tx.policy.limits)
    # Earlier notes may have been rounded to another step.
    tax = min(max(so_far, given) - given, amount)
    invoice.refunded_tax += tax.minor
    net = amount - tax
    line = Line(kind="refund", description=f"Refund of {invoice.number}", quantity=1, unit_price=net, amount=net)
    bill = PricedLines(currency=invoice.currency, lines=(line,), taxes=(original.bill.tax.charged(tax),))
    note = CreditNote(
        serial=new_id("crn"),
        invoice=invoice.serial,
        account=invoice.account,
        currency=invoice.currency,
        total=amount.minor,
        tax=tax.minor,
        content=original.but(
            kind="credit_note", seller=seller_of(tx.policy), bill=bill, credits_invoice=invoice.number
        ),
        layout=tx.resources.layout.id,
        issued_at=tx.now,
    )
    tx.number(note)
    about = {"credit_note": note, "invoice": invoice, "total": amount, "tax": tax, "currency": invoice.currency}
    tx.emit(EventType.CREDIT_NOTE_ISSUED, invoice.account, invoice.subscription, **about)
    return note
