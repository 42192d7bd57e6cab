"""Pausing and cancelling, at the period's end or at once."""

from datetime import datetime

from billing.invoices.issuing import draft, invoice_facts, issue
from billing.invoices.receivables import mark_void
from billing.invoices.terms import ask_for_payment
from billing.lookups import named_subscription
from billing.payments.recovered_transfers import keep_for_lost_month, recovered_for
from billing.payments.rounds import halt
from billing.subscriptions.status import change_schedule, renewal_is_late, set_schedule, set_status, unpaid_invoices
from billing.transaction import Transaction
from billing.usage.uninvoiced import mark_invoiced, uninvoiced
from duebook.commands import Cancel, Uncancel
from duebook.state import Status
from models.invoices import Invoice, open_invoices_on
from models.payments import Round
from models.subscriptions import Subscription, clear_pending_lines
from rules.debts import Debt
from rules.renewal import Uninvoiced, closing


def cancel(tx: Transaction, command: Cancel) -> None:
    subscription = named_subscription(tx, command.subscription, even_pending=True)
    paid_up = subscription.status.in_good_standing or bool(subscription.dunning and subscription.dunning.cancel_waits)
    # Among recovered commands an `uncancel` may follow. If none does, the period is closed right after them.
    if (
        paid_up
        and not command.now
        and (not renewal_is_late(tx, subscription) or tx.is_recovering or _closed_before_restore(tx, subscription))
    ):
        change_schedule(tx, subscription, subscription.schedule.but(cancelling=True))
    else:
        end_at_once(tx, subscription, with_pending=paid_up and command.now)


def _closed_before_restore(tx: Transaction, subscription: Subscription) -> bool:
    """Its period's closing invoice is paid already, and ending it at once would charge that under another name."""
    return bool(recovered_for(tx, str(Debt.closing(subscription.id, subscription.schedule.period.end))))


def uncancel(tx: Transaction, command: Uncancel) -> None:
    subscription = named_subscription(tx, command.subscription, even_pending=True)
    change_schedule(tx, subscription, subscription.schedule.but(cancelling=False))


def close_period(tx: Transaction, subscription: Subscription, *, taxed_at: datetime | None = None) -> None:
    """The period ends without a renewal. A renewal that is still undecided stays owed: its period was used."""
    schedule, owed = subscription.schedule, uninvoiced(tx, subscription, locked=True)
    overdue = unpaid_invoices(tx, subscription) if subscription.status.overdue else []
    _stop(tx, subscription, Status.CANCELLED if schedule.cancelling else Status.PAUSED)
    _void(tx, overdue, "cancelled")
    _invoice_the_rest(tx, subscription, owed, Debt.closing(subscription.id, schedule.period.end), taxed_at)


def end_at_once(
    tx: Transaction, subscription: Subscription, status: Status = Status.CANCELLED, *, with_pending: bool = False
) -> None:
    """The subscription ends now. Its usage is invoiced, and its pending lines are dropped unless `with_pending`."""
    invoices, owed = unpaid_invoices(tx, subscription), uninvoiced(tx, subscription, locked=True)
    if subscription.status is Status.PAUSED:  # What a paused subscription owes is a closing invoice.
        open_ones = open_invoices_on(tx.session, subscription.account, subscription.id)
        invoices = [each for each in open_ones if each.subscription_serial == subscription.serial]
    _stop(tx, subscription, status)
    _void(tx, invoices, "cancelled" if status is Status.CANCELLED else "uncollectible")
    debt = Debt.closing_at_once(subscription.id, subscription.schedule.period.end, subscription.generation)
    _invoice_the_rest(tx, subscription, owed if with_pending else owed._replace(pending=()), debt)


def _void(tx: Transaction, invoices: list[Invoice], reason: str) -> None:
    """An invoice that a round is collecting is voided only if that round fails. Those on terms stay open."""
    for invoice in (each for each in invoices if each.collection == "automatic"):
        if invoice.round:
            invoice.failed_at = None
            halt(tx, tx.row(Round, invoice.round), unwanted=True)
        else:
            mark_void(tx, invoice, reason)


def _invoice_the_rest(
    tx: Transaction, subscription: Subscription, owed: Uninvoiced, debt: Debt, taxed_at: datetime | None = None
) -> None:
    account, invoice = tx.account(subscription.account), None
    if owed.lines and (bill := closing(subscription.schedule, owed.lines, invoice_facts(tx, account, taxed_at))):
        content = draft(tx, "closing", account, bill, subscription)
        invoice = issue(tx, content, debt=debt, subscription_serial=subscription.serial)
        ask_for_payment(tx, invoice)
    else:
        keep_for_lost_month(tx, subscription, debt)
    mark_invoiced(tx, subscription, owed.usage, invoice)


def _stop(tx: Transaction, subscription: Subscription, status: Status) -> None:
    clear_pending_lines(tx.session, subscription)
    if subscription.purchase:
        halt(tx, tx.row(Round, subscription.purchase), unwanted=True)
    subscription.purchase = None
    for invoice in unpaid_invoices(tx, subscription):
        invoice.dunned = False
        if invoice.on_terms:
            tx.touch(tx.account(invoice.account))  # The account's workflow takes over its due date.
    set_status(tx, subscription, status)
    set_schedule(tx, subscription, subscription.schedule.emptied())
