"""The one discount that a Stripe subscription's next invoices would have."""

from itertools import count, takewhile

from adapters.gateways.stripe.billing_objects import Coupon, Discount, Subscription
from backoffice.importing.stripe.findings import Inexpressible
from backoffice.importing.stripe.prices import is_id, sum_of
from rules.calendar import billing_date


def percent_of(coupon: Coupon) -> str | None:
    return f"{coupon.percent_off.normalize():f}%" if coupon.percent_off else None


def discount_in_force(subscription: Subscription, of_customer: Discount | None) -> Discount | None:
    """The customer's counts only if the subscription has none of its own."""
    products = {item.price.product.id for item in subscription.items}
    whole = subscription.discounts or ((of_customer,) if of_customer else ())
    reaches = [(each, products) for each in whole]
    reaches += [(each, {item.price.product.id}) for item in subscription.items for each in item.discounts]
    found = []
    for discount, reach in reaches:
        if discount.end and discount.end <= subscription.period_end:
            continue
        if (coupon := discount.source.coupon) is None or coupon.duration is None:
            raise Inexpressible("Stripe no longer shows the terms of its discount. Give it a new coupon there.")
        if reach := reach & set(coupon.products or reach):
            if reach != products:
                raise Inexpressible("Its discount is for only some of its items, and Duebook's are for all.")
            found.append(discount)
    if len(found) > 1:
        raise Inexpressible("It has several discounts, and a subscription here has one. Replace them with one coupon.")
    return found[0] if found else None


def discount_cells(discount: Discount, subscription: Subscription, months: int) -> dict[str, object]:
    """`months` is the length of its cycle."""
    coupon, currency, first = discount.source.coupon, subscription.currency, subscription.period_end
    assert coupon
    if not coupon.percent_off and currency not in coupon.amounts:
        raise Inexpressible("Its coupon has no amount in its currency.")
    periods = 1 if coupon.duration == "once" else None
    if end := discount.end:
        anchor = subscription.billing_cycle_anchor
        passed = (first.year - anchor.year) * 12 + first.month - anchor.month
        periods = sum(1 for _ in takewhile(end.__gt__, (billing_date(anchor, n) for n in count(passed, months))))
    had_it = coupon.duration != "once" and discount.start <= subscription.items[0].current_period_start
    return {
        "coupon": coupon.id if is_id(coupon.id) else None,
        "discount_percent": percent_of(coupon),
        "discount_amount": None if coupon.percent_off else sum_of(coupon.amounts[currency], currency),
        "discount_periods": periods,
        "period_discount": None if had_it else "0%",
    }
