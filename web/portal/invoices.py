"""Paying an open invoice. A notice's link sees only the invoices of that notice."""

from asyncio import to_thread
from typing import Annotated, Any
from urllib.parse import urlencode

from fastapi import APIRouter, Depends
from starlette.responses import Response

from backoffice.reports.overview import OpenCharge, debts_of
from billing.notices.versions import latest_version
from models.invoices import CreditNote, Invoice
from web.portal.outcomes import ask_gateway_now, waiting
from web.portal.paying import choices, pay_with_choice
from web.portal.request import ADMINISTRATOR, PortalRequest, allow_roles
from web.portal.transactions import own_document

router = APIRouter()
Debtor = Annotated[PortalRequest, Depends(allow_roles(ADMINISTRATOR, "pay"))]
_NOT_OPEN = {
    "paid": "It has been paid. Thank you.",
    "credited": "It has been credited, and is no longer owed.",
    "void": "It is void, and no longer owed.",
    "statement": "It lists fees, which are charged by themselves.",
    "open": "It is no longer owed by this account.",
}


def _document_now(portal: PortalRequest, number: str) -> Invoice | CreditNote:
    """The number of a reissued invoice stands for its replacement."""
    found = own_document(portal, number)
    if not isinstance(found, Invoice) or not found.replaced_by:
        return found
    with portal.reading() as tx:
        return latest_version(tx, found.serial)


def _debts(portal: PortalRequest) -> tuple[OpenCharge | None, list[OpenCharge]]:
    """The one that was asked for, or without a number the most pressing; and the others."""
    notice, asked = portal.notice, portal.values.get("invoice")
    number = _document_now(portal, asked).number if asked else None
    with portal.reading() as tx:
        debts = debts_of(tx, portal.account, notice.invoices if notice else None)
    chosen = next((debt for debt in debts if not number or any(each.number == number for each in debt.invoices)), None)
    return chosen, [debt for debt in debts if debt is not chosen]


@router.get("/pay")
async def owed(portal: Debtor) -> Response:
    debt, others = await to_thread(_debts, portal)
    if debt and debt.round:
        await ask_gateway_now(portal, debt.round)
        debt, others = await to_thread(_debts, portal)
    return await to_thread(_show, portal, debt, others)


def _show(portal: PortalRequest, debt: OpenCharge | None, others: list[OpenCharge]) -> Response:
    if debt is None and (number := portal.values.get("invoice")):
        found = _document_now(portal, number)
        advice = _NOT_OPEN[_how_settled(found)] if isinstance(found, Invoice) else "It is a credit note."
        if found.number != number:
            advice = f"It was replaced by {found.number}. {advice}"
        return portal.render("settled", heading=f"There is nothing to pay on {number}", advice=advice, others=others)
    if debt is None:
        return portal.render("settled", heading="There is nothing to pay", advice=_why_nothing(portal))
    if debt.round and not debt.round.waits_for_seller:
        return waiting(portal, debt.round, amount=debt.total, others=others)
    no_banners: dict[str, Any] = {"failed": [], "late": None}
    optional = portal.resources.policy.autopay.card_on_file_optional
    return portal.render(
        "pay", debt=debt, others=others, saving_optional=optional, **no_banners, **choices(portal, debt)
    )


def _how_settled(invoice: Invoice) -> str:
    return "credited" if invoice.is_credited else invoice.status


def _why_nothing(portal: PortalRequest) -> str:
    if (notice := portal.notice) is None:
        return "No invoice is open."
    with portal.reading() as tx:
        states = {_how_settled(latest_version(tx, serial)) for serial in notice.invoices}
    if states == {"paid"}:
        return "What we wrote to you about has been paid. Thank you."
    return "What we wrote to you about is no longer owed by this account."


@router.post("/pay")
async def pay(portal: Debtor) -> Response:
    invoice = await to_thread(_document_now, portal, portal.values.get("invoice", ""))
    notice = portal.notice
    fields = {
        "account": portal.account.id,
        "invoice": invoice.number,
        "together": "together" in portal.values and (notice is None or len(notice.invoices) > 1),
        "save": "save" in portal.values,
        "at_most": portal.values.get("total") or "0",
    }
    return await pay_with_choice(portal, "pay_invoice", fields, back=f"pay?{urlencode({'invoice': invoice.number})}")
