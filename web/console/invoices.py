"""An invoice's page, and the files of invoices and credit notes."""

from fastapi import APIRouter
from starlette.responses import Response

from adapters.formats import pdf_name, xml_name
from backoffice.explain.story import explain
from backoffice.explain.summaries import INDENT
from backoffice.reports import read_document
from backoffice.reports.account_history import state_of
from backoffice.reports.customer import attempts_for
from billing.invoices.e_invoices import xml_of
from billing.notices.rendering import pdf_of
from billing.transaction import reading
from duebook.commands import COMMANDS
from models.invoices import CreditNote, Invoice, credit_notes_of
from web.console.request import Reader

router = APIRouter()
_ONLY_WHILE = dict.fromkeys(("pay_invoice", "record_payment", "void_invoice"), "open") | {"refund": "paid"}
"""This only shortens the page's list. Whether a command may be carried out is for its handler to say."""


@router.get("/invoices/{number:path}")
def invoice_page(staff: Reader, number: str) -> Response:
    found = read_document(staff.resources, number)
    if isinstance(found, CreditNote):
        return staff.redirect(staff.invoice_path(str(found.content.credits_invoice)))
    explanation = explain(staff.resources, number, "invoice")
    with reading(staff.resources) as tx:
        invoice = tx.row(Invoice, found.serial)
        return staff.render(
            "invoice",
            invoice=invoice,
            state=state_of(invoice),
            account=tx.account(invoice.account),
            replacement=tx.row(Invoice, invoice.replaced_by).number if invoice.replaced_by else None,
            credit_notes=credit_notes_of(tx.session, invoice),
            attempts=attempts_for(tx, invoice),
            explanation=explanation,
            # The page has the first sentence and the arithmetic as a table, but for a list of fees.
            why=[line for line in explanation.summary[1:] if invoice.kind == "fees" or not line.startswith(INDENT)],
            actions=[(do, False) for do in COMMANDS if staff.may_send(do) and _is_for(do, invoice)],
        )


def _is_for(do: str, invoice: Invoice) -> bool:
    return "invoice" in COMMANDS[do].model_fields and _ONLY_WHILE.get(do, invoice.status) == invoice.status


@router.get("/documents/{number:path}.pdf")
def pdf(staff: Reader, number: str) -> Response:
    found = read_document(staff.resources, number)
    return _file(pdf_of(staff.resources, found.document, found.layout), pdf_name(number), "application/pdf")


@router.get("/documents/{number:path}.xml")
def xml(staff: Reader, number: str) -> Response:
    return _file(xml_of(read_document(staff.resources, number).document), xml_name(number), "application/xml")


def _file(content: bytes, name: str, kind: str) -> Response:
    return Response(content, media_type=kind, headers={"Content-Disposition": f'attachment; filename="{name}"'})
