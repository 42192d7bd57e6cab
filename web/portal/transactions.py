"""The next payment, what is open, the balance, the history with its PDFs, and the details that invoices carry."""

import re
from asyncio import to_thread
from typing import Annotated

from fastapi import APIRouter, Depends
from starlette.responses import Response

from adapters.formats import pdf_name
from backoffice.reports import read_document
from backoffice.reports.account_history import balance_changes, history_of
from backoffice.reports.overview import debts_of, next_payments
from billing.notices.rendering import pdf_of
from billing.notices.versions import latest_version
from duebook.errors import Refused
from duebook.money import Money
from models.invoices import CreditNote, Invoice, last_payment
from models.outbox import Notice
from models.payments import Attempt
from web.portal.details import Details, countries, details_of, save_changes
from web.portal.request import ADMINISTRATOR, Administrator, PortalRequest, allow_roles, not_found, redirect_gets

router = APIRouter()
ROWS_A_PAGE = 25
PAYMENTS_AHEAD = 5
_BUYER = {"buyer_details", "po_number"}


@router.get("/transactions")
def transactions(portal: Administrator) -> Response:
    return _show(portal, details_of(portal), {})


def _show(portal: PortalRequest, details: Details, faults: dict[str, str], problem: str | None = None) -> Response:
    with portal.reading() as tx:
        rows = history_of(tx, portal.account, skip=(portal.page_number - 1) * ROWS_A_PAGE, limit=ROWS_A_PAGE + 1)
        ahead = next_payments(tx, portal.account, limit=PAYMENTS_AHEAD)
        owed = {
            "debts": debts_of(tx, portal.account),
            "has_balance": bool(balance_changes(tx, portal.account, limit=1)),
        }
    history = {"rows": rows[:ROWS_A_PAGE], "more": len(rows) > ROWS_A_PAGE, "ahead": ahead, **owed}
    form = {"details": details, "faults": faults, "countries": countries(), "problem": problem}
    refund_days = portal.resources.policy.payments.refund_window.days
    return portal.render("transactions", 422 if problem else 200, refund_days=refund_days, **history, **form)


@router.get("/balance")
def balance(portal: Administrator) -> Response:
    with portal.reading() as tx:
        account, skip = tx.account(portal.account.id), (portal.page_number - 1) * ROWS_A_PAGE
        changes = balance_changes(tx, account, skip=skip, limit=ROWS_A_PAGE + 1)
    held = Money(account.balance, account.currency)
    set_aside = changes[0].after - held if changes and not skip else None
    return portal.render("balance", changes=changes[:ROWS_A_PAGE], more=len(changes) > ROWS_A_PAGE, set_aside=set_aside)


@router.post("/details")
async def save_details(portal: Administrator) -> Response:
    details = await to_thread(details_of, portal)
    # The buyer details can be saved before there is a business contact.
    alone = portal.values.get("part") == "buyer" and not details.edited - _BUYER
    wanted = _BUYER if alone else set(portal.values)
    if faults := {name: fault for name, fault in details.faults.items() if name in wanted}:
        return await to_thread(_show, portal, details, faults, "Nothing was saved. Please check the marked fields.")
    if details.changes and (problem := await save_changes(portal, details, portal.key)):
        return await to_thread(_show, portal, details, {}, problem)
    saved = "Saved. Invoices from now on will show this."
    done = saved if details.edited else "Nothing was edited, so nothing has changed."
    return portal.redirect("transactions", done=done)


redirect_gets(router, "transactions", "/details")


def own_document(portal: PortalRequest, number: str) -> Invoice | CreditNote:
    """The account's own, or one that it pays as a manager. For a notice's link, only that notice's."""
    try:
        found = read_document(portal.resources, number) if re.fullmatch(r"[A-Za-z0-9_./-]{1,64}", number) else None
    except Refused:
        found = None
    notice = portal.notice
    if found is None or portal.account.id not in (found.account, _payer_of(portal, found)):
        raise not_found()
    if notice and not _is_about(portal, notice, found):
        raise not_found()
    return found


def _is_about(portal: PortalRequest, notice: Notice, document: Invoice | CreditNote) -> bool:
    """A replacement counts as the invoice that it replaces."""
    if isinstance(document, CreditNote):
        return False
    with portal.reading() as tx:
        own = {latest_version(tx, serial).serial for serial in notice.invoices}
        return latest_version(tx, document.serial).serial in own


def _payer_of(portal: PortalRequest, document: Invoice | CreditNote) -> str:
    if isinstance(document, Invoice):
        return document.payer
    with portal.reading() as tx:
        invoice = tx.row(Invoice, document.invoice)
        payment = last_payment(tx.session, invoice) if invoice.status != "open" else None
        return tx.row(Attempt, payment).account if payment else invoice.payer


@router.get("/documents/{number:path}.pdf")
def document(portal: Annotated[PortalRequest, Depends(allow_roles(ADMINISTRATOR, "pay"))], number: str) -> Response:
    found = own_document(portal, number)
    headers = {"Content-Disposition": f'attachment; filename="{pdf_name(found.document.number)}"'}
    pdf = pdf_of(portal.resources, found.document, found.layout)
    return Response(pdf, media_type="application/pdf", headers=headers)
