"""Adding events to their tallies, and counting them again when an event is voided or a day is divided anew."""

from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

from billing.transaction import Transaction
from models.subscriptions import Subscription
from models.usage import (
    UsageEvent,
    UsageValue,
    counted_events,
    delete_tallies,
    delete_tally,
    instant_at,
    last_used_at,
    seconds,
)
from models.usage_batches import add_tallies
from rules.billing_schedule import BillingSchedule
from rules.calendar import SECOND
from rules.catalog import Counting
from rules.metering import Metering
from rules.policy import Policy
from rules.usage import PLACES, largest_quantity

_DAY = 86_400


class Slot(NamedTuple):
    """The time of one tally, with all that recording needs to know about it. Instants are Unix seconds."""

    start: int
    end: int
    month: int
    month_end: int
    closings: int
    meters: dict[str, tuple[Counting, int]]
    """How each priced meter counts, and its allowance."""
    most: dict[str, int]
    """The largest quantity of one event, for each priced meter."""


@lru_cache(maxsize=16_384)
def _slots(stored: str, day: int) -> list[Slot]:
    metering, found = Metering.model_validate_json(stored), []
    at = max(instant_at(day * _DAY), metering.since)
    while seconds(at) // _DAY == day:
        tally, month, prices = metering.tally_at(at), metering.month_at(at), metering.stretch_at(at).prices
        meters = {meter: (each.count, each.price.included) for meter, each in prices.items()}
        instants = map(seconds, (tally.start, tally.end, month.start, month.end))
        most = {meter: largest_quantity(each) for meter, each in prices.items()}
        found.append(Slot._make((*instants, metering.closings, meters, most)))
        at = tally.end
    return found


def slot_at(stored: str, used_at: int) -> Slot | None:
    """`stored` is a `Metering` as JSON. None for an instant before it begins."""
    for slot in _slots(stored, used_at // _DAY):
        if slot.start <= used_at < slot.end:
            return slot
    return None


def counting_of(meter: str, slot: Slot, policy: Policy) -> Counting | None:
    """A price keeps the way of counting that it was given with. None for an unknown meter."""
    if meter in slot.meters:
        return slot.meters[meter][0]
    return policy.meters[meter].count if meter in policy.meters else None


@dataclass(slots=True)
class Added:
    """What some events add to one tally. Quantities are millionths."""

    serial: str
    slot: Slot
    meter: str
    events: int
    total: int
    highest: int
    latest: int
    latest_at: int

    def row(self, percents: str) -> tuple[object, ...]:
        counting, included = self.slot.meters.get(self.meter, (None, 0))
        growth = self.events if counting == "unique" else self.total / 10**PLACES  # The most that its count can grow.
        sums = self.events, str(self.total), str(self.highest), str(self.latest), self.latest_at
        return self.serial, self.slot.start, self.meter, *sums, -growth, f"{included} {percents}"


class Tallies:
    """Adds up events, which must come in order of arrival wherever their `used_at` is the same."""

    def __init__(self) -> None:
        self._added: dict[tuple[str, int, str], Added] = {}
        self._values: dict[tuple[str, int, str, str], int] = {}

    def add(self, serial: str, slot: Slot, meter: str, quantity: int, used_at: int) -> None:
        if (added := self._added.get(key := (serial, slot.start, meter))) is None:
            self._added[key] = Added(serial, slot, meter, 1, quantity, quantity, quantity, used_at)
            return
        added.events += 1
        added.total += quantity
        added.highest = max(added.highest, quantity)
        if used_at >= added.latest_at:
            added.latest, added.latest_at = quantity, used_at

    def add_value(self, serial: str, slot: Slot, meter: str, value: str) -> None:
        key = serial, slot.month, meter, value
        self._values[key] = min(self._values.get(key, slot.start), slot.start)

    def store(self, tx: Transaction) -> list[Added]:
        """Returns what was added to the meters for which an alert cannot be ruled out."""
        percents, added = ",".join(map(str, tx.policy.notices.usage_at)), self._added.values()
        values = [(*key, start) for key, start in self._values.items()]
        full = add_tallies(tx.session, [each.row(percents) for each in added], values)
        return [each for each in added if (each.serial, each.meter) in full] if full else []


def follow_schedule(tx: Transaction, subscription: Subscription, old: BillingSchedule) -> None:
    """Bring `metering` in step with the schedule, which has just been set."""
    schedule, before = subscription.schedule, subscription.metering
    if before is None:
        subscription.metering = Metering.begin(schedule, subscription.started_at)
        return
    new_period = (schedule.period.start, schedule.trial) != (old.period.start, old.trial)
    resumed = new_period and not old.current.billed
    # Right after a resumption, its stretch may not have begun yet.
    since = schedule.period.start if new_period else max(tx.now, before.stretches[-1].since)
    # A pause invoices every event, even one dated ahead, so none of those may move to the month that now begins.
    if resumed and (last := last_used_at(tx.session, subscription.serial, before.tally_at(since).start)):
        since = max(since, last + SECOND)
    after = before.following(schedule, since)
    subscription.metering = after.closed_to(since) if new_period else after
    # A renewal on time begins a month, and so a tally, that events were already being counted in.
    same_tallies = before.stretches[-1].since <= since == before.month_at(since).start
    if after.stretches != before.stretches and not (same_tallies and after.month_at(since) == before.month_at(since)):
        tx.session.flush()  # This takes the subscription's lock.
        start = before.tally_at(since).start
        if (last := last_used_at(tx.session, subscription.serial, start)) and last >= since:
            delete_tallies(tx.session, subscription.serial, start)
            _count(tx, subscription, start, None)


def count_afresh(tx: Transaction, subscription: Subscription, since: datetime) -> None:
    """For a subscription that has never been invoiced here. Its present prices apply from then on."""
    subscription.metering = Metering.begin(subscription.schedule, since)
    tx.session.flush()  # This takes the subscription's lock.
    delete_tallies(tx.session, subscription.serial, instant_at(0))
    _count(tx, subscription, since, None)


def count_without(tx: Transaction, subscription: Subscription, voided: UsageEvent) -> None:
    assert subscription.metering
    at, same_meter = instant_at(voided.used_at), UsageEvent.meter == voided.meter
    tally, month = subscription.metering.tally_at(at), subscription.metering.month_at(at)
    delete_tally(tx.session, subscription.serial, tally.start, voided.meter)
    key = (subscription.serial, seconds(month.start), voided.meter, voided.value)
    if voided.value and (seen := tx.session.get(UsageValue, key)):
        tx.session.delete(seen)
        _count(tx, subscription, month.start, month.end, same_meter, UsageEvent.value == voided.value, sums=False)
    _count(tx, subscription, tally.start, tally.end, same_meter)


def _count(
    tx: Transaction, subscription: Subscription, start: datetime, end: datetime | None, *only: object, sums: bool = True
) -> None:
    assert subscription.metering
    stored, tallies = subscription.metering.model_dump_json(), Tallies()
    for meter, quantity, used_at, value in counted_events(tx.session, subscription, start, end, *only):
        slot = slot_at(stored, used_at)
        assert slot
        if sums:
            tallies.add(subscription.serial, slot, meter, quantity, used_at)
        if value and counting_of(meter, slot, tx.policy) == "unique":
            tallies.add_value(subscription.serial, slot, meter, value)
    tallies.store(tx)
