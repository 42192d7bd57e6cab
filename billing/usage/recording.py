"""Storing usage events, alone or in batches, and taking one back.

A batch locks its subscriptions' rows and no account. Whatever invoices usage takes the same lock before it reads, so
every event is either in what that read, or arrives after it and is late.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from billing.lookups import named_subscription
from billing.resources import Resources
from billing.transaction import Transaction, real_now, writing
from billing.usage.alerts import send_alerts
from billing.usage.sent_events import SentEvent, read_events, sent_as
from billing.usage.tallies import Slot, Tallies, count_without, counting_of, slot_at
from duebook.commands import MAX_BATCH, RecordUsage, VoidUsage
from duebook.errors import Code, Refused
from duebook.events import EventType
from duebook.fields import MAX_USAGE
from duebook.state import RefusedEvent, Status, UsageAnswer
from models.accounts import Account
from models.columns import UnreadableValue, ticks
from models.personal_data import ERASED
from models.subscriptions import latest_subscription
from models.timing import Clock
from models.usage import UsageEvent, is_invoiced, lock_usage, seconds
from models.usage_batches import EventRow, Metered, add_events, lock_metered, stored_events
from rules.metering import EARLIEST_EVENT, LATEST_EVENT
from rules.pricing import meter_named
from rules.usage import PLACES, quantity_of

_BACK, _AHEAD = int(LATEST_EVENT.total_seconds()), int(EARLIEST_EVENT.total_seconds())
_RUNNING = frozenset(status.value for status in Status if status.running)
_ONE = 10**PLACES
_Placed = tuple[EventRow, str, Slot, int, bool]
"""An event that is stored unless its id is known: its row, its subscription's serial, its slot, its quantity in
millionths, and whether its meter counts unique values. A batch makes many, and a plain tuple is the cheapest."""


def events_in(batch: object) -> list[object]:
    """The events of a batch as it is sent, over HTTP or on Temporal."""
    if not (isinstance(batch, dict) and batch.keys() == {"events"} and isinstance(batch["events"], list)):
        raise Refused(Code.INVALID, f"Expected one field, `events`, with a list of up to {MAX_BATCH:,} events.")
    return batch["events"]


def record_batch(resources: Resources, events: Sequence[object], *, owner: str = "usage") -> UsageAnswer:
    """Each event is `record_usage` as plain JSON. The workflow `owner`, or else the Schedule, mails the alerts."""
    if len(events) > MAX_BATCH:
        raise Refused(Code.INVALID, f"events: expected at most {MAX_BATCH:,} in one batch.", about="events")
    sent, refused = read_events(events)
    with writing(resources, owner, RecordUsage.do) as tx:
        accepted, unstored = _record(tx, sent)
    refused |= unstored
    faults = (RefusedEvent(index=n, code=why.code.value, message=why.message) for n, why in sorted(refused.items()))
    return UsageAnswer(accepted=accepted, repeated=len(events) - accepted - len(refused), refused=tuple(faults))


def record_usage(tx: Transaction, command: RecordUsage) -> None:
    if refused := _record(tx, {0: sent_as(command)})[1]:
        raise refused[0]


def _record(tx: Transaction, events: Mapping[int, SentEvent]) -> tuple[int, dict[int, Refused]]:
    """Returns how many were stored, and the refusals by index. The others are repeats."""
    live = lock_metered(tx.session, {event["subscription"] for event in events.values()})
    clocks = {each.clock for each in live.values()}
    now = {clock: seconds(tx.row(Clock, clock).now if clock else real_now()) for clock in clocks}
    placed: dict[tuple[str, str], tuple[int, _Placed]] = {}
    refused: dict[int, Refused] = {}
    for (index, event), arrival in zip(events.items(), ticks(len(events)), strict=True):
        try:
            if (subscription := live.get(event["subscription"])) is None or subscription.state not in _RUNNING:
                raise _not_running(tx, event["subscription"])
            each = _place(tx, event, subscription, now[subscription.clock], arrival)
            placed.setdefault((event["subscription"], event["id"]), (index, each))
        except Refused as why:
            refused[index] = why
    new = dict(placed.values())
    if len(added := add_events(tx.session, [each[0] for each in new.values()])) < len(events):
        new = dict(sorted(placed[subscription, name] for subscription, name in added))
        others = {n: each for n, each in events.items() if n not in new}
        stored = stored_events(tx.session, {(event["subscription"], event["id"]) for event in others.values()})
        _compare_repeats(others, stored, refused)
    _count(tx, new.values())
    return len(new), refused


def _not_running(tx: Transaction, name: str) -> Refused:
    if (subscription := latest_subscription(tx.session, name)) is None:
        return Refused(Code.NOT_FOUND, f"There is no subscription {name}.")
    if tx.row(Account, tx.keep(subscription).account).deleted_at:
        return Refused(Code.NOT_FOUND, f"Account {subscription.account} was deleted.")
    if subscription.status is Status.PENDING:
        return Refused(Code.PAYMENT_PENDING, f"The purchase of subscription {name} is still undecided.")
    code = Code.ENDED if subscription.status.ended else Code.INVALID
    return Refused(code, f"Subscription {name} is {subscription.status.replace('_', ' ')}, so it takes no usage.")


def _slot(subscription: Metered, used_at: int) -> Slot:
    try:
        slot = slot_at(subscription.metering or "", used_at)
    except ValidationError:
        raise Refused(Code.INVALID, str(UnreadableValue("subscriptions", "metering", subscription.serial))) from None
    if slot is None:
        raise Refused(Code.INVALID, f"used_at: that is before subscription {subscription.id} began.", about="used_at")
    return slot


def _place(tx: Transaction, event: SentEvent, subscription: Metered, now: int, arrival: int) -> _Placed:
    meter, quantity, used_at, value = _content(event, now)
    if not now - _BACK <= used_at <= now + _AHEAD:
        raise Refused(Code.INVALID, "used_at: expected at most 35 days back and 5 minutes ahead.", about="used_at")
    slot = _slot(subscription, used_at)
    unique = (counting_of(meter, slot, tx.policy) or meter_named(meter, tx.policy).count) == "unique"
    if unique and value is None:
        raise Refused(Code.INVALID, f"value: meter `{meter}` counts unique values.", about="value")
    if quantity > slot.most.get(meter, MAX_USAGE) * _ONE:
        limit = f"at most {slot.most[meter]:,}, since more would cost too much for an invoice"
        raise Refused(Code.INVALID, f"quantity: expected {limit}.", about="quantity")
    name, generation, closings = subscription.id, subscription.generation, slot.closings
    row = EventRow(name, event["id"], generation, meter, str(quantity), used_at, value, now, arrival, closings)
    return row, subscription.serial, slot, quantity, unique


def _content(event: SentEvent, undated: int) -> tuple[str, int, int, str | None]:
    """Its meter, its quantity in millionths, its `used_at` and its value."""
    quantity, used_at = event.get("quantity"), event.get("used_at")
    millionths = _ONE if quantity is None else int(quantity * _ONE)
    return event["meter"], millionths, seconds(used_at) if used_at else undated, event.get("value")


def _compare_repeats(
    events: Mapping[int, SentEvent], stored: Mapping[tuple[str, str], Any], refused: dict[int, Refused]
) -> None:
    """An event that is stored stays accepted, even once it would be too old or its subscription has ended."""
    for index, event in events.items():
        if (first := stored.get((event["subscription"], event["id"]))) is None:
            continue
        value = event.get("value") if first.value == ERASED else first.value
        if _content(event, first.used_at) == (first.meter, int(first.quantity), first.used_at, value):
            refused.pop(index, None)
        else:
            refused[index] = Refused(Code.KEY_CONFLICT, "That id was already used for an event with other content.")


def _count(tx: Transaction, events: Collection[_Placed]) -> None:
    tallies = Tallies()
    for row, serial, slot, quantity, unique in events:
        tallies.add(serial, slot, row.meter, quantity, row.used_at)
        if unique and row.value:
            tallies.add_value(serial, slot, row.meter, row.value)
    if added := tallies.store(tx):
        now = {serial: row.received_at for row, serial, *_ in events}
        send_alerts(tx, [each for each in added if each.slot.month <= now[each.serial] < each.slot.month_end])


def void_usage(tx: Transaction, command: VoidUsage) -> None:
    subscription = named_subscription(tx, command.subscription)
    lock_usage(tx.session, subscription)
    event, metering = tx.find(UsageEvent, (subscription.id, command.id)), subscription.metering
    if event is None or event.generation != subscription.generation or metering is None:
        raise Refused(Code.NOT_FOUND, f"Subscription {subscription.id} has no usage event with that id.")
    if event.voided:
        return
    if event.used_at < seconds(metering.since) or is_invoiced(tx.session, subscription.serial, event):
        raise Refused(Code.INVALID, "That event has been invoiced, so only a credit or a refund can take it back.")
    event.voided = True
    count_without(tx, subscription, event)
    tx.touch(subscription)
    about = {"usage": event.id, "meter": event.meter, "quantity": str(quantity_of(event.quantity))}
    tx.emit(EventType.USAGE_VOIDED, subscription.account, subscription.id, **about)
