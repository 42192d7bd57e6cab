"""Paying and voiding invoices. Each payment is recorded as an allocation, which lowers the amount due."""

from billing.accounts.balance import move_balance
from billing.transaction import InvariantViolation, Transaction
from duebook.events import EventType
from models.invoices import Allocation, Invoice
from models.payments import Attempt, Claim


def allocate(tx: Transaction, invoice: Invoice, attempt: Attempt, minor: int) -> None:
    """Apply this much of a paid attempt to an invoice."""
    invoice.due -= minor
    about = {"account": invoice.account, "currency": invoice.currency}
    tx.add(Allocation(invoice=invoice.serial, attempt=attempt.id, minor=minor, **about))
    if invoice.due:
        tx.session.delete(tx.row(Claim, invoice.debt))  # Another attempt may now pay the rest.


def mark_paid(tx: Transaction, invoice: Invoice, attempt: Attempt | None) -> None:
    """The attempt pays all that is due. Without one, nothing may be due."""
    _close(tx, invoice)
    if attempt:
        allocate(tx, invoice, attempt, invoice.due)
    invoice.status = "paid"
    tx.emit(EventType.INVOICE_PAID, invoice.account, invoice.subscription, invoice=invoice)


def mark_void(tx: Transaction, invoice: Invoice, reason: str) -> None:
    _close(tx, invoice)
    invoice.status, invoice.void_reason = "void", reason
    tx.emit(EventType.INVOICE_VOIDED, invoice.account, invoice.subscription, invoice=invoice, reason=reason)
    move_balance(tx, tx.account(invoice.account), invoice.from_balance, "void", invoice)


def _close(tx: Transaction, invoice: Invoice) -> None:
    if invoice.status != "open":
        raise InvariantViolation(f"{invoice.number} is already {invoice.status}.")
    if invoice.pay_at:
        tx.touch(tx.account(invoice.payer))
    invoice.closed_at, invoice.round, invoice.pay_at = tx.now, None, None
