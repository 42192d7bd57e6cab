"""From a chosen method to an outcome: by way of the gateway's page for a new one, and the bank's for 3-D Secure."""

from asyncio import to_thread
from contextlib import suppress
from hashlib import sha256
from typing import Annotated, Any

from fastapi import APIRouter, Depends
from starlette.responses import Response

from activities.attending import ask_now, authentication_url, round_begun
from activities.gateways.hosted import SetupRequest
from activities.reads.overview import paid_in
from duebook.addresses import Workflow
from duebook.commands import COMMANDS, Purchase
from duebook.errors import Code, Refused, Unavailable
from models.accounts import Method, methods_of
from models.payments import Round
from models.subscriptions import Subscription
from web.portal.look import send_to
from web.portal.visit import ADMINISTRATOR, Visit, not_found, open_to
from web.portal.words import in_plain_words

router = APIRouter()
Payer = Annotated[Visit, Depends(open_to(ADMINISTRATOR, "pay", "credits", "restart"))]
BackFromGateway = Annotated[Visit, Depends(open_to(ADMINISTRATOR, "pay", "credits", "restart", "card"))]


def stored_methods(visit: Visit) -> list[Method]:
    with visit.books() as tx:
        return methods_of(tx.session, visit.account)


def new_kinds(visit: Visit) -> dict[str, str]:
    """Each kind of method that can be added, and the gateway that takes it."""
    offers = ((kind, name) for name, each in reversed(visit.world.gateways.items()) for kind in each.hosted_kinds)
    return dict(sorted(dict(offers).items()))


def choices(visit: Visit) -> dict[str, Any]:
    """What the template's list of methods needs."""
    methods, kinds = stored_methods(visit), new_kinds(visit)
    offered = [f"stored:{method.id}" for method in methods if not method.blocked] + [f"new:{kind}" for kind in kinds]
    chosen = visit.values.get("method")
    return {"methods": methods, "kinds": kinds, "chosen": chosen if chosen in offered else next(iter(offered), None)}


async def pay_with_choice(visit: Visit, name: str, fields: dict[str, Any], *, back: str) -> Response:
    """Send a command with the method that the form names. `back` is the page to try again on."""
    source, _, choice = visit.values.get("method", "").partition(":")
    if source == "new":
        return await to_thread(_to_gateway, visit, choice, {"name": name, "fields": fields, "back": back})
    if source != "stored" or name == "add_method":
        return visit.go(back, problem="Choose a payment method.")
    return await place(visit, name, fields | {"method": choice}, visit.key, back=back)


def _to_gateway(visit: Visit, kind: str, errand: dict[str, Any]) -> Response:
    if (gateway := new_kinds(visit).get(kind)) is None:
        return visit.go(errand["back"], problem="Choose a payment method.")
    customers = (method.customer for method in stored_methods(visit) if method.gateway == gateway and method.customer)
    here = visit.url("back", key=visit.key)
    setup = visit.world.gateways[gateway].begin_setup(
        SetupRequest(visit.account.id, kind, here, here, next(customers, None))
    )
    response = send_to(visit.request, setup.url)
    # Signed, so that the order, its price and the gateway's reference come back as they left.
    visit.remember(response, "errand", errand | {"key": visit.key, "gateway": gateway, "reference": setup.reference})
    return response


@router.get("/back")
async def back_from_gateway(visit: BackFromGateway) -> Response:
    errand = visit.recall("errand")
    if errand is None:
        return visit.go(visit.home)
    if errand["key"] != visit.key:
        return visit.go(visit.home, problem="You began another payment after that one, so it was not taken.")
    gateway = visit.world.gateways.get(errand["gateway"])
    saved = await to_thread(gateway.finish_setup, visit.account.id, errand["reference"]) if gateway else None
    if saved is None:
        return visit.go(errand["back"], problem="No payment method was entered, so nothing was changed or charged.")
    name = f"{saved.kind}-{sha256(errand['reference'].encode()).hexdigest()[:8]}"
    fields = errand["fields"] | {"method": vars(saved) | {"id": name, "gateway": errand["gateway"]}}
    response = await place(visit, errand["name"], fields, visit.key, back=errand["back"])
    visit.forget(response, "errand")
    return response


async def place(visit: Visit, name: str, fields: dict[str, Any], key: str, *, back: str) -> Response:
    target = f"subscription/{fields['subscription']}" if "subscription" in fields else f"account/{visit.account.id}"
    if issubclass(COMMANDS[name], Purchase):
        fields = fields | {"return_url": visit.url("payment", of=target, key=key)}
    try:
        await visit.send(visit.command(name, fields, key))
    except Refused as refused:
        return visit.go(back, problem=in_plain_words(refused))
    if name == "add_method":
        return visit.go(back, done="The payment method was added.")
    round_ = await to_thread(_own_round, visit, target, key)
    if round_ is None:
        return visit.go(back) if name == "pay_invoice" else visit.go(visit.home, done="Your seats were updated.")
    if bank := await to_thread(bank_page, visit, round_):
        return send_to(visit.request, bank)
    return send_to(visit.request, visit.url("payment", of=target, key=key))


def _own_round(visit: Visit, target: str, key: str) -> Round | None:
    return round_begun(visit.world, target, visit.command_key(key), visit.url("payment", of=target, key=key))


def bank_page(visit: Visit, round_: Round) -> str | None:
    """Only for the account whose card it is, which a manager's need not be."""
    return authentication_url(visit.world, round_) if round_.account == visit.account.id else None


async def catch_up(visit: Visit, round_: Round) -> None:
    """The customer may just have answered their bank. If Temporal is down, the round asks at its own time."""
    if round_.return_url and (owner := await to_thread(ask_now, visit.world, round_.id, round_.account)):
        with suppress(Unavailable):
            await (await visit.services.client()).tick(Workflow.parse(owner))


@router.get("/payment")
async def payment(visit: Payer) -> Response:
    target = visit.values.get("of", "")
    if not target.isprintable() or (round_ := await to_thread(_own_round, visit, target, visit.key)) is None:
        raise not_found()
    if round_.state == "open":
        await catch_up(visit, round_)
    return await to_thread(_outcome, visit, round_.id)


def _outcome(visit: Visit, round_id: str) -> Response:
    with visit.books() as tx:
        round_ = tx.row(Round, round_id)
        invoices, method = paid_in(tx, round_)
        subscription = tx.find(Subscription, round_.life) if round_.life else None
    if round_.state == "open":
        return visit.show("waiting", amount=round_.amount, bank=bank_page(visit, round_))
    if round_.refusal:
        page = "pay" if round_.order is None else "credits" if round_.order.credits else visit.home
        return visit.go(page, problem=in_plain_words(Refused(Code(round_.refusal), "The payment did not go through.")))
    return visit.show("paid", round=round_, invoices=invoices, method=method, subscription=subscription)
