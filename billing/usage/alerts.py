"""Telling administrators that a month's count has reached a share of its allowance.

Adding up a month for each batch would be its largest cost. So a check leaves the distance to the next alert on the
tally that is being added to, as its `room`, and the month is added up again only when a tally has none.
"""

from collections.abc import Iterable

from billing.notices.notify import notify
from billing.transaction import Transaction
from billing.usage.month import this_month
from billing.usage.tallies import Added
from duebook.events import EventType
from models.accounts import Account
from models.subscriptions import Subscription
from models.usage import UsageAlertSent, seconds
from models.usage_batches import give_room, room_to_alert
from rules.notices import Facts, UsageAlert
from rules.usage import PLACES, alert_due


def send_alerts(tx: Transaction, added: Iterable[Added]) -> None:
    """For additions to the present month. Its latest tally among them gets the room that is left."""
    percents, months, starts = tx.policy.notices.usage_at, {}, {}
    for each in sorted(added, key=lambda each: each.slot.start):
        counting, included = each.slot.meters.get(each.meter, (None, 0))
        if counting in ("sum", "unique") or not included:
            way = int(counting == "unique")
        elif alert_due(each.highest, included * 10**PLACES, percents, sent=0):
            way = 2
        else:
            continue
        key = each.serial, each.slot.month, each.meter
        months[key], starts[key] = (*key, included, way), each.slot.start
    if not months:
        return
    rooms = room_to_alert(tx.session, list(months.values()), percents)
    give_room(tx.session, [(*key, starts[key], room) for key, room in rooms.items()])
    for (serial, _, meter), room in rooms.items():
        if room <= 0:
            _alert_if_due(tx, tx.row(Subscription, serial), meter)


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
