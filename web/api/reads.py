"""Access, states, forecasts, the catalogue and the feed. They come from the books, and need no Temporal or worker."""

import re
from typing import Annotated, Any

from fastapi import FastAPI, Query, Request, Response
from pydantic import Field, TypeAdapter, ValidationError

from backoffice.reports import read_forecast
from backoffice.reports.access import Entitlements
from backoffice.reports.catalog import Catalog, catalog_of
from backoffice.reports.details import AccountDetails, SubscriptionDetails, account_details, subscription_details
from billing.resources import Resources
from billing.transaction import reading
from duebook.addresses import Workflow
from duebook.errors import Code, Refused
from duebook.events import Event
from duebook.fields import ID_PATTERN, Currency, Id, Text, describe
from duebook.state import Entitlement, Reading, Upcoming
from models.unreadable import feed_page
from web.api.requests import Parameters, PathId, id_parameter, only_parameters
from web.guard import open_to

PAGE_SIZE, MAX_PAGE_SIZE = 100, 1000
READ: dict[str, Any] = {"tags": ["Reads"], "response_model_exclude_none": True, "openapi_extra": open_to("read")}
_USER = TypeAdapter[str](Text)
_USER_PARAMETER = {"name": "user", "in": "query", "description": "As in `assign_seat`.", "schema": _USER.json_schema()}


class Forecast(Reading):
    data: list[Upcoming]


class CatalogQuery(Parameters):
    currency: Currency | None = None
    """Only what is sold in this currency."""


class EventQuery(Parameters):
    after: int = Field(0, ge=0, lt=2**63)
    """The last position that you have seen."""
    limit: int = Field(PAGE_SIZE, ge=1, le=MAX_PAGE_SIZE)
    account: Id | None = None
    subscription: Id | None = None


class EventPage(Reading):
    data: list[Event]
    """Empty once you have caught up."""
    next: int
    """The `after` of your next request, now or later."""
    unreadable: list[int] | None = None
    """The positions of events that this page left out, because their rows in the books cannot be read."""


def add_reads(app: FastAPI, resources: Resources) -> None:
    @app.get("/v1/subscriptions/{subscription}", **READ)
    def get_subscription(subscription: PathId) -> SubscriptionDetails:
        """Its state and metadata, even after it has ended."""
        return subscription_details(resources, subscription)

    @app.get("/v1/subscriptions/{subscription}/forecast", **READ)
    def get_subscription_forecast(subscription: PathId) -> Forecast:
        """Its next few steps."""
        return Forecast(data=read_forecast(resources, Workflow("subscription", subscription)))

    @app.get("/v1/accounts/{account}", **READ)
    def get_account(account: PathId) -> AccountDetails:
        """Its state, details, contacts, methods and subscriptions, even after it was deleted."""
        return account_details(resources, account)

    @app.get("/v1/accounts/{account}/forecast", **READ)
    def get_account_forecast(account: PathId) -> Forecast:
        """Its own next steps: auto pay, fees, card expiry, and due dates that no running subscription follows."""
        return Forecast(data=read_forecast(resources, Workflow("account", account)))

    @app.get("/v1/catalog", tags=["Reads"], response_model_exclude_none=True, openapi_extra=open_to("catalog"))
    def get_catalog(query: Annotated[CatalogQuery, Query()]) -> Catalog:
        """What anyone may buy, with its prices by currency and cycle. It never has coupons."""
        with reading(resources) as tx:
            return catalog_of(tx.policy, currency=query.currency)

    @app.get("/v1/events", **READ)
    def list_events(query: Annotated[EventQuery, Query()]) -> EventPage:
        """The feed, oldest first. An event never appears behind a position that you have seen."""
        with resources.db.read() as session:
            page = feed_page(session, query.after, query.limit, account=query.account, subscription=query.subscription)
        return EventPage(data=page.events, next=page.last, unreadable=page.unreadable or None)


def add_access(app: FastAPI, entitlements: Entitlements) -> None:
    """A seller's application asks on every request, so this route is kept short."""
    extra = {"parameters": [id_parameter("account"), _USER_PARAMETER], **open_to("access")}

    @app.get("/v1/accounts/{account}/access", tags=["Reads"], response_model=Entitlement, openapi_extra=extra)
    async def get_access(request: Request) -> Response:
        """The account's best access, plan, features and seats, and the products that the user is entitled to."""
        only_parameters(request, "user")
        account, user = request.path_params["account"], request.query_params.get("user")
        if not re.fullmatch(ID_PATTERN, account):
            raise Refused(Code.INVALID, "account: expected an id of 1 to 128 letters, digits, '_', '.' or '-'.")
        try:
            user = _USER.validate_python(user) if user else None
        except ValidationError as error:
            raise Refused(Code.INVALID, f"user: {describe(error)}.") from None
        found = await entitlements.read(account, user)
        return Response(found.model_dump_json(exclude_none=True), media_type="application/json")
