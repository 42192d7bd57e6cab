"""Giving and ending discounts, and counting the uses of coupons."""

from billing.lookups import named_subscription, refuse_while_resuming
from billing.subscriptions.status import set_schedule
from billing.transaction import Transaction
from duebook.commands import ApplyCoupon, RemoveDiscount, SetDiscount
from duebook.errors import Code, Refused
from duebook.events import EventType
from duebook.fields import share_of
from models.coupons import CouponUse, add_use, remove_use
from models.subscriptions import Subscription
from rules.discounts import Discount, coupon_named, coupon_refused, offered_discount
from rules.pricing import money


def apply_coupon(tx: Transaction, command: ApplyCoupon) -> None:
    subscription = named_subscription(tx, command.subscription)
    refuse_while_resuming(subscription)
    start_discount(tx, subscription, use_coupon(tx, subscription, command.coupon))


def use_coupon(tx: Transaction, subscription: Subscription, typed: str) -> Discount:
    code, coupon = coupon_named(typed, tx.policy)
    discount = offered_discount(code, coupon, subscription.schedule.next, subscription.schedule.currency, tx.now)
    if tx.find(CouponUse, (subscription.account, code.lower())):
        raise coupon_refused(f"This account has already used coupon {code}.")
    uses = add_use(tx.session, code.lower(), subscription.account)
    if coupon.max_uses is not None and uses > coupon.max_uses:
        raise coupon_refused(f"Coupon {code} is used up.")
    return discount


def return_coupon(tx: Transaction, account: str, discount: Discount | None) -> None:
    """A purchase that was not granted is no use of its coupon."""
    if discount and discount.coupon:
        remove_use(tx.session, discount.coupon.lower(), account)


def set_discount(tx: Transaction, command: SetDiscount) -> None:
    subscription = named_subscription(tx, command.subscription)
    refuse_while_resuming(subscription)
    schedule = subscription.schedule
    discount = Discount(
        percent=None if command.percent is None else share_of(command.percent),
        amount=None if command.amount is None else money(command.amount, schedule.currency, field="amount"),
        periods=command.periods,
        cycles=(schedule.next.cycle,) if command.periods else None,
    )
    if not (discount.percent or discount.amount):
        raise Refused(Code.INVALID, "Expected a discount above zero; `remove_discount` ends one.")
    start_discount(tx, subscription, discount)


def remove_discount(tx: Transaction, command: RemoveDiscount) -> None:
    subscription = named_subscription(tx, command.subscription)
    refuse_while_resuming(subscription)
    _end_discount(tx, subscription)


def _end_discount(tx: Transaction, subscription: Subscription) -> None:
    if subscription.schedule.discount:
        set_schedule(tx, subscription, subscription.schedule.but(discount=None))


def start_discount(tx: Transaction, subscription: Subscription, discount: Discount) -> None:
    _end_discount(tx, subscription)
    subscription.schedule = subscription.schedule.but(discount=discount)
    tx.touch(subscription)
    currency = discount.amount.currency if discount.amount else None
    tx.emit(
        EventType.DISCOUNT_STARTED, subscription.account, subscription.id, currency=currency, **dict(discount.state())
    )
