"""Issuing credit notes."""

from collections.abc import Iterator

from billing.invoices.e_invoices import with_format
from billing.invoices.issuing import seller_of
from billing.transaction import Transaction
from duebook.events import EventType
from duebook.money import Money
from models.columns import new_id
from models.invoices import CreditCause, CreditNote, Invoice, credit_notes_of
from rules.documents import ChargedTax, InvoiceContent, Line, PricedLines
from rules.tax import tax_refunded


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
    taxes = tuple(_taxes_given_back(tx, invoice, amount))
    net = amount - Money.total((tax.amount for tax in taxes), invoice.currency)
    words = "Refund of" if cause == "refund" else "Credit on"
    line = Line(kind="refund", description=f"{words} {invoice.number}", quantity=1, unit_price=net, amount=net)
    return PricedLines(currency=invoice.currency, lines=(line,), taxes=taxes)


def _taxes_given_back(tx: Transaction, invoice: Invoice, amount: Money) -> Iterator[ChargedTax]:
    """Each tax's share of all that is credited so far, less what earlier notes gave."""
    so_far, left = Money(invoice.refunded + invoice.credited, invoice.currency), amount
    earlier = [note.content.bill.taxes for note in credit_notes_of(tx.session, invoice)]
    for position, tax in enumerate(invoice.content.bill.taxes):
        given = Money.total((taxes[position].amount for taxes in earlier), invoice.currency)
        share = tax_refunded(so_far, total=invoice.amount, tax=tax.amount, limits=tx.policy.limits)
        back = min(max(share, given) - given, left)  # Earlier notes may have been rounded to another step.
        left -= back
        yield tax.charged(back)
