"""Buying a subscription, starting its trial, or taking over one that is paid up."""

from datetime import datetime

from billing.accounts.methods import store
from billing.accounts.profile import TERMS, create_account, update_account
from billing.invoices.issuing import draft, invoice_facts
from billing.lookups import Effect, named_account, refuse_while_purchasing
from billing.metadata import set_metadata
from billing.payments.purchases import purchase
from billing.subscriptions.discounts import start_discount, use_coupon
from billing.subscriptions.status import set_schedule, set_status
from billing.subscriptions.trials import start_trial
from billing.transaction import Transaction
from duebook.addresses import account_workflow, subscription_workflow
from duebook.commands import SetSeats, Subscribe, UpdateAccount
from duebook.errors import Code, Refused
from duebook.state import Status
from models.accounts import Account
from models.columns import new_id
from models.payments import open_rounds
from models.subscriptions import Subscription, count_live, first_overdue, latest_subscription, pending_lines
from rules.billing_schedule import BillingSchedule, Change
from rules.calendar import billing_date, months_until
from rules.discounts import Discount
from rules.lifecycle import notice_time
from rules.offers import change_of_seats, check_plan_is_offered, check_sold, own_prices
from rules.orders import PendingPurchase
from rules.phases import Phase
from rules.pricing import listed_plan
from rules.renewal import period_invoice
from rules.tax_ids import compact_tax_id

MAX_SUBSCRIPTIONS = 10_000


def subscribe(tx: Transaction, command: Subscribe) -> Effect:
    account = _account_for(tx, command)
    first = _first_phase(tx, command, account.currency)
    schedule = check_sold(BillingSchedule.before_start(account.currency, tx.now, first))
    subscription = new_subscription(tx, command.subscription, account, schedule)
    set_metadata(tx, subscription, command.metadata)
    refuse_while_overdue(tx, account)
    _check_dates(command, first, tx.now)
    discount = use_coupon(tx, subscription, command.coupon) if command.coupon else None
    trial_end = _trial_end(tx, command, account)
    if command.paid_until is None and trial_end is None:
        change = Change(seats=first.items)
        return buy_period(tx, command, subscription, change, until=command.first_renewal, discount=discount)
    if command.method:
        store(tx, account, command.method)
    if trial_end:
        start_trial(tx, subscription, trial_end)
    elif command.paid_until:
        take_over(tx, subscription, paid_until=command.paid_until, anchor=command.anchor)
    if discount:
        start_discount(tx, subscription, discount)
    return Effect()


def _first_phase(tx: Transaction, command: Subscribe, currency: str) -> Phase:
    taken_over = command.paid_until is not None
    if command.plan:
        check_plan_is_offered(command.plan, tx.policy, by_seller=command.by is None, taken_over=taken_over)
    plan = listed_plan(command.plan, currency, tx.policy) if command.plan else None
    schedule = BillingSchedule.before_start(currency, tx.now, Phase(cycle=command.cycle, plan=plan))
    schedule = schedule.change(change_of_seats(command.seats, schedule, tx.policy, taken_over=taken_over))
    prices = own_prices(command.prices or {}, command.cycle, schedule, tx.policy, field="prices")
    return schedule.change(Change(prices=prices)).next


def _check_dates(command: Subscribe, first: Phase, now: datetime) -> None:
    for name in ("paid_until", "first_renewal", "trial_until"):
        if (at := getattr(command, name)) and at <= now:
            raise Refused(Code.INVALID, f"{name}: expected an instant in the future.")
    if command.first_renewal and command.first_renewal >= billing_date(now, first.months):
        raise Refused(Code.INVALID, "first_renewal: expected an instant less than one cycle ahead.")


def _trial_end(tx: Transaction, command: Subscribe, account: Account) -> datetime | None:
    length = tx.policy.plans[command.plan].trial if command.plan else None
    skipped = command.paid_until or command.first_renewal or account.has_had_trial or not command.trial
    return command.trial_until or (tx.now + length if length and not skipped else None)


def _account_for(tx: Transaction, command: Subscribe) -> Account:
    if tx.find_account(command.account) is None:
        return create_account(tx, command)
    account = named_account(tx, command.account)
    if command.currency not in (None, account.currency):
        raise Refused(Code.INVALID, f"currency: account {account.id} is billed in {account.currency}.")
    if command.clock not in (None, account.clock):
        raise Refused(Code.INVALID, f"clock: account {account.id} does not live on that test clock.")
    terms = {name: given for name in TERMS if (given := getattr(command, name)) not in (None, getattr(account, name))}
    if command.tax_id and compact_tax_id(command.tax_id) == account.tax_id:
        terms.pop("tax_id", None)
    if not account.has_purchased:
        update_account(tx, UpdateAccount(account=account.id, name=command.name, address=command.address, **terms))
    elif terms:
        raise Refused(Code.INVALID, f"{min(terms)}: account {account.id} exists; change that with `update_account`.")
    return account


def new_subscription(tx: Transaction, name: str, account: Account, schedule: BillingSchedule) -> Subscription:
    """Add a `pending` row, with no usable seats."""
    before = latest_subscription(tx.session, name)
    if before and not before.status.ended:
        refuse_while_purchasing(before)
        raise Refused(Code.ALREADY_EXISTS, f"Subscription {name} already exists, and is {before.status}.")
    if count_live(tx.session, account.id) >= MAX_SUBSCRIPTIONS:
        raise Refused(Code.INVALID, f"An account may have at most {MAX_SUBSCRIPTIONS:,} subscriptions.")
    if before and before.account != account.id:
        # The id moves to another account, whose lock would not cover what the old one still has under way.
        for round_ in open_rounds(tx.session, owner=subscription_workflow(name)):
            round_.owner = account_workflow(round_.account)
            tx.touch(round_)
    subscription = Subscription(
        serial=new_id("sub"),
        id=name,
        generation=before.generation + 1 if before else 1,
        account=account.id,
        state=Status.PENDING.value,
        schedule=schedule,
        started_at=tx.now,
    )
    tx.find_by(account.id, "subscription", name)
    return tx.add(subscription)


def refuse_while_overdue(tx: Transaction, account: Account) -> None:
    if overdue := first_overdue(tx.session, account.id):
        raise Refused(Code.PAYMENT_OVERDUE, f"Subscription {overdue} is overdue, and must be paid first.")


def buy_period(
    tx: Transaction,
    command: Subscribe | SetSeats,
    subscription: Subscription,
    change: Change,
    *,
    until: datetime | None = None,
    discount: Discount | None = None,
) -> Effect:
    """Buy a period from now, in the cycle last chosen: a whole one, or only the time `until` then."""
    account, schedule = tx.account(subscription.account), subscription.schedule.change(change)
    schedule = check_sold(schedule.but(discount=discount or schedule.discount).started(tx.now, until=until))
    first = period_invoice(schedule, pending_lines(tx.session, subscription), invoice_facts(tx, account))
    content = draft(tx, "purchase", account, first, subscription)
    order = PendingPurchase(content=content, change=change, anchor=tx.now, first_renewal=until, discount=discount)
    return purchase(tx, command, account, order, subscription)


def take_over(
    tx: Transaction,
    subscription: Subscription,
    *,
    paid_until: datetime,
    anchor: datetime | None,
    status: Status = Status.ACTIVE,
) -> None:
    """Give a new row its first status, in the period that ends at `paid_until`."""
    anchor = anchor or paid_until
    if (months := months_until(anchor, paid_until)) is None:
        raise Refused(Code.INVALID, "anchor: paid_until is not one of its billing dates.")
    schedule = subscription.schedule.started(anchor).but(months=months)
    set_status(tx, subscription, status)
    set_schedule(tx, subscription, schedule.but(noticed=notice_time(schedule, tx.policy) < tx.now))
