"""Changing the prices that a subscription keeps."""

from billing.lookups import named_subscription
from billing.notices.notify import notify
from billing.subscriptions.status import set_schedule
from billing.transaction import Transaction
from duebook.commands import Reprice, SetPrice
from duebook.errors import Code, Refused
from duebook.events import EventType
from duebook.prices import price_as_json
from duebook.state import Status
from models.subscriptions import Subscription
from rules.billing_schedule import Change
from rules.notices import Facts
from rules.offers import own_prices
from rules.pricing import given_price, meter_price
from rules.repricing import Repriced, repriced


def set_price(tx: Transaction, command: SetPrice) -> None:
    subscription = named_subscription(tx, command.subscription)
    schedule = subscription.schedule
    if command.meter:
        priced = meter_price(command.meter, command.price, schedule.currency, tx.policy)
        set_schedule(tx, subscription, schedule.with_meter_price(command.meter, priced))
        given = {
            "meter": command.meter,
            "price": price_as_json(priced.price.as_listed()),
            "currency": schedule.currency,
        }
        tx.emit(EventType.SUBSCRIPTION_PRICE, subscription.account, subscription.id, **given)
        return
    cycle = command.cycle or schedule.current.cycle
    price = given_price(command.price, schedule.currency, tx.policy, field="price")
    if command.product:
        prices = own_prices({command.product: command.price}, cycle, schedule, tx.policy, field="price")
        after = schedule.change(Change(prices=prices))
    elif command.plan in (schedule.current.plan_id, schedule.next.plan_id):
        after = schedule.with_base_fee(str(command.plan), {cycle: price})
    else:
        raise Refused(Code.INVALID, f"Subscription {subscription.id} does not have plan `{command.plan}`.")
    set_schedule(tx, subscription, after)
    about = {
        "product": command.product,
        "plan": command.plan,
        "cycle": cycle,
        "price": price_as_json(price.as_listed()),
        "currency": schedule.currency,
    }
    tx.emit(EventType.SUBSCRIPTION_PRICE, subscription.account, subscription.id, **about)


def repricing_of(tx: Transaction, subscription: Subscription) -> Repriced:
    """What `reprice` would do. It writes nothing."""
    return repriced(subscription.schedule, tx.policy, tx.now, paused=subscription.status is Status.PAUSED)


def reprice(tx: Transaction, command: Reprice) -> None:
    subscription = named_subscription(tx, command.subscription)
    new = repricing_of(tx, subscription)
    if new.schedule == subscription.schedule:
        return
    set_schedule(tx, subscription, new.schedule)
    sums = {"amount": new.cost, "previous": new.previous, "currency": new.cost.currency}
    tx.emit(EventType.SUBSCRIPTION_REPRICED, subscription.account, subscription.id, effective_at=new.at, **sums)
    if new.changes:
        facts = Facts(amount=new.cost, previous_amount=new.previous, price_changes=new.changes, cycle=new.cycle)
        notify(tx, "price_change", subscription.account, facts.but(bills_at=new.at), subscription=subscription)
