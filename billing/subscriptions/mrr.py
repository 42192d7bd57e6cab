"""Recording each change of a subscription's monthly recurring revenue, in the transaction that makes it."""

from functools import partial

from billing.invoices.issuing import invoice_facts
from billing.transaction import Transaction
from duebook.state import Status
from models.movements import MrrMovement, shared_columns
from models.subscriptions import Subscription
from rules.mrr import counted, monthly_value, movement


def follow_mrr(tx: Transaction, subscription: Subscription) -> None:
    """A change takes several writes, and what lies between them is no movement. So only their result is recorded."""
    tx.before_finish[subscription.serial] = partial(_record, tx, subscription)


def _record(tx: Transaction, subscription: Subscription) -> None:
    before = subscription.mrr
    if (after := counted(before, _value(tx, subscription))) == before:
        return
    account = tx.account(subscription.account)
    if change := (after or 0) - (before or 0):
        kind = movement(before, after, account.mrr_subscriptions)
        # Dated now even if the step was due earlier, because that month may have been closed.
        tx.add(MrrMovement(subscription=subscription.id, kind=kind, minor=change, **shared_columns(account, tx.now)))
    subscription.mrr = after
    account.mrr_subscriptions = (account.mrr_subscriptions or 0) + (before is None) - (after is None)


def _value(tx: Transaction, subscription: Subscription) -> int | None:
    if not subscription.status.running:
        return 0 if subscription.status is Status.PAUSED else None
    inclusive = subscription.schedule.currency in tx.policy.tax.inclusive
    included = invoice_facts(tx, tx.account(subscription.account)).taxes if inclusive else ()
    return monthly_value(subscription.schedule, included).minor
