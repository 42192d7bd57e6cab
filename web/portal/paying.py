"""Sending a command with the chosen method. A new method is entered at the gateway, and 3-D Secure at the bank."""

from asyncio import to_thread
from dataclasses import dataclass
from hashlib import sha256
from typing import Annotated, Any

from fastapi import APIRouter, Depends
from starlette.responses import Response

from adapters.gateways.hosted import SetupRequest
from backoffice.reports.overview import OpenCharge, debts_of
from backoffice.reports.payments import lately_declined, latest_attempt
from billing.payments.rounds import overdue_invoices
from duebook.commands import COMMANDS, Purchase
from duebook.errors import Refused
from duebook.money import Money
from models.accounts import Method, methods_of
from web.portal.messages import customer_message
from web.portal.outcomes import bank_page, describe_plan, round_of_form
from web.portal.request import ADMINISTRATOR, PortalRequest, allow_roles
from web.portal.theme import send_to

router = APIRouter()
MAX_OPEN_SETUPS = 4
"""How many tabs can be at a gateway at once. Each has a cookie, and proxies limit their size in all."""
BackFromGateway = Annotated[
    PortalRequest, Depends(allow_roles(ADMINISTRATOR, "pay", "credits", "restart", "card", "trial"))
]


@dataclass(frozen=True)
class Overdue:
    """What would be charged to a new primary method. Each form that can make one names this first."""

    debts: list[OpenCharge]
    total: Money
    held: bool
    latest_attempt: str
    """Charges after it are reported once the form is sent."""


def overdue_except(portal: PortalRequest, paying: OpenCharge | None = None) -> Overdue:
    own = {invoice.serial for invoice in paying.invoices} if paying else set()
    with portal.reading() as tx:
        invoices = [each for each in overdue_invoices(tx, portal.account) if each.serial not in own]
        debts = debts_of(tx, portal.account, tuple(each.serial for each in invoices))
        total = Money.total((each.amount_due for each in invoices), portal.account.currency)
        latest = latest_attempt(tx, portal.account) if debts else ""
        return Overdue(debts, total, bool(tx.holds(portal.account)), latest)


def overdue_limit(portal: PortalRequest) -> dict[str, Any]:
    """The field that makes the command fail if more is overdue than its form showed."""
    return {"overdue_at_most": portal.values.get("overdue") or "0"}


def stored_methods(portal: PortalRequest) -> list[Method]:
    with portal.reading() as tx:
        return methods_of(tx.session, portal.account)


def new_kinds(portal: PortalRequest) -> dict[str, str]:
    """Each kind of method that can be added, and the gateway that takes it."""
    offers = ((kind, name) for name, each in reversed(portal.resources.gateways.items()) for kind in each.hosted_kinds)
    return dict(sorted(dict(offers).items()))


def choices(portal: PortalRequest, paying: OpenCharge | None = None) -> dict[str, Any]:
    """What the template's list of methods needs, and what choosing a new primary from it would also pay."""
    methods, kinds = stored_methods(portal), new_kinds(portal)
    with portal.reading() as tx:
        declined = lately_declined(tx, portal.account)
    usable = [method for method in methods if not method.blocked]
    offered = [
        *(f"stored:{method.id}" for method in usable if method.serial not in declined),
        *(f"new:{kind}" for kind in kinds),
        *(f"stored:{method.id}" for method in usable if method.serial in declined),
    ]
    asked = portal.values.get("method")
    chosen = asked if asked in offered else next(iter(offered), None)
    overdue = overdue_except(portal, paying)
    return {"methods": methods, "kinds": kinds, "chosen": chosen, "declined": declined, "overdue": overdue}


async def pay_with_choice(portal: PortalRequest, name: str, fields: dict[str, Any], *, back: str) -> Response:
    """Send a command with the method that the form names. `back` is the page to try again on."""
    source, _, choice = portal.values.get("method", "").partition(":")
    fields = fields | overdue_limit(portal)
    if source == "new":
        pending = {"name": name, "fields": fields, "back": back, "after": portal.values.get("after", "")[:64]}
        return await to_thread(_to_gateway, portal, choice, pending)
    if source != "stored" or name == "add_method":
        return portal.redirect(back, problem="Choose a payment method.")
    return await send_payment(portal, name, fields | {"method": choice}, back=back)


def _to_gateway(portal: PortalRequest, kind: str, pending: dict[str, Any]) -> Response:
    if (gateway := new_kinds(portal).get(kind)) is None:
        return portal.redirect(pending["back"], problem="Choose a payment method.")
    customers = (method.customer for method in stored_methods(portal) if method.gateway == gateway and method.customer)
    here = portal.url("back", key=portal.key)
    hosted = portal.resources.gateways[gateway].begin_setup(
        SetupRequest(portal.account.id, kind, here, here, next(customers, None))
    )
    response = send_to(portal.request, hosted.url)
    # Signed, so that the order, its price and the gateway's reference come back as they left.
    cookie = f"errand_{portal.key}"
    portal.set_signed_cookie(response, cookie, pending | {"gateway": gateway, "reference": hosted.reference})
    others = [name.removeprefix("duebook_") for name in portal.request.cookies if name.startswith("duebook_errand_")]
    for name in [name for name in others if name != cookie][: 1 - MAX_OPEN_SETUPS]:
        portal.delete_cookie(response, name)
    return response


@router.get("/back")
async def back_from_gateway(portal: BackFromGateway) -> Response:
    cookie = f"errand_{portal.key}"
    if (only := portal.signed_cookie("errand")) and only["key"] == portal.key and not portal.signed_cookie(cookie):
        cookie = "errand"  # 0.1.0 had one cookie for all tabs.
    if (pending := portal.signed_cookie(cookie)) is None:
        return portal.redirect(portal.home, problem="That page was already used, or is too old. Nothing more was done.")
    gateway = portal.resources.gateways.get(pending["gateway"])
    saved = await to_thread(gateway.finish_setup, portal.account.id, pending["reference"]) if gateway else None
    if saved is None:
        problem = "No payment method was entered, so nothing was changed or charged."
        return portal.redirect(pending["back"], problem=problem)
    name = f"{saved.kind}-{sha256(pending['reference'].encode()).hexdigest()[:8]}"
    fields = pending["fields"] | {"method": vars(saved) | {"id": name, "gateway": pending["gateway"]}}
    response = await send_payment(portal, pending["name"], fields, back=pending["back"], after=pending.get("after", ""))
    portal.delete_cookie(response, cookie)
    return response


async def send_payment(
    portal: PortalRequest, name: str, fields: dict[str, Any], *, back: str, after: str = ""
) -> Response:
    """Send the command and lead to its outcome. `after` is the account's latest attempt when the form was shown."""
    key = portal.key
    target = f"subscription/{fields['subscription']}" if "subscription" in fields else f"account/{portal.account.id}"
    if issubclass(COMMANDS[name], Purchase):
        fields = fields | {"return_url": portal.url("payment", of=target, key=key)}
    try:
        await portal.send(portal.command(name, fields, key))
    except Refused as refused:
        return portal.redirect(back, problem=customer_message(refused))
    if name in ("add_method", "make_primary"):
        owed = bool(fields.get("overdue_at_most", "").strip("0."))
        asked = {"key": key, "after": after, "added": name == "add_method", "owed": owed}
        return send_to(portal.request, portal.url("changed", **asked))
    round_ = await to_thread(round_of_form, portal, target, key)
    if round_ is None and name == "pay_invoice":
        return portal.redirect(back)
    if round_ is None:
        plan = await to_thread(describe_plan, portal, fields["subscription"])
        return portal.redirect(portal.home, done=f"Your seats were updated. {plan}" if name == "set_seats" else plan)
    bank = await to_thread(bank_page, portal, round_)
    return send_to(portal.request, bank or portal.url("payment", of=target, key=key))
