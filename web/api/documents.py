"""Invoices and credit notes, as JSON and as PDFs."""

from typing import Annotated, Literal, Self
from urllib.parse import quote as escape

from fastapi import FastAPI, Path, Query, Response
from pydantic import Field

from adapters.formats import pdf_name
from backoffice.reports import invoices_before, read_document
from billing.commands.preview import quote
from billing.notices.rendering import pdf_of
from billing.resources import Resources
from duebook.fields import Id, Instant, Token
from duebook.money import Money
from duebook.state import QuoteLine, Reading
from models.invoices import CreditNote, Invoice
from rules.documents import InvoiceKind
from web.api.reads import MAX_PAGE_SIZE, PAGE_SIZE, READ
from web.api.requests import Parameters, PathId

InvoiceStatus = Literal["open", "paid", "void", "statement"]
Number = Annotated[Token, Path(description="Such as `INV-000001` or `CN-000001`.")]


class Issued(Reading):
    """An invoice or a credit note."""

    number: str
    kind: InvoiceKind | Literal["credit_note"]
    account: str
    subscription: str | None = None
    status: InvoiceStatus | None = None
    """An invoice's. A fee invoice is a `statement`: its fees are charged by themselves."""
    issued_at: Instant
    closed_at: Instant | None = None
    """When it was paid or voided."""
    currency: str
    total: str | None = None
    """A fee invoice has no single total: see its `invoice.issued` event, or its PDF."""
    tax: str | None = None
    due: str | None = None
    """What is left to pay of an invoice. It is zero once that is paid or void."""
    refundable: str | None = None
    lines: tuple[QuoteLine, ...] = ()
    credits_invoice: str | None = None
    """For a credit note, its invoice."""

    @classmethod
    def of(cls, row: Invoice | CreditNote) -> Self:
        fields = dict(row) | {"kind": row.content.kind, "credits_invoice": row.content.credits_invoice}
        fields["due"] = None
        if row.content.kind == "fees":
            return cls.model_validate(fields | {"total": None, "tax": None})
        fields |= {"total": str(Money(row.total, row.currency)), "tax": str(Money(row.tax, row.currency))}
        if isinstance(row, Invoice):
            due = row.amount_due if row.status == "open" else Money(0, row.currency)
            fields |= {"due": str(due), "refundable": str(row.refundable)}
        return cls.model_validate(fields | {"lines": quote(row.content.bill).lines})


class Owner(Parameters):
    account: Id | None = None
    """If given, another account's document is not found."""


class InvoiceQuery(Parameters):
    status: InvoiceStatus | None = None
    cursor: Token | None = None
    """The `next` of the page before."""
    limit: int = Field(PAGE_SIZE, ge=1, le=MAX_PAGE_SIZE)


class InvoicePage(Reading):
    data: list[Issued]
    next: str | None = None
    """The cursor for older invoices, if there are any."""


def add_documents(app: FastAPI, resources: Resources) -> None:
    @app.get("/v1/accounts/{account}/invoices", **READ)
    def list_invoices(account: PathId, query: Annotated[InvoiceQuery, Query()]) -> InvoicePage:
        """Newest first."""
        rows = invoices_before(resources, account, cursor=query.cursor, status=query.status, limit=query.limit + 1)
        page = [Issued.of(row) for row in rows[: query.limit]]
        return InvoicePage(data=page, next=page[-1].number if len(rows) > query.limit else None)

    pdf: dict[str, object] = {"content": {"application/pdf": {}}}

    # A seller's prefix may put a slash in a number.
    @app.get("/v1/invoices/{number:path}/pdf", response_class=Response, responses={200: pdf}, **READ)
    def get_invoice_pdf(number: Number, owner: Annotated[Owner, Query()]) -> Response:
        """An invoice or credit note, as it was issued."""
        found = read_document(resources, number, account=owner.account)
        name = {"Content-Disposition": f"inline; filename*=UTF-8''{escape(pdf_name(number))}"}
        return Response(pdf_of(resources, found.document, found.layout), headers=name, media_type="application/pdf")

    @app.get("/v1/invoices/{number:path}", **READ)
    def get_invoice(number: Number, owner: Annotated[Owner, Query()]) -> Issued:
        """An invoice or credit note."""
        return Issued.of(read_document(resources, number, account=owner.account))
