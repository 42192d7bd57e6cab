"""The pages that notices about the future open: the next payment, a trial's end or new prices."""

from asyncio import to_thread
from typing import Annotated

from fastapi import APIRouter, Depends
from starlette.responses import Response

from billing.commands.preview import period_end_invoice
from duebook.state import Quote
from models.subscriptions import Subscription
from web.portal.paying import new_kinds, overdue_except, pay_with_choice
from web.portal.request import PortalRequest, allow_roles
from web.portal.shelf import new_prices

router = APIRouter()
Reader = Annotated[PortalRequest, Depends(allow_roles("renewal"))]
OnTrial = Annotated[PortalRequest, Depends(allow_roles("trial"))]


def _ahead(portal: PortalRequest) -> tuple[Subscription, Quote | None]:
    """The notice's subscription, and the invoice at its period's end."""
    assert portal.notice
    with portal.reading() as tx:
        subscription = tx.row(Subscription, portal.notice.subscription_serial)
        return subscription, period_end_invoice(tx, subscription)


@router.get("/renewal")
def renewal(portal: Reader) -> Response:
    notice = portal.notice
    assert notice
    subscription, quote = _ahead(portal)
    schedule = subscription.schedule
    if notice.name == "price_change":
        if quote and any(new_prices(schedule)):
            return portal.render("renewal", heading="Your prices are changing", quote=quote, schedule=schedule)
        advice = "The new prices already apply, or the subscription has changed since we wrote to you."
        return portal.render("settled", heading="No change of prices is ahead", advice=advice)
    if quote is None or quote.at != notice.facts.bills_at:
        advice = "That billing date has passed, or the subscription will no longer renew on it."
        return portal.render("settled", heading="This renewal is no longer ahead", advice=advice)
    heading = "Your next invoice" if portal.account.net_days else "Your next payment"
    return portal.render("renewal", heading=heading, quote=quote, schedule=schedule)


@router.get("/trial")
def trial(portal: OnTrial) -> Response:
    subscription, quote = _ahead(portal)
    if (schedule := subscription.schedule).trial:
        adding = {"kinds": new_kinds(portal), "overdue": overdue_except(portal)}
        return portal.render("trial", schedule=schedule, quote=quote, **adding)
    lapsed = subscription.status.ended and schedule.began
    advice = "The subscription ended with it." if lapsed else "It became a subscription."
    advice += " An administrator can open billing from your account."
    return portal.render("settled", heading="This trial is over", advice=advice)


@router.post("/trial")
async def add_first_method(portal: OnTrial) -> Response:
    """The mail may have been forwarded, so its link never replaces a method."""
    subscription, _ = await to_thread(_ahead, portal)
    if portal.account.can_pay or not subscription.schedule.trial:
        return portal.redirect("trial")
    fields = {"account": portal.account.id, "primary": True, "expect": {"methods": ""}}
    return await pay_with_choice(portal, "add_method", fields, back="trial")
