"""From a failed round or a missed due date to recovery, or permanent suspension. `rules/dunning.py` has the dates."""

from datetime import datetime, timedelta

from billing.invoices.terms import mark_past_due
from billing.lookups import named_subscription
from billing.notices.notify import notify
from billing.payments.rounds import collect
from billing.subscriptions.ending import end_at_once
from billing.subscriptions.status import dunning_of, oldest_unpaid, set_status, unpaid_invoices
from billing.transaction import InvariantViolation, Transaction
from duebook.commands import ExtendGrace
from duebook.errors import Code, Refused
from duebook.events import EventType
from duebook.state import Status
from models.invoices import Invoice
from models.subscriptions import Subscription
from rules.dunning import Dunning
from rules.notices import Facts, NoticeName


def dunned_for(tx: Transaction, invoice: Invoice) -> Subscription | None:
    """The subscription whose status depends on this invoice."""
    return tx.row(Subscription, invoice.subscription_serial) if invoice.dunned else None


def renewal_failed(tx: Transaction, subscription: Subscription, invoice: Invoice) -> None:
    tx.touch(subscription)
    if dunning := dunning_of(tx, subscription):
        subscription.dunning = dunning.but(last_round_at=tx.now)
    else:
        set_status(tx, subscription, Status.GRACE)
        set_deadlines(tx, subscription, _dunning_for(tx, subscription, invoice, tx.now))


def fall_due(tx: Transaction, invoice: Invoice) -> None:
    """An invoice on terms is unpaid at its due date."""
    mark_past_due(tx, invoice)
    if (subscription := dunned_for(tx, invoice)) and subscription.status is Status.ACTIVE:
        set_status(tx, subscription, Status.GRACE)
        subscription.dunning = _dunning_for(tx, subscription, invoice, invoice.due_at)
        set_deadlines(tx, subscription, _dunning(tx, subscription).notified(tx.now))


def _dunning_for(tx: Transaction, subscription: Subscription, invoice: Invoice, since: datetime) -> Dunning:
    policies, period = tx.policy.dunning, subscription.schedule.period
    policy = policies.terms if invoice.on_terms else policies.named(tx.account(subscription.account).dunning)
    within_period = invoice.kind == "usage" and (invoice.content.taxed_at or invoice.issued_at) >= period.start
    return Dunning.begin(since, policy, paid_until=period.end if within_period else None)


def invoice_settled(tx: Transaction, invoice: Invoice) -> None:
    """The invoice was paid or voided. The billing date does not move."""
    if (subscription := dunned_for(tx, invoice)) is None:
        return
    followed, invoice.dunned = oldest_unpaid(tx, subscription) is invoice, False
    tx.touch(subscription)
    if not followed:
        return
    if (overdue := next((each for each in unpaid_invoices(tx, subscription) if each.is_overdue), None)) is None:
        set_status(tx, subscription, Status.ACTIVE)
        return
    dunning = _dunning_for(tx, subscription, overdue, overdue.failed_at or overdue.due_at).joined_at(tx.now)
    set_status(tx, subscription, Status.GRACE if tx.now < dunning.suspends_at else Status.SUSPENDED)
    set_deadlines(tx, subscription, dunning)


def remind(tx: Transaction, subscription: Subscription) -> None:
    _notify(tx, subscription, "invoice_overdue" if _dunning(tx, subscription).on_terms else "payment_reminder")


def retry_renewal(tx: Transaction, subscription: Subscription) -> None:
    collect(tx, [overdue_invoice(tx, subscription)])


def suspend(tx: Transaction, subscription: Subscription) -> None:
    set_status(tx, subscription, Status.SUSPENDED)
    _notify(tx, subscription, "suspended")


def give_final_warning(tx: Transaction, subscription: Subscription) -> None:
    subscription.dunning = _dunning(tx, subscription).after_warning(tx.now)
    _notify(tx, subscription, "final_warning")


def suspend_permanently(tx: Transaction, subscription: Subscription) -> None:
    _notify(tx, subscription, "permanently_suspended")
    dunning, policy = _dunning(tx, subscription), tx.policy.dunning.named(tx.account(subscription.account).dunning)
    # Renewals may have failed while dunning followed an older invoice on terms.
    if policy.at_the_end == "keep_open" if dunning.on_terms else dunning.keeps_open:
        for invoice in (each for each in unpaid_invoices(tx, subscription) if not each.on_terms):
            invoice.collection, invoice.failed_at = "kept_open", None  # No new method is charged for it.
            tx.emit(EventType.INVOICE_KEPT_OPEN, invoice.account, invoice.subscription, invoice=invoice)
    end_at_once(tx, subscription, Status.PERMANENTLY_SUSPENDED)


def extend_grace(tx: Transaction, command: ExtendGrace) -> None:
    subscription = named_subscription(tx, command.subscription, even_pending=True)
    if not subscription.status.overdue:
        raise Refused(Code.INVALID, f"Subscription {subscription.id} is {subscription.status}, not overdue.")
    dunning = _dunning(tx, subscription).extended(timedelta(days=command.days), tx.now)
    set_deadlines(tx, subscription, dunning)
    if dunning.suspends_at > tx.now:
        set_status(tx, subscription, Status.GRACE)


def set_deadlines(tx: Transaction, subscription: Subscription, dunning: Dunning) -> None:
    subscription.dunning = dunning
    deadlines = {"suspends_at": dunning.suspends_at, "warns_at": dunning.warns_at, "ends_at": dunning.ends_at}
    tx.emit(EventType.SUBSCRIPTION_DEADLINES, subscription.account, subscription.id, **deadlines)


def _dunning(tx: Transaction, subscription: Subscription) -> Dunning:
    if (dunning := dunning_of(tx, subscription)) is None:
        raise InvariantViolation(f"Subscription {subscription.id} is overdue without deadlines.")
    return dunning


def overdue_invoice(tx: Transaction, subscription: Subscription) -> Invoice:
    if (invoice := oldest_unpaid(tx, subscription)) is None:
        raise InvariantViolation(f"Subscription {subscription.id} is overdue without an unpaid invoice.")
    return invoice


def _notify(tx: Transaction, subscription: Subscription, name: NoticeName) -> None:
    invoice, dunning = overdue_invoice(tx, subscription), _dunning(tx, subscription)
    subscription.dunning = dunning.notified(tx.now)
    facts = Facts(amount=invoice.amount_due, kept_open=dunning.keeps_open or dunning.on_terms)
    notify(tx, name, subscription.account, facts, invoices=[invoice])
