"""The public state of a subscription or an account."""

from billing.transaction import Transaction
from duebook.money import Money
from duebook.state import AccountState, SubscriptionState
from models.accounts import Account, methods_of
from models.invoices import owed_on
from models.subscriptions import Subscription
from rules.tax import untaxed_for_want_of_country


def subscription_state(tx: Transaction, subscription: Subscription) -> SubscriptionState:
    schedule, status = subscription.schedule, subscription.status
    period = schedule.period if status.running else None
    return SubscriptionState(
        subscription=subscription.id,
        account=subscription.account,
        status=status,
        access=status.access,
        cycle=schedule.current.cycle,
        next_cycle=schedule.next.cycle,
        seats=schedule.current.quantities,
        next_seats=schedule.next.quantities,
        plan=schedule.current.plan_id,
        next_plan=schedule.next.plan_id,
        trial_end=schedule.anchor if schedule.trial else None,
        discount=schedule.discount.state() if schedule.discount and not status.ended else None,
        period_start=period.start if period else None,
        period_end=period.end if period else None,
        cancel_at=period.end if period and schedule.cancelling else None,
        overdue_since=subscription.dunning.since if subscription.dunning else None,
        amount_due=str(Money(owed_on(tx.session, subscription.account, subscription.id), schedule.currency)),
        currency=schedule.currency,
        untaxed=_untaxed(tx, tx.account(subscription.account)) if tx.policy.tax.rates else None,
    )


def _untaxed(tx: Transaction, account: Account) -> bool | None:
    return (not account.deleted_at and untaxed_for_want_of_country(account.taxpayer, tx.policy)) or None


def account_state(tx: Transaction, account: Account) -> AccountState:
    methods = tuple(method.id for method in methods_of(tx.session, account))
    return AccountState(
        account=account.id,
        currency=account.currency,
        credits=account.sms_credits,
        balance=str(Money(account.balance, account.currency)),
        net_days=account.net_days,
        dunning=account.dunning,
        untaxed=_untaxed(tx, account),
        primary_method=next(iter(methods), None),
        methods=methods,
        auto_pay=account.auto_pay,
        consolidate=account.consolidate,
        managed_by=account.managed_by,
        clock=account.clock,
        held=bool(tx.holds(account)),
        deleted=account.deleted_at is not None,
        erased=account.erased_at is not None or None,
    )
