"""What a checkout form asks to buy, as the command that would buy it."""

import re
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any
from urllib.parse import urlencode

from backoffice.reports.overview import paused_seats, subscriptions_of
from billing.commands.expectations import OF_SUBSCRIPTION, values_of
from billing.notices.emails import was_acted_on
from billing.transaction import Transaction
from duebook.fields import ID_PATTERN, MAX_CREDITS, MAX_SEATS
from duebook.state import Status
from models.invoices import Invoice
from models.subscriptions import Subscription, latest_subscription
from rules.cycles import CYCLES, cycle_of
from rules.phases import Item
from rules.policy import Policy
from rules.pricing import seat_prices
from rules.setting_types import price_in
from web.portal.request import PortalRequest, not_found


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


def products_for(policy: Policy, currency: str, subscription: Subscription | None) -> dict[str, Item]:
    """The catalogue in its own order, and what the subscription holds at the prices that it keeps."""
    held = subscription.schedule.current.items if subscription and not subscription.status.ended else {}
    listed = {
        name: held.get(name) or Item(name=product.name, prices=seat_prices(name, currency, policy))
        for name, product in policy.products.items()
        if product.is_sold_in(currency)
    }
    return listed | held


def _requested_subscription(tx: Transaction, portal: PortalRequest) -> tuple[str, Subscription | None]:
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


def _seats_typed(portal: PortalRequest, next_seats: dict[str, int], first: dict[str, int] | None) -> dict[str, str]:
    """`first` is what to offer when there are no seats yet, and nothing was asked for."""
    values = portal.values
    asked = any(key.startswith(("seats.", "add")) for key in values)
    offered = {} if first is None or asked else first or dict.fromkeys(list(next_seats)[:1], 1)
    typed = {}
    for product, count in next_seats.items():
        step = (values.get("add") == product) - (values.get("remove") == product)
        typed[f"seats.{product}"] = values.get(f"seats.{product}", str(offered.get(product, max(count + step, 0))))
    return typed


def _unedited(typed: dict[str, str], seats_seen: str) -> frozenset[str]:
    had = {f"seats.{product}": count for product, _, count in (each.partition("=") for each in seats_seen.split())}
    return frozenset(name for name, text in typed.items() if name.startswith("seats.") and text == had.get(name, "0"))


def seats_cart(portal: PortalRequest) -> Cart:
    with portal.reading() as tx:
        name, subscription = _requested_subscription(tx, portal)
        live = subscription if subscription and not subscription.status.ended else None
        seen = values_of(tx, portal.account, live, OF_SUBSCRIPTION)
        paused = paused_seats(tx, live) if live and live.status is Status.PAUSED else {}
    values = portal.values
    # A second click must make the same command as the first, although by then the subscription exists.
    new = live is None or (portal.request.method == "POST" and values.get("do") == "subscribe")
    products = products_for(portal.resources.policy, portal.account.currency, None if new else live)
    next_seats = dict.fromkeys(products, 0) | (live.schedule.next.quantities if live and not new else {})
    typed = {"subscription": name} | _seats_typed(portal, next_seats, None if live and live.status.running else paused)
    counts = {product: _count(typed[f"seats.{product}"] or "0", MAX_SEATS) for product in products}
    seats = {product: count for product, count in counts.items() if count is not None}
    fields: dict[str, Any] = {"subscription": name, "seats": seats}
    if live is None or new:
        cycle = typed["cycle"] = next((each for each in CYCLES if each == values.get("cycle")), cycle_of(1))
        fields |= {"account": portal.account.id, "cycle": cycle}
    else:
        cycle = (live.schedule.current if live.status.running else live.schedule.next).cycle
    problem = None if seats == counts else f"Enter a whole number of seats, from 0 to {MAX_SEATS:,}."
    if not (problem or any(seats.values()) or (live and live.status.running and not new)):
        problem = "Choose at least one seat."
    return Cart(
        "checkout",
        "subscribe" if new else "set_seats",
        fields,
        typed,
        {"products": products, "next_seats": next_seats, "cycle": cycle},
        problem if products else "Nothing is on sale in your account's currency.",
        only_removes=not new and all(count <= products[product].quantity for product, count in seats.items()),
        seen=seen,
        unedited=_unedited(typed, (seen | portal.seen)["seats"]),
        subscription=None if new else live,
    )


def credits_cart(portal: PortalRequest) -> Cart | None:
    """A notice's link buys only one package, since the mail may have been forwarded."""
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
    """The seats and cycle of the invoice that was never paid, at today's prices. None once it has been bought again."""
    notice = portal.notice
    assert notice
    with portal.reading() as tx:
        ended = latest_subscription(tx.session, str(notice.subscription))
        lines = tx.row(Invoice, notice.invoices[0]).content.bill.lines
    if ended is None or ended.serial != notice.subscription_serial:
        return None
    seats = {line.product: line.quantity for line in lines if line.kind == "seats"}
    cycle = ended.schedule.current.cycle
    fields = {"subscription": ended.id, "account": portal.account.id, "seats": seats, "cycle": cycle}
    return Cart("restart", "subscribe", fields, {})


def _count(text: str, most: int) -> int | None:
    return int(text) if re.fullmatch("[0-9]{1,12}", text.strip()) and int(text) <= most else None
