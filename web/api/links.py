"""Creating a link that signs an administrator in to the portal."""

from typing import Annotated, Any

from fastapi import Depends, FastAPI, Request
from pydantic import ValidationError

from billing.notices.links import Page, portal_link
from billing.resources import Resources
from duebook.errors import Code, Refused
from duebook.fields import Email, Fields, Instant, describe
from duebook.state import Reading
from web.api.requests import PathId, json_object
from web.guard import open_to


class LinkRequest(Fields):
    by: Email
    """The administrator whom the link signs in."""
    page: Page | None = None
    """Where it opens; Seats, if left out."""
    return_url: str | None = None
    """Where the portal leads back to."""


class PortalLink(Reading):
    url: str
    expires_at: Instant


async def _fields(request: Request) -> dict[str, Any]:
    return await json_object(request)


def add_links(app: FastAPI, resources: Resources) -> None:
    body = {"required": True, "content": {"application/json": {"schema": LinkRequest.model_json_schema()}}}

    @app.post("/v1/accounts/{account}/links", tags=["Portal"], openapi_extra={"requestBody": body, **open_to("links")})
    def create_link(account: PathId, fields: Annotated[dict[str, Any], Depends(_fields)]) -> PortalLink:
        """A signed, expiring link for one contact. Whoever has it is that contact."""
        try:
            wanted = LinkRequest.model_validate(fields)
        except ValidationError as error:
            raise Refused(Code.INVALID, f"{describe(error)}.") from None
        link = portal_link(resources, account, by=wanted.by, page=wanted.page, return_url=wanted.return_url)
        return PortalLink(url=link.url, expires_at=link.expires_at)
