"""Buying seats or credits. The summary is a preview of the same command that the button sends."""

import json
from asyncio import to_thread
from collections.abc import Callable
from dataclasses import dataclass, replace
from hashlib import sha256
from typing import Annotated, Any

from fastapi import APIRouter, Depends
from starlette.datastructures import QueryParams
from starlette.responses import Response

from backoffice.reports.overview import lapsing
from billing.commands.expectations import ADDRESS, OF_SUBSCRIPTION
from billing.commands.preview import preview
from duebook.errors import Refused
from duebook.money import Money
from duebook.state import Preview, SubscriptionState
from rules.cycles import CYCLES, other_cycle
from web.portal.carts import Cart, credits_cart, restart_cart, seats_cart
from web.portal.details import Details, countries, details_of, save_changes
from web.portal.messages import customer_message
from web.portal.outcomes import already_restarted
from web.portal.paying import choices, pay_with_choice, send_payment
from web.portal.request import ADMINISTRATOR, Administrator, PortalRequest, allow_roles
from web.portal.theme import html

router = APIRouter()
_GET_AND_POST = ["GET", "POST"]


@dataclass(frozen=True)
class Summary:
    """The order summary: what the cart would cost, or why it cannot be bought."""

    preview: Preview | None = None
    total: Money | None = None
    """What is charged now."""
    saving: Money | None = None
    """In a year, by paying annually."""
    problem: str | None = None


@router.api_route("/checkout", methods=_GET_AND_POST)
async def seats(portal: Administrator) -> Response:
    return await _checkout(portal, seats_cart)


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
    return await (pay_with_choice if paying else send_payment)(portal, cart.do, fields, back=cart.retry_page)


def _expected(portal: PortalRequest, details: Details, *, paying: bool) -> dict[str, str]:
    """`at_most` guards a sum that is charged now. The tax on a later one also depends on the address."""
    own_address = any(f"address.{name}" in ADDRESS for name in details.edited)
    names = OF_SUBSCRIPTION if paying or own_address else (*OF_SUBSCRIPTION, "address.country", "address.state")
    return {name: value for name, value in portal.seen.items() if name in names}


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
    if cart.subscription and summary.preview and isinstance(after := summary.preview.state, SubscriptionState):
        with portal.reading() as tx:
            context["lapsing"] = {} if after.cancel_at else lapsing(tx, cart.subscription, after.next_seats)
    if portal.values.get("step") == "summary":
        return html(portal.request, "summary", **context)
    context |= {"details": details, "faults": faults or {}, "countries": countries(), **choices(portal), **cart.shown}
    return portal.render("checkout", 422 if problem else 200, problem=problem, **context)


def _summary(portal: PortalRequest, cart: Cart, details: Details) -> Summary:
    if cart.problem:
        return Summary(problem=cart.problem)

    def ask(**other: str) -> tuple[Preview, Money]:
        # The address decides the tax, so it counts as it is typed.
        address = {"account": portal.account.id, "address": details.changes.get("address")}
        first = portal.command("update_account", address) if address["address"] else None
        found = preview(portal.resources, portal.command(cart.do, cart.fields | other), after=first)
        sums = (Money.parse(quote.total, quote.currency) for quote in found.charged_now)
        return found, Money.total(sums, portal.account.currency)

    try:
        found, total = ask()
        saving = None
        if "cycle" in cart.typed:
            cycle = cart.fields["cycle"]
            other = other_cycle(cycle)
            by_months = {CYCLES[cycle].months: total, CYCLES[other].months: ask(cycle=other)[1]}
            saving = by_months[1].times(12) - by_months[12]
    except Refused as refused:
        return Summary(problem=customer_message(refused))
    return Summary(found, total, saving if saving and saving.minor > 0 else None)
