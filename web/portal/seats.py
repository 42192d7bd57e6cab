"""Seats, who holds them, and the changes to a subscription that cost nothing now."""

from asyncio import to_thread
from typing import Any

from fastapi import APIRouter
from starlette.responses import Response

from backoffice.reports.overview import lapsing, owed_on_terms, paused_seats, seat_holders, subscriptions_of
from billing.commands.expectations import OF_SUBSCRIPTION, holder_like, values_of
from billing.commands.preview import next_invoice, preview
from billing.transaction import Transaction
from duebook.errors import Refused
from models.subscriptions import Subscription
from rules.cycles import CYCLES
from web.portal.carts import own_subscription
from web.portal.messages import customer_message
from web.portal.outcomes import describe_plan
from web.portal.request import Administrator, PortalRequest, not_found, redirect_gets
from web.portal.shelf import cycles_for, first_phase, products_for, products_in_cycle

router = APIRouter()
SUBSCRIPTIONS_A_PAGE = 10
USERS_SHOWN = 100


@router.get("/seats")
def seats(portal: Administrator) -> Response:
    policy, currency = portal.resources.policy, portal.account.currency
    with portal.reading() as tx:
        skip = (portal.page_number - 1) * SUBSCRIPTIONS_A_PAGE
        found = subscriptions_of(tx, portal.account, skip=skip, limit=SUBSCRIPTIONS_A_PAGE + 1)
        cards = [_card(tx, portal, each) for each in found[:SUBSCRIPTIONS_A_PAGE]]
    catalogue = products_for(policy, currency, first_phase(None, policy, currency))
    shown = {"catalogue": catalogue, "offered_cycles": cycles_for(policy, currency)}
    return portal.render("seats", cards=cards, more=len(found) > SUBSCRIPTIONS_A_PAGE, **shown)


def _card(tx: Transaction, portal: PortalRequest, subscription: Subscription) -> dict[str, Any]:
    schedule, status = subscription.schedule, subscription.status
    cycle = (schedule.current if status.running else schedule.next).cycle
    billed = [priced for priced, _ in schedule.next.billed]
    return {
        "subscription": subscription,
        "cycle": cycle,
        "other_cycles": [each for each in cycles_for(tx.policy, schedule.currency, every=billed) if each != cycle],
        "products": products_in_cycle(tx.policy, schedule.currency, schedule.current, cycle),
        "seated": {
            name: seat_holders(tx, subscription, name, limit=USERS_SHOWN) for name in schedule.current.quantities
        },
        "next": next_invoice(tx, subscription),
        "seen": values_of(tx, portal.account, subscription, OF_SUBSCRIPTION),
        "lapsing": lapsing(tx, subscription, schedule.next.quantities) if schedule.will_renew else {},
        "paused": {} if schedule.next.billed or status.ended else paused_seats(tx, subscription),
    }


def _subscription(portal: PortalRequest) -> Subscription:
    with portal.reading() as tx:
        return own_subscription(tx, portal)


@router.post("/assign")
async def assign(portal: Administrator) -> Response:
    subscription, values = await to_thread(_subscription, portal), portal.values
    product, user = values.get("product", ""), (values.get("unassign") or values.get("user", "")).strip()
    fields: dict[str, Any] = {"subscription": subscription.id, "product": product, "user": user}
    if "unassign" not in values:
        fields["expect"] = {f"holder:{product}:{user}": ""}
        typed = {f"user {subscription.id} {product[:128]}": user[:200]}
        return await portal.submit("assign_seat", fields, done="The seat was assigned.", then="seats", typed=typed)
    holder = await to_thread(_holder, portal, subscription, product, user)
    # A remove button names one exact spelling, so a second click must not remove a similar name.
    if holder is None or (values["unassign"] and holder != user):
        return portal.redirect("seats", done=f"{user[:200]} holds no seat of that product now.")
    return await portal.submit("unassign_seat", fields | {"user": holder}, done="The seat is free again.", then="seats")


def _holder(portal: PortalRequest, subscription: Subscription, product: str, user: str) -> str | None:
    with portal.reading() as tx:
        return None if "\0" in product + user else holder_like(tx, subscription, product, user)


redirect_gets(router, "seats", "/assign")


def _coupon(portal: PortalRequest) -> str:
    return portal.values.get("coupon", "").strip()[:200]


def _change(portal: PortalRequest, subscription: Subscription, to: str) -> tuple[str, dict[str, Any]]:
    """The command and its fields."""
    with portal.reading() as tx:
        paused = paused_seats(tx, subscription) if to == "resume" else {}
    none = dict.fromkeys(subscription.schedule.current.items, 0)
    changes: dict[str, tuple[str, dict[str, Any]]] = {
        **{cycle: ("change_cycle", {"cycle": cycle}) for cycle in CYCLES},
        "pause": ("set_seats", {"seats": none}),
        "resume": ("set_seats", {"seats": paused or none, "at_most": 0}),
        "cancel": ("cancel", {}),
        "uncancel": ("uncancel", {}),
        "keep-plan": ("change_plan", {"take_back": True, "at_most": 0}),
        "coupon": ("apply_coupon", {"coupon": _coupon(portal)}),
    }
    if to not in changes:
        raise not_found()
    name, fields = changes[to]
    return name, {"subscription": subscription.id, **fields}


@router.get("/change")
def confirm_change(portal: Administrator) -> Response:
    if (to := portal.values.get("to")) in (None, "resume", "uncancel", "keep-plan"):
        return portal.redirect("seats")
    # Read before the preview, so that a change in between makes the form stale.
    with portal.reading() as tx:
        subscription = own_subscription(tx, portal)
        seen, losses = values_of(tx, portal.account, subscription, OF_SUBSCRIPTION), lapsing(tx, subscription, {})
        owed = owed_on_terms(tx, subscription)
    if to == "pause" and subscription.schedule.next.plan:
        return portal.redirect("seats", problem="A subscription with a plan cannot be paused.")
    try:
        after = preview(portal.resources, portal.command(*_change(portal, subscription, str(to))), at_period_end=True)
    except Refused as refused:
        response = portal.redirect("seats", problem=customer_message(refused))
        if to == "coupon":
            portal.set_signed_cookie(response, "typed", {f"coupon {subscription.id}": _coupon(portal)}, seconds=60)
        return response
    return portal.render("change", subscription=subscription, to=to, after=after, seen=seen, lapsing=losses, owed=owed)


@router.post("/change")
async def change(portal: Administrator) -> Response:
    subscription = await to_thread(_subscription, portal)
    name, fields = await to_thread(_change, portal, subscription, portal.values.get("to", ""))
    return await portal.submit(name, fields, done=lambda: describe_plan(portal, subscription.id), then="seats")
