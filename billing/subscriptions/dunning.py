"""From the first failed round to recovery, or to permanent suspension. `rules/dunning.py` decides the dates."""

from datetime import timedelta

from billing.lookups import named_subscription
from billing.notices.notify import notify
from billing.payments.rounds import collect
from billing.subscriptions.ending import end_at_once
from billing.subscriptions.status import dunning_of, oldest_unpaid, set_status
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
        paid_until = subscription.schedule.period.end if invoice.kind == "usage" else None
        set_deadlines(tx, subscription, Dunning.begin(tx.now, tx.policy.dunning, paid_until=paid_until))


def invoice_settled(tx: Transaction, invoice: Invoice) -> None:
    """The invoice was paid or voided. The billing date does not move."""
    if subscription := dunned_for(tx, invoice):
        invoice.dunned = False
        if oldest_unpaid(tx, subscription) is None:
            set_status(tx, subscription, Status.ACTIVE)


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
    invoice = overdue_invoice(tx, subscription)
    notify(tx, name, subscription.account, Facts(amount=invoice.amount_due), invoices=[invoice])
