"""An invoice's terms, and the part payments, credits and corrections that changed what is due on it."""

from collections.abc import Iterator

from sqlmodel import col, select

from adapters import formats
from billing.transaction import Transaction
from duebook.money import Money
from models.balances import BalanceEntry
from models.invoices import Allocation, CreditNote, Invoice
from models.payments import OFFLINE, Attempt


def terms_of(invoice: Invoice) -> Iterator[str]:
    content = invoice.content
    if content.replaces:
        yield f"It replaces {content.replaces}. `duebook explain {content.replaces}` tells what came before."
    if content.due_at:
        order = f", for purchase order {content.buyer.po_number}" if content.buyer.po_number else ""
        yield f"It is on terms of net {content.net_days}{order}, so no method is charged for it by itself."


def changes_to(tx: Transaction, invoice: Invoice) -> Iterator[str]:
    """A single payment of all that was due needs no sentence of its own."""

    def money(minor: int) -> str:
        return formats.money(Money(minor, invoice.currency))

    shares = select(Allocation.minor, Attempt).join(Attempt, col(Attempt.id) == Allocation.attempt)
    payments = tx.session.exec(shares.where(Allocation.invoice == invoice.serial).order_by(Attempt.id)).all()
    for minor, payment in payments:
        if len(payments) > 1 or invoice.status != "paid" or minor != invoice.content.bill.due.minor:
            how = "by hand" if payment.gateway == OFFLINE else f"by {payment.method}"
            reference = f" (reference {payment.reference})" if payment.reference else ""
            yield f"{money(minor)} was paid {how} on {formats.day(payment.created_at)}{reference}."
    notes = select(CreditNote).where(
        CreditNote.invoice == invoice.serial, col(CreditNote.cause).in_(("credit", "void"))
    )
    for note in tx.session.exec(notes.order_by(CreditNote.serial)):
        yield f"{money(note.total)} was credited on {formats.day(note.issued_at)}, by {note.number}."
    moves = select(BalanceEntry).where(BalanceEntry.account == invoice.account, BalanceEntry.invoice == invoice.serial)
    for entry in tx.session.exec(moves.order_by(BalanceEntry.id)):
        if entry.minor > 0 and (what := _TO_THE_BALANCE.get(entry.cause)):
            yield f"{money(entry.minor)} went to the balance on {formats.day(entry.at)}: {what}."
    at_issue = invoice.content.bill.from_balance
    if not invoice.content.replaces and (rest := invoice.from_balance - (at_issue.minor if at_issue else 0)) > 0:
        yield f"The last {money(rest)} was too small to charge, so it was carried to the next invoice."


_TO_THE_BALANCE = {
    "overpayment": "more was paid than was due",
    "credit": "more was credited than was due",
    "reissue": "more had been paid than the corrected total",
    "void": "it had been paid before the invoice was voided",
}
