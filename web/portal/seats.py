"""Seats, who holds them, and the changes to a subscription that cost nothing now."""

from asyncio import to_thread
from typing import Any

from fastapi import APIRouter
from starlette.responses import Response

from activities.books.preview import next_invoice, preview
from activities.reads.overview import seated, subscriptions_of
from duebook.errors import Refused
from models.subscriptions import Subscription
from web.portal.baskets import own_subscription, products_for
from web.portal.visit import Administrator, Visit, not_found
from web.portal.words import in_plain_words

router = APIRouter()
SUBSCRIPTIONS_A_PAGE = 10
USERS_SHOWN = 100


@router.get("/seats")
def seats(visit: Administrator) -> Response:
    policy, currency = visit.world.policy, visit.account.currency
    with visit.books() as tx:
        skip = (visit.page_number - 1) * SUBSCRIPTIONS_A_PAGE
        found = subscriptions_of(tx, visit.account, skip=skip, limit=SUBSCRIPTIONS_A_PAGE + 1)
        cards = [
            {
                "subscription": each,
                "products": products_for(policy, currency, each),
                "seated": {product: seated(tx, each, product, limit=USERS_SHOWN) for product in each.terms.usable},
                "next": next_invoice(tx, each),
            }
            for each in found[:SUBSCRIPTIONS_A_PAGE]
        ]
    more = len(found) > SUBSCRIPTIONS_A_PAGE
    return visit.show("seats", cards=cards, more=more, catalogue=products_for(policy, currency, None))


def _subscription(visit: Visit) -> Subscription:
    with visit.books() as tx:
        return own_subscription(tx, visit)


@router.post("/assign")
async def assign(visit: Administrator) -> Response:
    subscription, values = await to_thread(_subscription, visit), visit.values
    fields = {"subscription": subscription.id, "product": values.get("product")}
    if "unassign" in values:
        fields["user"] = values["unassign"] or values.get("user", "")
        return await visit.act("unassign_seat", fields, done="The seat is free again.", then="seats")
    fields["user"] = values.get("user", "")
    return await visit.act("assign_seat", fields, done="The seat was assigned.", then="seats")


def _change(subscription: Subscription, to: str) -> tuple[str, dict[str, Any], str]:
    """The command, its fields, and what to say afterwards."""
    terms = subscription.terms
    changes: dict[str, tuple[str, dict[str, Any], str]] = {
        "annual": ("change_cycle", {"cycle": "annual"}, "Your next period will be billed annually."),
        "monthly": ("change_cycle", {"cycle": "monthly"}, "Your next period will be billed monthly."),
        "pause": ("set_seats", {"seats": dict.fromkeys(terms.holdings, 0)}, "It will pause when this period ends."),
        "resume": ("set_seats", {"seats": terms.usable, "at_most": 0}, "Your subscription will carry on."),
        "cancel": ("cancel", {}, "Your cancellation is confirmed."),
        "uncancel": ("uncancel", {}, "Your subscription will carry on."),
    }
    if to not in changes:
        raise not_found()
    name, fields, done = changes[to]
    return name, {"subscription": subscription.id, **fields}, done


@router.get("/change")
def confirm_change(visit: Administrator) -> Response:
    subscription, to = _subscription(visit), visit.values.get("to", "")
    if to in ("resume", "uncancel"):
        raise not_found()
    name, fields, _ = _change(subscription, to)
    try:
        after = preview(visit.world, visit.command(name, fields))
    except Refused as refused:
        return visit.go("seats", problem=in_plain_words(refused))
    return visit.show("change", subscription=subscription, to=to, after=after)


@router.post("/change")
async def change(visit: Administrator) -> Response:
    name, fields, done = _change(await to_thread(_subscription, visit), visit.values.get("to", ""))
    return await visit.act(name, fields, done=done, then="seats")
