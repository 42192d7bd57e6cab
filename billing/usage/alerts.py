"""Telling administrators that a month's count has reached a share of its allowance."""

from billing.notices.notify import notify
from billing.transaction import Transaction
from billing.usage.month import this_month
from billing.usage.tallies import Slot
from duebook.events import EventType
from models.accounts import Account
from models.subscriptions import Subscription
from models.usage import UsageAlertSent, seconds
from models.usage_batches import near_alert
from rules.notices import Facts, UsageAlert
from rules.usage import PLACES, alert_due


class Alerts:
    """Collects the meters that a batch has added to, and alerts for those that have reached a share."""

    def __init__(self, tx: Transaction) -> None:
        self._tx, self._percents = tx, tx.policy.notices.usage_at
        self._months: dict[tuple[str, int, str], tuple[int, int]] = {}

    def note(self, serial: str, slot: Slot, meter: str, quantity: int) -> None:
        """For an event of the present month."""
        counting, included = slot.meters.get(meter, (None, 0))
        if not (included and self._percents):
            return
        if counting in ("sum", "unique"):
            self._months[serial, slot.month, meter] = included, int(counting == "unique")
        elif alert_due(quantity, included * 10**PLACES, self._percents, sent=0):
            self._months[serial, slot.month, meter] = included, 2

    def send(self) -> None:
        if months := [(*key, *how) for key, how in self._months.items()]:
            for serial, _, meter in near_alert(self._tx.session, months, self._percents):
                _alert_if_due(self._tx, self._tx.row(Subscription, serial), meter)


def _alert_if_due(tx: Transaction, subscription: Subscription, meter: str) -> None:
    tx.use_clock(tx.row(Account, subscription.account).clock)  # The account is read, and not locked.
    usage = next((each for each in this_month(tx, subscription) if each.meter == meter), None)
    if not (usage and usage.price):
        return
    month = seconds(usage.month.start)
    sent = tx.find(UsageAlertSent, (subscription.serial, month, meter))
    percent = alert_due(usage.quantity, usage.included, tx.policy.notices.usage_at, sent=sent.percent if sent else 0)
    if percent is None:
        return
    (sent or tx.add(UsageAlertSent(subscription=subscription.serial, month=month, meter=meter))).percent = percent
    reached = {"meter": meter, "percent": percent, "quantity": str(usage.quantity)}
    tx.emit(EventType.USAGE_THRESHOLD, subscription.account, subscription.id, **reached)
    alert = UsageAlert(
        meter=meter,
        name=usage.name,
        percent=percent,
        quantity=usage.quantity,
        included=usage.included,
        price=usage.price.in_words(),
    )
    facts = Facts(usage=alert, bills_at=usage.month.end)
    notify(tx, "usage_alert", subscription.account, facts, subscription=subscription)
