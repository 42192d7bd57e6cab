"""What a checkout form asks to buy, as the command that would buy it."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any
from urllib.parse import urlencode

from backoffice.reports.overview import paused_seats, seats_at_end, subscriptions_of
from billing.commands.expectations import OF_SUBSCRIPTION, values_of
from billing.notices.emails import was_acted_on
from billing.transaction import Transaction
from duebook.errors import Refused
from duebook.fields import ID_PATTERN, MAX_CREDITS, MAX_SEATS
from duebook.state import Status
from models.invoices import Invoice
from models.subscriptions import Subscription, latest_subscription
from rules.offers import change_of_plan
from rules.phases import Item, Phase
from rules.policy import Policy
from rules.setting_types import price_in
from web.portal.messages import BY_FAULT
from web.portal.request import PortalRequest, not_found
from web.portal.shelf import (
    bounds_of,
    bounds_words,
    cycles_for,
    first_phase,
    plans_on_sale,
    products_for,
    products_in_cycle,
)


@dataclass(frozen=True)
class Cart:
    """An order that has not been placed: its command, and what the checkout page shows for it."""

    page: str
    do: str
    fields: dict[str, Any]
    typed: dict[str, str]
    """The form's own fields, from which it can be shown again."""
    shown: dict[str, Any] = field(default_factory=dict)
    """For the template."""
    problem: str | None = None
    only_removes: bool = False
    out_of_bounds: str | None = None
    """What to say if the order is refused for a product's `min` or `max`."""
    seen: dict[str, str] = field(default_factory=dict)
    """The subscription's current values, which the form sends back as `expect`."""
    unedited: frozenset[str] = frozenset()
    """The fields that only repeated what the books said, and so follow them when the form is shown again."""
    subscription: Subscription | None = None

    @property
    def retry_page(self) -> str:
        edited = {name: text for name, text in self.typed.items() if name not in self.unedited}
        return f"{self.page}?{urlencode(edited)}"


def own_subscription(tx: Transaction, portal: PortalRequest) -> Subscription:
    name = portal.values.get("subscription", "")
    found = latest_subscription(tx.session, name) if re.fullmatch(ID_PATTERN, name) else None
    if found is None or found.account != portal.account.id:
        raise not_found()
    return found


def requested_subscription(tx: Transaction, portal: PortalRequest) -> tuple[str, Subscription | None]:
    """A first subscription takes its account's id. A customer cannot choose another, and so take someone else's."""
    account, asked = portal.account.id, portal.values.get("subscription")
    for free in (account, f"{account[:110]}-{sha256(account.encode()).hexdigest()[:8]}"):
        found = latest_subscription(tx.session, free)
        if found is None or found.account == account:
            break
    if asked == free and found is None:
        return free, None
    if asked:
        return asked, own_subscription(tx, portal)
    first = next(iter(subscriptions_of(tx, portal.account, limit=1)), None)
    latest = latest_subscription(tx.session, first.id) if first else None
    return (latest.id, latest) if latest and latest.account == account else (free, None)


def _seats_typed(portal: PortalRequest, next_seats: dict[str, int], first: dict[str, int]) -> dict[str, str]:
    """`first` is what to offer when nothing was asked for."""
    values, typed = portal.values, {}
    offered = {} if any(key.startswith(("seats.", "add")) for key in values) else first
    for product, count in next_seats.items():
        least, most = bounds_of(product, portal.resources.policy)
        if values.get("add") == product and count < most:
            count = max(count + 1, least)
        if values.get("remove") == product:
            count = min(count - 1, most) if count > least else 0
        typed[f"seats.{product}"] = values.get(f"seats.{product}", str(offered.get(product, count)))
    return typed


def _first_seats(products: dict[str, Item], phase: Phase, policy: Policy) -> dict[str, int]:
    """What a plan includes, and the fewest seats of the first product that it prices. With no plan, of any product."""
    own = [name for name in products if not phase.plan or name in phase.plan.seats]
    first, seats = next((name for name in own if not products[name].add_on), None), {}
    for name in own:
        prices, (least, most) = products[name].prices.values(), bounds_of(name, policy)
        included = min(price.included for price in prices)
        if name == first or included >= least or (products[name].add_on and not any(each.cost(1) for each in prices)):
            seats[name] = min(max(included, least), most)
    return seats


def _unedited(typed: dict[str, str], seats_seen: str) -> frozenset[str]:
    had = {f"seats.{product}": count for product, _, count in (each.partition("=") for each in seats_seen.split())}
    return frozenset(name for name, text in typed.items() if name.startswith("seats.") and text == had.get(name, "0"))


def seats_cart(portal: PortalRequest) -> Cart:
    policy, currency = portal.resources.policy, portal.account.currency
    with portal.reading() as tx:
        name, subscription = requested_subscription(tx, portal)
        live = subscription if subscription and not subscription.status.ended else None
        seen = values_of(tx, portal.account, live, OF_SUBSCRIPTION)
        paused = paused_seats(tx, live) if live and live.status is Status.PAUSED else {}
    # A second click must make the same command as the first, although by then the subscription exists.
    if live is None or (portal.request.method == "POST" and portal.values.get("do") == "subscribe"):
        return _first_purchase(portal, name, seen)
    schedule, running = live.schedule, live.status.running
    cycle = (schedule.current if running else schedule.next).cycle
    products = products_in_cycle(policy, currency, schedule.current, cycle)
    next_seats = {product: schedule.next.quantities.get(product, 0) for product in products}
    first = {} if running else paused or _first_seats(products, schedule.next, policy)
    typed = {"subscription": name} | _seats_typed(portal, next_seats, first)
    seats, problem = _seats(typed, products, may_be_empty=running)
    return Cart(
        "checkout",
        "set_seats",
        {"subscription": name, "seats": seats},
        typed,
        {"products": products, "next_seats": next_seats, "cycle": cycle, "offered_cycles": [cycle], "plan": None},
        problem,
        only_removes=all(count <= products[product].quantity for product, count in seats.items()),
        out_of_bounds=_out_of_bounds(seats, products, policy),
        seen=seen,
        unedited=_unedited(typed, (seen | portal.seen)["seats"]),
        subscription=live,
    )


def _first_purchase(portal: PortalRequest, name: str, seen: dict[str, str]) -> Cart:
    policy, currency, values = portal.resources.policy, portal.account.currency, portal.values
    plans, asked = plans_on_sale(policy, currency), values.get("plan")
    phase = first_phase(asked if asked in plans else None, policy, currency)
    products = products_for(policy, currency, phase)
    cycles = cycles_for(policy, currency, some=[phase.plan] if phase.plan else products.values())
    next_seats = dict.fromkeys(products, 0)
    typed = {"subscription": name} | _seats_typed(portal, next_seats, _first_seats(products, phase, policy))
    wanted = [item for product, item in products.items() if typed[f"seats.{product}"] != "0"]
    fitting = next((each for each in cycles if all(item.is_sold(each) for item in wanted)), cycles[0])
    cycle = typed["cycle"] = next((each for each in cycles if each == values.get("cycle")), fitting)
    typed |= {key: text for key in ("plan", "coupon", "trial") if (text := values.get(key, "").strip()[:200])}
    seats, problem = _seats(typed, products, may_be_empty=phase.plan is not None)
    fields = {"subscription": name, "account": portal.account.id, "seats": seats, "cycle": cycle}
    options = {"plan": phase.plan_id, "coupon": typed.get("coupon"), "trial": typed.get("trial") != "no"}
    trial = policy.plans[phase.plan.id].trial if phase.plan and not portal.account.has_had_trial else None
    shown = {"products": products, "next_seats": next_seats, "cycle": cycle, "offered_cycles": cycles}
    return Cart(
        "checkout",
        "subscribe",
        fields | options,
        typed,
        shown | {"plan": phase.plan, "trial": trial},
        BY_FAULT["plan"] if (asked or plans) and not phase.plan else problem,
        out_of_bounds=_out_of_bounds(seats, products, policy),
        seen=seen,
        unedited=_unedited(typed, (seen | portal.seen)["seats"]),
    )


def _seats(
    typed: dict[str, str], products: dict[str, Item], *, may_be_empty: bool
) -> tuple[dict[str, int], str | None]:
    """The numbers that were typed, and what is wrong with them."""
    counts = {product: _count(typed[f"seats.{product}"] or "0", MAX_SEATS) for product in products}
    seats = {product: count for product, count in counts.items() if count is not None}
    if seats != counts:
        return seats, f"Enter a whole number of seats, from 0 to {MAX_SEATS:,}."
    if may_be_empty or any(seats.values()):
        return seats, None
    return seats, "Choose at least one seat." if products else "Nothing is on sale in your account's currency."


def _out_of_bounds(seats: dict[str, int], products: dict[str, Item], policy: Policy) -> str | None:
    for product, count in seats.items():
        least, most = bounds_of(product, policy)
        if count not in (0, products[product].quantity) and not least <= count <= most:
            return f"{products[product].name} is sold with {bounds_words(product, policy)}."
    return None


def plan_cart(portal: PortalRequest) -> Cart:
    policy, plan = portal.resources.policy, portal.values.get("plan", "")[:200]
    with portal.reading() as tx:
        subscription = own_subscription(tx, portal)
        seen = values_of(tx, portal.account, subscription, OF_SUBSCRIPTION)
    schedule, problem, after = subscription.schedule, None, None
    if plan not in plans_on_sale(policy, schedule.currency):
        problem = BY_FAULT["plan"]
    elif not subscription.status.running:
        problem = "Only a subscription that is running can change its plan."
    elif plan == schedule.current.plan_id:
        # A second click must make the same command as the first, although by then this is its plan.
        problem = None if portal.values.get("step") == "buy" else "That is already your plan."
    else:
        with suppress(Refused):  # The summary says why.
            after = schedule.change(change_of_plan(plan, schedule, policy))
    typed = {"subscription": subscription.id, "plan": plan}
    waits = after is not None and after.current.plan_id != plan
    shown = {"chosen_phase": after and after.next, "waits": waits}
    return Cart("plan", "change_plan", dict(typed), typed, shown, problem, waits, seen=seen, subscription=subscription)


def credits_cart(portal: PortalRequest) -> Cart | None:
    """A notice's link buys only one package, since the mail may have been forwarded."""
    if not portal.resources.policy.has_sms:
        raise not_found()
    offer, currency = portal.resources.policy.credits, portal.account.currency
    if notice := portal.notice:
        with portal.reading() as tx:
            if was_acted_on(tx, notice):
                return None
    listed = ((size, price_in(prices, currency)) for size, prices in sorted(offer.packages.items()))
    packages = {size: portal.resources.policy.limits.rounded(price) for size, price in listed if price}
    bulk = offer.bulk_price.get(currency) if portal.is_admin else None
    typed = {
        "package": portal.values.get("package", str(next(iter(packages), "bulk"))),
        "credits": portal.values.get("credits", str(offer.bulk_from)),
    }
    if typed["package"] == "bulk" and bulk is not None:
        count = _count(typed["credits"], MAX_CREDITS)
        valid, problem = count and count >= offer.bulk_from, f"Enter {offer.bulk_from:,} credits or more."
    else:
        count = _count(typed["package"], MAX_CREDITS)
        valid, problem = count in packages, "Choose a package." if packages else "Credits are not on sale."
    shown = {"packages": packages, "bulk": bulk, "bulk_from": offer.bulk_from}
    fields = {"account": portal.account.id, "credits": count}
    return Cart("credits", "buy_credits", fields, typed, shown, None if valid else problem)


def restart_cart(portal: PortalRequest) -> Cart | None:
    """What the lapsed trial or the unpaid invoice had, at today's prices. None once it has been bought again."""
    notice = portal.notice
    assert notice
    with portal.reading() as tx:
        ended = latest_subscription(tx.session, str(notice.subscription))
        if ended is None or ended.serial != notice.subscription_serial:
            return None
        if notice.invoices and (unpaid := tx.row(Invoice, notice.invoices[0])).kind != "usage":
            lines = unpaid.content.bill.lines
            seats = {str(line.product): line.quantity for line in lines if line.kind == "seats"}
        else:
            seats = dict(seats_at_end(tx, ended))
    last = ended.schedule.current
    fields: dict[str, Any] = {
        "subscription": ended.id,
        "account": portal.account.id,
        "seats": seats,
        "cycle": last.cycle,
    }
    fields |= {"plan": last.plan_id, "trial": False}
    usage = {}
    with suppress(Refused):  # The summary says why the plan cannot be bought.
        usage = first_phase(last.plan_id, portal.resources.policy, portal.account.currency).usage
    return Cart(
        "restart",
        "subscribe",
        fields,
        {},
        {"after_trial": not notice.invoices, "metered": bool(last.usage), "listed_usage": usage},
    )


def _count(text: str, most: int) -> int | None:
    return int(text) if re.fullmatch("[0-9]{1,12}", text.strip()) and int(text) <= most else None
