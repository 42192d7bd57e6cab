"""Paying and voiding invoices. Each payment is recorded as an allocation, which lowers the amount due."""

from billing.accounts.balance import move_balance
from billing.invoices.credit_notes import issue_credit_note
from billing.invoices.recovery import note_outcome, note_payment
from billing.notices.notify import notify
from billing.transaction import InvariantViolation, Transaction
from duebook.events import EventType
from models.invoices import Allocation, Invoice
from models.payments import OFFLINE, Attempt, Claim
from models.subscriptions import Subscription
from rules.invoice_total import uncollectable
from rules.notices import Facts


def allocate(tx: Transaction, invoice: Invoice, attempt: Attempt, minor: int) -> None:
    """Apply this much of a paid attempt to an invoice."""
    invoice.due -= minor
    about = {"account": invoice.account, "currency": invoice.currency}
    tx.add(Allocation(invoice=invoice.serial, attempt=attempt.id, minor=minor, **about))
    note_payment(tx, invoice, attempt)
    if invoice.due:
        tx.session.delete(tx.row(Claim, invoice.debt))  # Another attempt may now pay the rest.


def mark_paid(tx: Transaction, invoice: Invoice, attempt: Attempt | None) -> None:
    """The attempt pays all that is due. Without one, nothing may be due."""
    close(tx, invoice)
    if attempt:
        invoice.paid_apart = 0 if attempt.gateway == OFFLINE else invoice.paid
        allocate(tx, invoice, attempt, invoice.due)
    invoice.status = "paid"
    tx.emit(EventType.INVOICE_PAID, invoice.account, invoice.subscription, invoice=invoice)


def carry_small_rest(tx: Transaction, invoice: Invoice) -> None:
    """After a part payment or a credit, the balance pays what no gateway would charge."""
    rest = uncollectable(invoice.amount_due, tx.policy.minimum(invoice.currency), tx.policy.limits).minor
    invoice.due, invoice.from_balance = invoice.due - rest, invoice.from_balance + rest
    move_balance(tx, tx.account(invoice.account), -rest, "invoice", invoice)
    note_outcome(tx, invoice, "customer")


def mark_void(tx: Transaction, invoice: Invoice, reason: str, *, quietly: bool = False) -> None:
    """`quietly` is for an invoice that the customer was never sent."""
    close(tx, invoice)
    uncredited = invoice.creditable
    invoice.status, invoice.void_reason = "void", reason
    note_outcome(tx, invoice, "lost")
    tx.emit(EventType.INVOICE_VOIDED, invoice.account, invoice.subscription, invoice=invoice, reason=reason)
    move_balance(tx, tx.account(invoice.account), invoice.from_balance + invoice.paid, "void", invoice)
    if uncredited and tx.policy.numbering.void_with_credit_note:
        note = issue_credit_note(tx, invoice, uncredited, "void")
        if not quietly:
            notify(tx, "credit_note", invoice.account, Facts(amount=uncredited), invoices=[invoice], credit_note=note)


def close(tx: Transaction, invoice: Invoice) -> None:
    if invoice.status != "open":
        raise InvariantViolation(f"{invoice.number} is already {invoice.status}.")
    if invoice.pay_at or (invoice.on_terms and not invoice.dunned):
        tx.touch(tx.account(invoice.payer))
    invoice.closed_at, invoice.round, invoice.pay_at = tx.now, None, None


def touch_collector(tx: Transaction, invoice: Invoice) -> None:
    """The workflows whose state or steps show what is due on it."""
    if invoice.subscription_serial:
        tx.touch(tx.row(Subscription, invoice.subscription_serial))
    if not invoice.dunned:
        tx.touch(tx.account(invoice.payer))
