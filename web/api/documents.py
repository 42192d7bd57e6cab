"""Invoices and credit notes, as JSON, PDFs and XML."""

from typing import Annotated, Literal, Self
from urllib.parse import quote as escape

from fastapi import FastAPI, Path, Query, Response
from pydantic import Field

from adapters.formats import pdf_name, xml_name
from backoffice.reports import invoices_before, read_document, replacements
from billing.commands.preview import quote
from billing.invoices.e_invoices import xml_of
from billing.notices.rendering import pdf_of
from billing.resources import Resources
from duebook.fields import Id, Instant, Token
from duebook.money import Money
from duebook.state import QuoteLine, Reading
from models.invoices import CreditNote, Invoice
from rules.documents import InvoiceKind
from web.api.reads import MAX_PAGE_SIZE, PAGE_SIZE, READ
from web.api.requests import Parameters, PathId

InvoiceStatus = Literal["open", "paid", "void", "reissued", "statement"]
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
    """When it was paid, voided or reissued."""
    currency: str
    total: str | None = None
    """A fee invoice has no single total: see its `invoice.issued` event, or its PDF."""
    tax: str | None = None
    due: str | None = None
    """What is left to pay of an invoice. It is zero unless that is open."""
    due_at: Instant | None = None
    """The due date of an invoice on payment terms."""
    collection: Literal["automatic", "terms", "past_due", "kept_open"] | None = None
    """How an open invoice stands: charged by Duebook, within its terms, past them, or left owed after dunning."""
    po_number: str | None = None
    paid: str | None = None
    """By payments, including those recorded by hand."""
    from_balance: str | None = None
    """What the account's balance paid. Below zero, it is what the invoice collects for earlier ones."""
    credited: str | None = None
    """By `credit_invoice` or `reissue_invoice`."""
    refunded: str | None = None
    refundable: str | None = None
    lines: tuple[QuoteLine, ...] = ()
    credits_invoice: str | None = None
    """For a credit note, its invoice."""
    replaces: str | None = None
    replaced_by: str | None = None
    """The numbers of the invoice that this one corrects, and of the one that corrects it."""
    e_invoice: str | None = None
    """`factur-x` if it has XML."""
    no_e_invoice: str | None = None
    """Why it has none although e-invoices were on, such as `no_buyer_country`."""

    @classmethod
    def of(cls, row: Invoice | CreditNote, replaced_by: str | None = None) -> Self:
        content, sums = row.content, {"total": row.total, "tax": row.tax}
        fields = row.model_dump(include={"number", "account", "subscription", "status", "currency"})
        fields |= {"kind": content.kind, "issued_at": row.issued_at, "po_number": content.buyer.po_number}
        fields |= {"e_invoice": content.e_invoice, "no_e_invoice": content.no_e_invoice}
        if isinstance(row, Invoice):
            is_open = row.status == "open"
            fields |= {"closed_at": row.closed_at, "collection": row.collection if is_open else None}
            fields |= {"due_at": content.due_at, "replaces": content.replaces, "replaced_by": replaced_by}
            sums |= {name: getattr(row, name) for name in ("paid", "from_balance", "credited", "refunded")}
            sums |= {"due": row.due if is_open else 0, "refundable": row.refundable.minor}
        if content.kind != "fees":
            fields |= {name: str(Money(minor, row.currency)) for name, minor in sums.items()}
            fields |= {"lines": quote(content.bill).lines, "credits_invoice": content.credits_invoice}
        return cls.model_validate(fields)


class Owner(Parameters):
    account: Id | None = None
    """If given, another account's document is not found."""


class InvoiceQuery(Parameters):
    status: Literal[InvoiceStatus, "past_due", "kept_open"] | None = None
    """The last two pick open invoices by their `collection`."""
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
        replaced = replacements(resources, rows)
        page = [Issued.of(row, replaced.get(row.serial)) for row in rows[: query.limit]]
        return InvoicePage(data=page, next=page[-1].number if len(rows) > query.limit else None)

    pdf: dict[str, object] = {"content": {"application/pdf": {}}}

    # A seller's prefix may put a slash in a number.
    @app.get("/v1/invoices/{number:path}/pdf", response_class=Response, responses={200: pdf}, **READ)
    def get_invoice_pdf(number: Number, owner: Annotated[Owner, Query()]) -> Response:
        """An invoice or credit note, as it was issued."""
        found = read_document(resources, number, account=owner.account)
        name = {"Content-Disposition": f"inline; filename*=UTF-8''{escape(pdf_name(number))}"}
        return Response(pdf_of(resources, found.document, found.layout), headers=name, media_type="application/pdf")

    xml: dict[str, object] = {"content": {"application/xml": {}}}

    @app.get("/v1/invoices/{number:path}/xml", response_class=Response, responses={200: xml}, **READ)
    def get_invoice_xml(number: Number, owner: Annotated[Owner, Query()]) -> Response:
        """The XML of an e-invoice. For an ordinary invoice it is not found, and the message says why."""
        document = read_document(resources, number, account=owner.account).document
        name = {"Content-Disposition": f"attachment; filename*=UTF-8''{escape(xml_name(number))}"}
        return Response(xml_of(document), headers=name, media_type="application/xml")

    @app.get("/v1/invoices/{number:path}", **READ)
    def get_invoice(number: Number, owner: Annotated[Owner, Query()]) -> Issued:
        """An invoice or credit note."""
        found = read_document(resources, number, account=owner.account)
        return Issued.of(found, replacements(resources, [found]).get(found.serial))
