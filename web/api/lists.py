"""Accounts, subscriptions and invoices over the whole books, by the page."""

from datetime import date
from typing import Annotated, Any, Literal

from fastapi import FastAPI, Query
from pydantic import Field

from adapters.command_inputs import metadata_in
from backoffice.reports import replacements
from backoffice.reports.details import AccountDetails, SubscriptionDetails
from backoffice.reports.pages import accounts_page, invoices_page, subscriptions_page
from backoffice.reports.search import MAX_TEXT
from billing.resources import Resources
from duebook.errors import BadInput, Code, Refused
from duebook.fields import FIRST_YEAR, LAST_YEAR, Currency, Id
from duebook.state import Reading, Status
from rules.documents import InvoiceKind
from web.api.documents import InvoicePage, InvoiceQuery, Issued
from web.api.reads import MAX_PAGE_SIZE, PAGE_SIZE, READ
from web.api.requests import Parameters

Day = Annotated[date, Field(ge=date(FIRST_YEAR, 1, 1), le=date(LAST_YEAR, 12, 31))]


class Search(Parameters):
    q: str = Field("", max_length=MAX_TEXT)
    """An email, name, id, invoice or credit note number, or a gateway's reference, in any letter case."""


class ById(Search):
    metadata: list[str] = Field([])
    """NAME=VALUE. With several, all must match."""
    cursor: Id | None = None
    """The `next` of the page before."""
    limit: int = Field(PAGE_SIZE, ge=1, le=MAX_PAGE_SIZE)

    @property
    def filters(self) -> dict[str, Any]:
        try:
            return dict(self) | {"metadata": metadata_in(self.metadata, "metadata")}
        except BadInput as error:
            raise Refused(Code.INVALID, str(error)) from None


class AccountsQuery(ById):
    currency: Currency | None = None
    managed_by: Id | None = None
    clock: Id | None = None
    deleted: bool | None = None


class SubscriptionsQuery(ById):
    account: Id | None = None
    status: Literal[tuple(status.value for status in Status)] | None = None  # type: ignore[valid-type]


class InvoicesQuery(Search, InvoiceQuery):
    account: Id | None = None
    subscription: Id | None = None
    kind: InvoiceKind | None = None
    currency: Currency | None = None
    since: Day | None = None
    """The first day of issue, in UTC."""
    until: Day | None = None
    """The last day of issue, in UTC."""


class AccountPage(Reading):
    data: list[AccountDetails]
    next: str | None = None
    """The cursor for the following page, if there is one."""


class SubscriptionPage(Reading):
    data: list[SubscriptionDetails]
    next: str | None = None
    """The cursor for the following page, if there is one."""


def add_lists(app: FastAPI, resources: Resources) -> None:
    @app.get("/v1/accounts", **READ)
    def list_accounts(query: Annotated[AccountsQuery, Query()]) -> AccountPage:
        """By id, including those that were deleted."""
        page = accounts_page(resources, **query.filters)
        return AccountPage(data=list(page.rows), next=page.next)

    @app.get("/v1/subscriptions", **READ)
    def list_subscriptions(query: Annotated[SubscriptionsQuery, Query()]) -> SubscriptionPage:
        """By id, including those that have ended."""
        page = subscriptions_page(resources, **query.filters)
        return SubscriptionPage(data=list(page.rows), next=page.next)

    @app.get("/v1/invoices", **READ)
    def list_all_invoices(query: Annotated[InvoicesQuery, Query()]) -> InvoicePage:
        """Of all accounts, newest first."""
        page = invoices_page(resources, **dict(query))
        replaced = replacements(resources, page.rows)
        return InvoicePage(data=[Issued.of(row, replaced.get(row.serial)) for row in page.rows], next=page.next)
