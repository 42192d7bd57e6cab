"""The milestones of a paid period: its advance notice, its months' usage, and the renewal at its end."""

from datetime import datetime

from billing.invoices.issuing import draft, invoice_facts, issue
from billing.invoices.terms import ask_for_payment
from billing.notices.notify import notify
from billing.payments.recovered_transfers import keep_for_lost_month
from billing.subscriptions.status import oldest_unpaid, set_schedule, set_status
from billing.transaction import InvariantViolation, Transaction
from billing.usage.uninvoiced import mark_invoiced, uninvoiced
from duebook.state import Status
from models.subscriptions import Subscription, add_pending_lines, clear_pending_lines
from rules.debts import Debt
from rules.documents import InvoiceContent
from rules.notices import Facts
from rules.renewal import Uninvoiced, renewal, usage_invoice


def announce_renewal(tx: Transaction, subscription: Subscription) -> None:
    """Queue the advance notice, or a trial's. Its sum is worked out when the mail is sent, since that may be later."""
    subscription.schedule = subscription.schedule.but(noticed=True)
    facts = Facts(bills_at=subscription.schedule.period.end)
    name = "trial_ending" if subscription.schedule.trial else "advance_billing"
    notify(tx, name, subscription.account, facts, subscription=subscription)


def renew(tx: Transaction, subscription: Subscription, *, taxed_at: datetime | None = None) -> None:
    account, owed = tx.account(subscription.account), _owed_to(tx, subscription, subscription.schedule.period.end)
    bill, still_pending = renewal(subscription.schedule, owed.lines, invoice_facts(tx, account, taxed_at))
    clear_pending_lines(tx.session, subscription)
    add_pending_lines(tx.session, subscription, still_pending)
    set_schedule(tx, subscription, subscription.schedule.renewed())
    debt = Debt.renewal(subscription.id, subscription.schedule.period.start)
    _issue_and_collect(tx, subscription, draft(tx, "renewal", account, bill, subscription), debt, owed)


def bill_usage(tx: Transaction, subscription: Subscription, *, taxed_at: datetime | None = None) -> None:
    """A month ends within the period."""
    assert subscription.metering
    end = subscription.metering.next_month_end
    assert end
    account, owed = tx.account(subscription.account), _owed_to(tx, subscription, end)
    subscription.metering = subscription.metering.closed_to(end)
    if bill := usage_invoice(subscription.schedule, owed, invoice_facts(tx, account, taxed_at)):
        clear_pending_lines(tx.session, subscription)
        content = draft(tx, "usage", account, bill, subscription)
        _issue_and_collect(tx, subscription, content, Debt.usage(subscription.id, end), owed)
    else:
        keep_for_lost_month(tx, subscription, Debt.usage(subscription.id, end))


def _owed_to(tx: Transaction, subscription: Subscription, end: datetime) -> Uninvoiced:
    if not subscription.dunning and oldest_unpaid(tx, subscription):
        why = "is active with an unpaid invoice that no round is collecting"
        raise InvariantViolation(f"Subscription {subscription.id} {why}.")
    return uninvoiced(tx, subscription, locked=True).through(end)


def _issue_and_collect(
    tx: Transaction, subscription: Subscription, content: InvoiceContent, debt: Debt, owed: Uninvoiced
) -> None:
    invoice = issue(tx, content, debt=debt, subscription_serial=subscription.serial)
    mark_invoiced(tx, subscription, owed.usage, invoice)
    invoice.dunned = True
    if invoice.on_terms and subscription.status is Status.TRIALING:
        set_status(tx, subscription, Status.ACTIVE)
    ask_for_payment(tx, invoice)
