"""The customers' billing portal, and the sandbox's page for entering a card."""

from fastapi import APIRouter, FastAPI

from web.portal import (
    ahead,
    checkout,
    invoices,
    methods,
    notifications,
    outcomes,
    paying,
    plans,
    sandbox,
    seats,
    sms,
    transactions,
    usage,
)
from web.portal.errors import answer_errors_as_pages
from web.portal.security import SafeHeaders, Throttle
from web.portal.theme import asset_router, theme_of
from web.services import Services

_PARTS = (seats, plans, usage, checkout, invoices, ahead, paying, outcomes, methods, transactions, notifications, sms)
ROUTERS = tuple(part.router for part in _PARTS)
"""Each of their routes lies under /portal/{session}, and needs a link."""


def mount_portal(app: FastAPI, services: Services) -> None:
    """Each is an application of its own, so it answers errors as pages and stays out of the OpenAPI schema."""
    theme_of(services.resources.active)  # An unreadable logo must stop the server now, not at a page.
    throttle = Throttle()
    portal = _pages(asset_router, services, throttle)
    for router in ROUTERS:
        portal.include_router(router, prefix="/{session}")
    app.mount("/portal", SafeHeaders(portal))
    app.mount("/sandbox", SafeHeaders(_pages(sandbox.router, services, throttle)))


def _pages(router: APIRouter, services: Services, throttle: Throttle) -> FastAPI:
    pages = FastAPI(openapi_url=None, redirect_slashes=False)
    pages.state.services, pages.state.throttle = services, throttle
    pages.include_router(router)
    answer_errors_as_pages(pages)
    return pages
