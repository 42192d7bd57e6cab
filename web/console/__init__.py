"""The console, in which the seller's support and finance staff work."""

from fastapi import FastAPI
from starlette.responses import RedirectResponse, Response

from web.console import closing, customer, invoices, links, overview, reports, search, signing_in, theme
from web.console.actions import routes as actions
from web.console.errors import answer_errors_as_pages
from web.console.slow_reads import SlowReads
from web.portal.security import SafeHeaders, Throttle
from web.services import Services

_PARTS = (theme, signing_in, search, customer, invoices, links, actions, overview, reports, closing)
"""Each has a `router`. A route says who may open it with a parameter such as `staff: Reader`."""


def create_console(services: Services) -> FastAPI:
    console = FastAPI(openapi_url=None, redirect_slashes=False)
    console.state.services, console.state.throttle = services, Throttle()
    console.state.slow_reads = SlowReads()
    for part in _PARTS:
        console.include_router(part.router)
    answer_errors_as_pages(console)
    return console


def mount_console(app: FastAPI, services: Services) -> None:
    @app.get("/console", include_in_schema=False)
    def to_console() -> Response:
        return RedirectResponse("console/", 303)

    app.mount("/console", SafeHeaders(create_console(services)))
