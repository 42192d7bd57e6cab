"""The milestones of a paid period: its advance notice, and the renewal at its end."""

from billing.invoices.issuing import draft, invoice_facts, issue
from billing.notices.notify import notify
from billing.payments.rounds import collect
from billing.subscriptions.status import oldest_unpaid, set_schedule
from billing.transaction import InvariantViolation, Transaction
from models.subscriptions import Subscription, add_pending_lines, clear_pending_lines, pending_lines
from rules.debts import Debt
from rules.notices import Facts
from rules.renewal import renewal


def announce_renewal(tx: Transaction, subscription: Subscription) -> None:
    """Queue the advance notice, or a trial's. Its sum is worked out when the mail is sent, since that may be later."""
    subscription.schedule = subscription.schedule.but(noticed=True)
    facts = Facts(bills_at=subscription.schedule.period.end)
    name = "trial_ending" if subscription.schedule.trial else "advance_billing"
    notify(tx, name, subscription.account, facts, subscription=subscription)


def renew(tx: Transaction, subscription: Subscription) -> None:
    if oldest_unpaid(tx, subscription):
        why = "is active with an unpaid renewal that no round is collecting"
        raise InvariantViolation(f"Subscription {subscription.id} {why}.")
    account, pending = tx.account(subscription.account), pending_lines(tx.session, subscription)
    bill, still_pending = renewal(subscription.schedule, pending, invoice_facts(tx, account))
    clear_pending_lines(tx.session, subscription)
    add_pending_lines(tx.session, subscription, still_pending)
    set_schedule(tx, subscription, subscription.schedule.renewed())
    content = draft(tx, "renewal", account, bill, subscription)
    debt = Debt.renewal(subscription.id, subscription.schedule.period.start)
    invoice = issue(tx, content, debt=debt, subscription_serial=subscription.serial)
    invoice.dunned = True
    collect(tx, [invoice])
