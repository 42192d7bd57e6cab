"""Changing a subscription's seats, plan and cycle, and adding charges to its next invoice."""

from billing.accounts.methods import store
from billing.invoices.issuing import draft, invoice_facts
from billing.lookups import Effect, named_subscription, refuse_while_purchasing, refuse_while_resuming
from billing.payments.purchases import purchase
from billing.subscriptions.status import change_schedule, renewal_is_late
from billing.subscriptions.subscribe import buy_period, refuse_while_overdue
from billing.subscriptions.trials import refuse_trial_without_method
from billing.transaction import Transaction
from duebook.commands import AddCharge, ChangeCycle, ChangePlan, SetSeats
from duebook.errors import Code, Refused
from duebook.events import EventType
from duebook.money import Money
from duebook.state import Status
from models.subscriptions import Subscription, add_pending_lines
from rules.billing_schedule import BillingSchedule, Change
from rules.documents import Line
from rules.invoice_total import total_invoice
from rules.offers import change_of_plan, change_of_seats, check_plan_is_offered, check_sold
from rules.orders import PendingPurchase
from rules.period_lines import prorations
from rules.pricing import money

MAX_PENDING_LINES = 5_000


def set_seats(tx: Transaction, command: SetSeats) -> Effect:
    subscription = named_subscription(tx, command.subscription)
    refuse_while_purchasing(subscription)
    account, schedule = tx.account(subscription.account), subscription.schedule
    change = change_of_seats(command.seats, schedule, tx.policy)
    after = schedule.change(change)
    adds_seats = after.current.quantities != schedule.current.quantities and not schedule.trial
    if adds_seats and subscription.status is Status.PAUSED:
        refuse_while_overdue(tx, account)
        return buy_period(tx, command, subscription, change)
    if adds_seats and subscription.status.overdue:
        raise Refused(Code.PAYMENT_OVERDUE, f"Subscription {subscription.id} is overdue, so seats cannot be added.")
    if schedule.trial and not after.current.billed:
        raise Refused(Code.INVALID, "A trial needs a plan or a seat; `cancel` ends it.", about="seats")
    check_sold(after)
    added = prorations(schedule, change, at=tx.now, limits=tx.policy.limits)
    # Their proration is zero at the period's very end and while a renewal is held, but the next period's price is not.
    cost_something = any(line.amount or after.current.cost > schedule.current.cost for line in added)
    # Anyone can have a free plan, so seats on credit would be seats for nothing.
    if schedule.current.plan and cost_something and not (account.can_pay or command.method):
        raise Refused(Code.NO_PAYMENT_METHOD, "Seats that cost something need a payment method.")
    # In a cycle longer than a month the next invoice is too far off, so added seats are paid for now.
    return _change(tx, command, subscription, change, added, pay_now=schedule.current.months > 1)


def change_plan(tx: Transaction, command: ChangePlan) -> Effect:
    subscription = named_subscription(tx, command.subscription)
    refuse_while_purchasing(subscription)
    account, schedule = tx.account(subscription.account), subscription.schedule
    if subscription.status is Status.PAUSED:
        raise Refused(Code.INVALID, f"Subscription {subscription.id} is paused, so its plan cannot be changed.")
    if command.plan is None or command.plan == schedule.current.plan_id:
        change_schedule(tx, subscription, check_sold(schedule.without_downgrade()))
        return Effect()
    check_plan_is_offered(command.plan, tx.policy, by_seller=command.by is None)
    change = change_of_plan(command.plan, schedule, tx.policy)
    check_sold(schedule.change(change))
    if schedule.trial and not command.method:
        refuse_trial_without_method(tx, account, command.plan)
    upgrade = prorations(schedule, change, at=tx.now, limits=tx.policy.limits)
    if upgrade and subscription.status.overdue:
        raise Refused(Code.PAYMENT_OVERDUE, f"Subscription {subscription.id} is overdue, so it cannot be upgraded.")
    return _change(tx, command, subscription, change, upgrade, pay_now=True)


def _change(
    tx: Transaction,
    command: SetSeats | ChangePlan,
    subscription: Subscription,
    change: Change,
    lines: tuple[Line, ...],
    *,
    pay_now: bool,
) -> Effect:
    """Buy the change, or else make it at once and leave its lines to the next invoice."""
    account, after = tx.account(subscription.account), subscription.schedule.change(change)
    if renewal_is_late(tx, subscription):
        lines = ()
    facts = invoice_facts(tx, account)
    bill = total_invoice(lines, facts, discount=after.discount_between)
    # Lines that this period's discount takes in full must not wait for an invoice that may not have it.
    given_away = not bill.total and len(bill.lines) > len(lines)
    if pay_now and (bill.total >= facts.minimum_charge or given_away):
        order = PendingPurchase(content=draft(tx, "purchase", account, bill, subscription), change=change)
        return purchase(tx, command, account, order, subscription)
    if command.method and after.next.plan and not account.can_pay:
        store(tx, account, command.method)
    change_schedule(tx, subscription, after)
    _add_to_next_invoice(tx, subscription, lines)
    _announce(tx, subscription, after, lines)
    return Effect()


def _announce(tx: Transaction, subscription: Subscription, after: BillingSchedule, lines: tuple[Line, ...]) -> None:
    about, currency = (subscription.account, subscription.id), after.currency
    for line in (line for line in lines if line.product):
        sums = {"quantity": line.quantity, "amount": line.amount, "currency": currency, "working": line.working}
        tx.emit(EventType.SEATS_PRORATED, *about, product=line.product, **sums)
    if upgrade := [line.amount for line in lines if not line.product]:
        amount = Money.total(upgrade, currency)
        tx.emit(EventType.PLAN_PRORATED, *about, plan=after.current.plan_id, amount=amount, currency=currency)


def _add_to_next_invoice(tx: Transaction, subscription: Subscription, lines: tuple[Line, ...]) -> None:
    if subscription.pending_line_count + len(lines) > MAX_PENDING_LINES:
        message = f"Seats and charges may be added at most {MAX_PENDING_LINES:,} times in one period."
        raise Refused(Code.INVALID, message, about="additions")
    add_pending_lines(tx.session, subscription, lines)


def change_cycle(tx: Transaction, command: ChangeCycle) -> None:
    subscription = named_subscription(tx, command.subscription)
    refuse_while_purchasing(subscription)
    change_schedule(tx, subscription, check_sold(subscription.schedule.change(Change(cycle=command.cycle))))


def add_charge(tx: Transaction, command: AddCharge) -> None:
    subscription = named_subscription(tx, command.subscription)
    refuse_while_resuming(subscription)
    amount = money(command.amount, subscription.schedule.currency, field="amount")
    if not amount:
        raise Refused(Code.INVALID, "amount: expected more than zero.")
    line = Line(kind="charge", description=command.description, quantity=1, unit_price=amount, amount=amount)
    _add_to_next_invoice(tx, subscription, (line,))
    tx.touch(subscription)
    about = {"description": command.description, "amount": amount, "currency": amount.currency}
    tx.emit(EventType.CHARGE_ADDED, subscription.account, subscription.id, **about)
