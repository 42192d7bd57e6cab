"""A trial: its start, its notice, and its end in a first invoice or a cancellation."""

from datetime import datetime

from billing.lookups import named_subscription
from billing.notices.notify import notify
from billing.subscriptions.ending import end_at_once
from billing.subscriptions.renewals import renew
from billing.subscriptions.status import forecast_facts, set_schedule, set_status
from billing.transaction import Transaction
from duebook.commands import SetTrial
from duebook.errors import Code, Refused
from duebook.events import EventType
from duebook.state import Status
from models.accounts import Account
from models.subscriptions import Subscription
from rules.calendar import Period
from rules.lifecycle import without_missed_notice
from rules.notices import Facts


def start_trial(tx: Transaction, subscription: Subscription, until: datetime) -> None:
    account = tx.account(subscription.account)
    refuse_trial_without_method(tx, account, subscription.schedule.next.plan_id)
    account.has_had_trial = True
    set_status(tx, subscription, Status.TRIALING)
    schedule_trial(tx, subscription, Period(tx.now, until))
    notify(tx, "trial_started", account.id, Facts(bills_at=until), subscription=subscription)


def refuse_trial_without_method(tx: Transaction, account: Account, plan: str | None) -> None:
    if plan and tx.policy.plans[plan].trial_needs_method and not account.can_pay:
        raise Refused(Code.NO_PAYMENT_METHOD, f"A trial of plan `{plan}` needs a payment method.")


def set_trial(tx: Transaction, command: SetTrial) -> None:
    subscription = named_subscription(tx, command.subscription)
    if not subscription.schedule.trial:
        raise Refused(Code.INVALID, f"Subscription {subscription.id} is not in a trial.")
    trial = subscription.schedule.period
    if (until := max(command.until, tx.now)) != trial.end:
        schedule_trial(tx, subscription, Period(trial.start, until))


def schedule_trial(tx: Transaction, subscription: Subscription, trial: Period) -> None:
    schedule = subscription.schedule.in_trial(trial).but(noticed=False, quiet_until=None)
    set_schedule(tx, subscription, without_missed_notice(schedule, tx.policy, tx.now))
    tx.emit(EventType.TRIAL_SCHEDULED, subscription.account, subscription.id, trial_end=trial.end)


def end_trial(tx: Transaction, subscription: Subscription) -> None:
    """It stays `trialing` until its first invoice is paid, or that round fails."""
    if forecast_facts(tx, subscription).trial_lapses:
        end_at_once(tx, subscription)
        notify(tx, "trial_ended", subscription.account, Facts(), subscription=subscription)
    else:
        renew(tx, subscription)
