"""Invoices on payment terms: sending them, and what happens at their due date."""

from billing.notices.notify import notify
from billing.payments.recovered_transfers import recovered_for
from billing.payments.rounds import collect
from billing.transaction import Transaction
from duebook.errors import Code, Refused
from duebook.events import EventType
from models.accounts import Account
from models.invoices import Invoice, open_on_terms
from rules.lifecycle import due_date
from rules.notices import Facts
from rules.steps import Milestone


def ask_for_payment(tx: Transaction, invoice: Invoice) -> None:
    """Charge an invoice that has just been issued, or on terms, mail it."""
    # It may have been paid before a backup was restored. Money for only a rest waits for the lost part payment.
    if not invoice.on_terms or any(each.minor >= invoice.due for each in recovered_for(tx, invoice.debt)):
        collect(tx, [invoice])
        return
    notify(tx, "invoice", invoice.account, Facts(amount=invoice.amount_due), invoices=[invoice])
    if not invoice.dunned:
        tx.touch(tx.account(invoice.account))


def due_date_of(invoice: Invoice) -> Milestone:
    return due_date(invoice.serial, invoice.due_at, invoice.amount_due, paying=invoice.round is not None)


def mark_past_due(tx: Transaction, invoice: Invoice) -> None:
    invoice.collection = "past_due"
    owed = {"invoice": invoice, "due": invoice.amount_due, "currency": invoice.currency}
    tx.emit(EventType.INVOICE_OVERDUE, invoice.account, invoice.subscription, **owed)
    notify(tx, "invoice_overdue", invoice.account, Facts(amount=invoice.amount_due), invoices=[invoice])


def refuse_while_past_due(tx: Transaction, account: Account) -> None:
    for invoice in open_on_terms(tx.session, account.id, Invoice.due_at <= tx.now, limit=1):
        raise Refused(Code.PAYMENT_OVERDUE, f"{invoice.number} is past its due date, and must be paid first.")
