"""The way into the portal."""

from fastapi import FastAPI

from activities.links import portal_link
from activities.world import World
from duebook.fields import Email, Fields, Id, Instant
from duebook.state import Reading
from web.api.requests import PathId


class LinkRequest(Fields):
    by: Email
    """The administrator whom the link signs in."""
    page: Id | None = None
    """Where it opens; Seats, if left out."""
    return_url: str | None = None
    """Where the portal leads back to."""


class PortalLink(Reading):
    url: str
    expires_at: Instant


def add_links(app: FastAPI, world: World) -> None:
    @app.post("/v1/accounts/{account}/links", tags=["Portal"])
    def create_link(account: PathId, wanted: LinkRequest) -> PortalLink:
        """A signed, expiring link for one contact. Whoever has it is that contact."""
        link = portal_link(world, account, by=wanted.by, page=wanted.page, return_url=wanted.return_url)
        return PortalLink(url=link.url, expires_at=link.expires_at)
