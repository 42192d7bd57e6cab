"""The usage that the old system has counted in the current month. It becomes one event for each meter."""

from sqlmodel import col, select

from backoffice.importing.values import ImportedSubscription
from billing.transaction import Transaction
from billing.usage.recording import record_usage
from billing.usage.tallies import count_afresh
from duebook.commands import RecordUsage
from models.subscriptions import Subscription
from models.usage import UsageEvent
from rules.calendar import SECOND

ID_PREFIX = "duebook-import-"


def take_up_usage(tx: Transaction, subscription: Subscription, row: ImportedSubscription) -> None:
    """In place of what an earlier reading gave. The month begins with the period, so its tiers count only once."""
    earlier, period = void_imported_usage(tx, subscription), subscription.schedule.period
    used = {meter: each.so_far for meter, each in (row.usage or {}).items() if each.so_far}
    at = min(tx.now, period.end - SECOND)
    for number, (meter, quantity) in enumerate(used.items(), earlier + 1):
        name = f"{ID_PREFIX}{number}"
        record_usage(tx, RecordUsage(subscription=subscription.id, id=name, meter=meter, quantity=quantity, used_at=at))


def void_imported_usage(tx: Transaction, subscription: Subscription) -> int:
    """Gives the number of such events."""
    imported = UsageEvent.subscription == subscription.id, col(UsageEvent.id).startswith(ID_PREFIX)
    events = tx.session.exec(select(UsageEvent).where(*imported)).all()
    for event in events:
        event.voided = True
    count_afresh(tx, subscription, min(subscription.schedule.period.start, tx.now))
    return len(events)
