"""The page that a notice about the future opens: the next payment, a trial's end or new prices."""

from asyncio import to_thread
from typing import Annotated

from fastapi import APIRouter, Depends
from starlette.responses import Response

from billing.commands.preview import next_invoice
from models.subscriptions import Subscription
from web.portal.paying import new_kinds, overdue_except, pay_with_choice
from web.portal.request import PortalRequest, allow_roles
from web.portal.shelf import new_prices

router = APIRouter()
Reader = Annotated[PortalRequest, Depends(allow_roles("renewal"))]
_OF_A_TRIAL = ("trial_started", "trial_ending")


def _subscription(portal: PortalRequest) -> Subscription:
    assert portal.notice
    with portal.reading() as tx:
        return tx.row(Subscription, portal.notice.subscription_serial)


@router.get("/renewal")
def renewal(portal: Reader) -> Response:
    notice = portal.notice
    assert notice
    with portal.reading() as tx:
        subscription = tx.row(Subscription, notice.subscription_serial)
        quote = next_invoice(tx, subscription)
    schedule, ended = subscription.schedule, subscription.status.ended
    if notice.name in _OF_A_TRIAL and schedule.trial:
        adding = {"kinds": new_kinds(portal), "overdue": overdue_except(portal)}
        return portal.render("trial", schedule=schedule, quote=quote, **adding)
    if notice.name in _OF_A_TRIAL:
        advice = "The subscription ended with it." if ended and schedule.began else "It became a subscription."
        advice += " An administrator can open billing from your account."
        return portal.render("settled", heading="This trial is over", advice=advice)
    if notice.name == "price_change":
        if quote and any(new_prices(schedule)):
            return portal.render("renewal", heading="Your prices are changing", quote=quote, schedule=schedule)
        advice = "The new prices already apply, or the subscription has changed since we wrote to you."
        return portal.render("settled", heading="No change of prices is ahead", advice=advice)
    if quote is None or quote.at != notice.facts.bills_at:
        advice = "That billing date has passed, or the subscription will no longer renew on it."
        return portal.render("settled", heading="This renewal is no longer ahead", advice=advice)
    return portal.render("renewal", heading="Your next payment", quote=quote, schedule=schedule)


@router.post("/renewal")
async def add_first_method(portal: Reader) -> Response:
    """The mail may have been forwarded, so its link never replaces a method."""
    assert portal.notice
    in_trial = portal.notice.name in _OF_A_TRIAL and (await to_thread(_subscription, portal)).schedule.trial
    if not in_trial or portal.account.can_pay:
        return portal.redirect("renewal")
    fields = {"account": portal.account.id, "primary": True, "expect": {"methods": ""}}
    return await pay_with_choice(portal, "add_method", fields, back="renewal")
