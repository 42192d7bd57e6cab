"""Buying a plan, seats or credits. The summary is a preview of the same command that the button sends."""

import json
from asyncio import to_thread
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from hashlib import sha256
from typing import Annotated, Any
from urllib.parse import urlencode

from fastapi import APIRouter, Depends
from starlette.datastructures import QueryParams
from starlette.responses import Response

from adapters.formats import money
from backoffice.reports.overview import lapsing
from billing.commands.expectations import ADDRESS, OF_SUBSCRIPTION
from billing.commands.preview import preview
from duebook.errors import Code, Refused
from duebook.money import Money
from duebook.state import Preview, Quote, SubscriptionState
from rules.cycles import cycle_of
from web.portal.carts import Cart, credits_cart, plan_cart, restart_cart, seats_cart
from web.portal.details import Details, countries, details_of, save_changes
from web.portal.messages import customer_message
from web.portal.outcomes import already_restarted
from web.portal.paying import choices, new_kinds, pay_with_choice, send_payment
from web.portal.request import ADMINISTRATOR, Administrator, PortalRequest, allow_roles
from web.portal.shelf import plans_on_sale
from web.portal.theme import due, html

router = APIRouter()
_GET_AND_POST = ["GET", "POST"]


@dataclass(frozen=True)
class Summary:
    """The order summary: what the cart would cost, or why it cannot be bought."""

    preview: Preview | None = None
    total: Money | None = None
    """What is charged now, or on payment terms, invoiced."""
    saving: Money | None = None
    """In a year, by paying annually."""
    problem: str | None = None
    needs_method: bool = False
    """The account has no method, and must add one although nothing is charged now."""

    @property
    def button(self) -> str:
        if self.preview and self.preview.invoiced_now:
            return f"Order for {money(due(self.preview.invoiced_now))}"
        if self.total:
            return f"Pay {money(self.total)}"
        return "Add a method and confirm" if self.needs_method else "Confirm"


@router.api_route("/checkout", methods=_GET_AND_POST)
async def seats(portal: Administrator) -> Response:
    return await _checkout(portal, seats_cart)


@router.api_route("/plan", methods=_GET_AND_POST)
async def plan(portal: Administrator) -> Response:
    return await _checkout(portal, plan_cart)


@router.api_route("/credits", methods=_GET_AND_POST)
async def credits(portal: Annotated[PortalRequest, Depends(allow_roles(ADMINISTRATOR, "credits"))]) -> Response:
    return await _checkout(portal, credits_cart)


@router.api_route("/restart", methods=_GET_AND_POST)
async def restart(portal: Annotated[PortalRequest, Depends(allow_roles("restart"))]) -> Response:
    return await _checkout(portal, restart_cart)


async def _checkout(portal: PortalRequest, fill: Callable[[PortalRequest], Cart | None]) -> Response:
    if (cart := await to_thread(fill, portal)) is None:
        if portal.role == "restart":
            return await to_thread(already_restarted, portal)
        advice = "The balance was topped up after we wrote to you."
        return portal.render("settled", heading="Credits have been added", advice=advice)
    if portal.request.method == "GET" and _starts_at_the_plans(portal, cart):
        problem = cart.problem if "plan" in portal.values else None
        return portal.redirect(f"plans?{urlencode({'subscription': cart.typed['subscription']})}", problem=problem)
    details = await to_thread(details_of, portal) if portal.is_admin else Details({})
    if portal.request.method == "GET" or portal.values.get("step") != "buy":
        return await to_thread(_show, portal, cart, details)
    if details.faults and not cart.only_removes:
        return await to_thread(_show, portal, cart, details, "Please complete your business details.", details.faults)
    if cart.problem or portal.values.get("order") != _order_digest(cart):
        return await to_thread(_show, portal, cart, details, "Your order has changed. Please check the summary first.")
    saving = details.changes and not details.faults
    if saving and (problem := await save_changes(portal, details, f"{portal.key}-details")):
        return await to_thread(_show, portal, cart, details, problem)
    total = portal.values.get("total") or "0"
    paying = bool(total.strip("0."))
    fields = cart.fields | {"at_most": total, "expect": _expected(portal, details, paying=paying) or None}
    charging = paying and "invoiced" not in portal.values
    send = pay_with_choice if charging or "needs_method" in portal.values else send_payment
    return await send(portal, cart.do, fields, back=cart.retry_page)


def _starts_at_the_plans(portal: PortalRequest, cart: Cart) -> bool:
    """A first purchase needs a plan. An address with a plan is out of date once there is a subscription."""
    if cart.page == "plan":
        return cart.problem is not None
    if cart.page != "checkout" or not plans_on_sale(portal.resources.policy, portal.account.currency):
        return False
    return "plan" in portal.values if cart.subscription else not cart.fields["plan"]


def _expected(portal: PortalRequest, details: Details, *, paying: bool) -> dict[str, str]:
    """`at_most` guards a sum that is charged now. The tax on a later one also depends on the address and tax id."""
    names = list(OF_SUBSCRIPTION)
    if not (paying or any(f"address.{name}" in ADDRESS for name in details.edited)):
        by_code = any(rate.postal_codes for rate in portal.resources.policy.tax.rates)
        names += ["address.country", "address.state", *["address.postal_code"] * by_code]
    if not (paying or "tax_id" in details.edited):
        names.append("tax_id")
    return {name: value for name, value in portal.seen.items() if name in (*names, "net_days")}


def _order_digest(cart: Cart) -> str:
    """Tells whether the summary on the page was of this order, which without script it need not be."""
    return sha256(json.dumps([cart.do, cart.fields], sort_keys=True).encode()).hexdigest()[:16]


def _show(
    portal: PortalRequest,
    cart: Cart,
    details: Details,
    problem: str | None = None,
    faults: dict[str, str] | None = None,
) -> Response:
    """The page carries today's values from here on, so it must say how they differ from those that it had."""
    seen = _expected(portal, details, paying=False) | details.changes.get("expect", {})
    if changed := seen and portal.changes_since(seen, cart.typed.get("subscription")):
        if portal.values.get("step") == "summary":
            return Response(status_code=409)
        problem = changed
        if cart.page == "checkout":
            edits = [item for item in portal.values.multi_items() if item[0] not in {"do", *cart.unedited}]
            cart = seats_cart(replace(portal, values=QueryParams(edits)))
    summary = _summary(portal, cart, details)
    context: dict[str, Any] = {"cart": cart, "summary": summary, "order_digest": _order_digest(cart), "lapsing": {}}
    context |= cart.shown | {"can_pay": portal.account.can_pay, "net_days": portal.account.net_days}
    context["details"] = details
    if cart.subscription and summary.preview and isinstance(after := summary.preview.state, SubscriptionState):
        with portal.reading() as tx:
            context["lapsing"] = {} if after.cancel_at else lapsing(tx, cart.subscription, after.next_seats)
    if portal.values.get("step") == "summary":
        return html(portal.request, "summary", **context)
    context |= {"faults": faults or {}, "countries": countries(), **choices(portal)}
    return portal.render("checkout", 422 if problem else 200, problem=problem, **context)


def _summary(portal: PortalRequest, cart: Cart, details: Details) -> Summary:
    if cart.problem:
        return Summary(problem=cart.problem)

    def ask(**other: Any) -> Preview:
        typed = {"account": portal.account.id, **details.for_tax}
        first = portal.command("update_account", typed) if details.for_tax else None
        return preview(portal.resources, portal.command(cart.do, cart.fields | other), after=first, at_period_end=True)

    try:
        found, needs_method = _with_any_method(portal, ask)
    except Refused as refused:
        words = cart.out_of_bounds if refused.about == "quantity" else None
        return Summary(problem=words or customer_message(refused))
    total = Money.total(map(due, _bought(found)), portal.account.currency)
    return Summary(found, total, _saving(cart, found, ask), needs_method=needs_method)


def _bought(found: Preview) -> tuple[Quote, ...]:
    return (found.invoiced_now,) if found.invoiced_now else found.charged_now


def _with_any_method(portal: PortalRequest, ask: Callable[..., Preview]) -> tuple[Preview, bool]:
    """Also whether it took one that is yet to be entered. A preview reaches no gateway, so a stand-in will do."""
    try:
        return ask(), False
    except Refused as refused:
        gateway = next(iter(new_kinds(portal).values()), None)
        if refused.code is not Code.NO_PAYMENT_METHOD or portal.account.can_pay or gateway is None:
            raise
    return ask(method={"id": "preview", "token": "preview", "gateway": gateway}), True


def _saving(cart: Cart, found: Preview, ask: Callable[..., Preview]) -> Money | None:
    """A trial or a coupon would distort it, so they are left out."""

    def first_total(months: int) -> Money:
        same = cart.fields["cycle"] == cycle_of(months) and not cart.fields["coupon"] and _bought(found)
        quote = (same or _bought(ask(cycle=cycle_of(months), coupon=None, trial=False)))[0]
        return Money.parse(quote.total, quote.currency)

    if "cycle" in cart.typed:
        with suppress(Refused):  # It is not sold in both cycles.
            saving = first_total(1).times(12) - first_total(12)
            return saving if saving.minor > 0 else None
    return None
