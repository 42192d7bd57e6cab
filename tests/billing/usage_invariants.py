"""No usage event is lost or billed twice. The meter `calls` must cost 1.00 on every plan."""

from collections import Counter, defaultdict
from datetime import datetime

from sqlmodel import col, select

from models.invoices import Invoice
from models.subscriptions import Subscription
from models.usage import UsageCharge, UsageEvent, UsageTally, instant_at, seconds


def check_usage(billing, feed):
    used, stories = defaultdict(list), _stories(feed)
    for event in billing.rows(select(UsageEvent).where(~col(UsageEvent.voided))):
        used[event.subscription, event.generation].append(event)
    for subscription in billing.rows(select(Subscription).where(col(Subscription.metering).is_not(None))):
        life = subscription.id, subscription.generation
        _tallies_hold_each_event_once(billing, subscription, used[life])
        _calls_are_billed_once(billing, subscription, used[life], stories[life])


def _stories(feed):
    """The feed by subscription and generation."""
    stories, generations = defaultdict(list), Counter()
    for event in feed:
        name = event.get("subscription")
        generations[name] += event["type"] == "subscription.status" and "previous" not in event
        stories[name, generations[name]].append(event)
    return stories


def _tallies_hold_each_event_once(billing, subscription, used):
    metering, counted = subscription.metering, Counter()
    for event in (each for each in used if each.used_at >= seconds(metering.since)):
        counted[seconds(metering.tally_at(instant_at(event.used_at)).start), event.meter] += event.quantity
    tallies = billing.rows(select(UsageTally).where(UsageTally.subscription == subscription.serial))
    assert sum(each.events for each in tallies) == len(used), subscription.id
    kept = {(each.starts_at, each.meter): each.total for each in tallies if each.starts_at >= seconds(metering.since)}
    assert kept == counted, subscription.id


def _calls_are_billed_once(billing, subscription, used, story):
    def instants(kind, field):
        return [seconds(datetime.fromisoformat(event[field])) for event in story if event["type"] == kind]

    def cents_since(start):
        return sum(each.quantity // 10**4 for each in used if each.meter == "calls" and each.used_at >= start)

    invoices = billing.rows(select(Invoice).filter_by(subscription_serial=subscription.serial, replaced_by=None))
    billed = sum(line.amount.minor for each in invoices for line in each.content.bill.lines if line.meter == "calls")
    charges = select(UsageCharge).filter_by(subscription=subscription.serial, meter="calls", invoice=None)
    billed += sum(each.minor for each in billing.rows(charges))  # Under the minimum for a closing invoice.
    plans, trial_ends = instants("plan.changed", "at"), instants("trial.scheduled", "trial_end")
    if not plans or (trial_ends and not any(each.kind == "renewal" for each in invoices)):
        assert billed == 0, subscription.id
        return
    trial_end = trial_ends[-1] if trial_ends else 0
    # A first plan counts from the billing date if that renewal was waiting, and an overdue month is yet to be invoiced.
    least = 0 if subscription.status.overdue else cents_since(max(plans[0], trial_end))
    assert least <= billed <= cents_since(trial_end), subscription.id
