"""Pausing and cancelling, at the period's end or at once."""

from billing.invoices.issuing import draft, invoice_facts, issue
from billing.invoices.receivables import mark_void
from billing.lookups import named_subscription
from billing.payments.rounds import collect, halt
from billing.subscriptions.status import change_schedule, renewal_is_late, set_schedule, set_status, unpaid_invoices
from billing.transaction import Transaction
from duebook.commands import Cancel, Uncancel
from duebook.state import Status
from models.invoices import open_invoices_on
from models.payments import Round
from models.subscriptions import Subscription, clear_pending_lines, pending_lines
from rules.debts import Debt
from rules.renewal import closing


def cancel(tx: Transaction, command: Cancel) -> None:
    subscription = named_subscription(tx, command.subscription, even_pending=True)
    # Among recovered commands an `uncancel` may follow. If none does, the period is closed right after them.
    if subscription.status.in_good_standing and (not renewal_is_late(tx, subscription) or tx.is_recovering):
        change_schedule(tx, subscription, subscription.schedule.but(cancelling=True))
    else:
        end_at_once(tx, subscription)


def uncancel(tx: Transaction, command: Uncancel) -> None:
    subscription = named_subscription(tx, command.subscription, even_pending=True)
    change_schedule(tx, subscription, subscription.schedule.but(cancelling=False))


def close_period(tx: Transaction, subscription: Subscription) -> None:
    """The period ends without a renewal. A renewal that is still undecided stays owed: its period was used."""
    account, schedule = tx.account(subscription.account), subscription.schedule
    bill = closing(schedule, pending_lines(tx.session, subscription), invoice_facts(tx, account))
    _stop(tx, subscription, Status.CANCELLED if schedule.cancelling else Status.PAUSED)
    if bill:
        debt = Debt.closing(subscription.id, schedule.period.end)
        content = draft(tx, "closing", account, bill, subscription)
        collect(tx, [issue(tx, content, debt=debt, subscription_serial=subscription.serial)])


def end_at_once(tx: Transaction, subscription: Subscription, status: Status = Status.CANCELLED) -> None:
    """The subscription ends now. An invoice that a round is collecting is voided only if that round fails."""
    invoices = unpaid_invoices(tx, subscription)
    if subscription.status is Status.PAUSED:  # What a paused subscription owes is a closing invoice.
        owed = open_invoices_on(tx.session, subscription.account, subscription.id)
        invoices = [each for each in owed if each.subscription_serial == subscription.serial]
    _stop(tx, subscription, status)
    for invoice in invoices:
        if invoice.round:
            invoice.failed_at = None
            halt(tx, tx.row(Round, invoice.round), unwanted=True)
        else:
            mark_void(tx, invoice, "cancelled" if status is Status.CANCELLED else "uncollectible")


def _stop(tx: Transaction, subscription: Subscription, status: Status) -> None:
    clear_pending_lines(tx.session, subscription)  # Only `close_period` invoices them.
    if subscription.purchase:
        halt(tx, tx.row(Round, subscription.purchase), unwanted=True)
    subscription.purchase = None
    for invoice in unpaid_invoices(tx, subscription):
        invoice.dunned = False
    set_status(tx, subscription, status)
    set_schedule(tx, subscription, subscription.schedule.emptied())
