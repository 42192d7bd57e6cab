"""Assigning seats to users."""

from billing.lookups import named_subscription
from billing.subscriptions.status import unseat
from billing.transaction import Transaction
from duebook.commands import AssignSeat, OnSeat, UnassignSeat
from duebook.errors import Code, Refused
from duebook.events import EventType
from models.subscriptions import Seat, Subscription, seats_assigned
from rules.pricing import product_named


def _subscription_for(tx: Transaction, command: OnSeat) -> Subscription:
    subscription = named_subscription(tx, command.subscription, even_pending=True)
    if command.product not in subscription.schedule.current.items:
        product_named(command.product, tx.policy)
    return subscription


def assign_seat(tx: Transaction, command: AssignSeat) -> None:
    seat_user(tx, _subscription_for(tx, command), command.product, command.user)


def seat_user(tx: Transaction, subscription: Subscription, product: str, user: str) -> None:
    listed = subscription.schedule.current.items.get(product) or tx.policy.products.get(product)
    if listed and listed.add_on:
        raise Refused(Code.INVALID, f"`{product}` is an add-on for the whole account, and is never assigned.")
    if tx.find(Seat, (subscription.serial, product, user)):
        return
    taken, newest = seats_assigned(tx.session, subscription.serial, product)
    usable = subscription.schedule.current.quantities.get(product, 0)
    if taken >= usable:
        raise Refused(Code.NO_FREE_SEAT, f"No seat of {product} is free: {taken} of {usable} are assigned.")
    rank = newest + 1
    tx.add(Seat(subscription=subscription.serial, product=product, user=user, account=subscription.account, rank=rank))
    tx.emit(EventType.SEAT_ASSIGNED, subscription.account, subscription.id, product=product, user=user)


def unassign_seat(tx: Transaction, command: UnassignSeat) -> None:
    subscription = _subscription_for(tx, command)
    if seat := tx.find(Seat, (subscription.serial, command.product, command.user)):
        unseat(tx, subscription, seat)
