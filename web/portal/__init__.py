"""The customers' billing portal, and the sandbox's page for entering a card."""

from fastapi import FastAPI

from web.services import Services


def mount_portal(app: FastAPI, services: Services) -> None:
    """Each is an application of its own, so it answers errors as pages and stays out of the OpenAPI schema."""
    for path in ("/portal", "/sandbox"):
        pages = FastAPI(openapi_url=None, redirect_slashes=False)
        pages.state.services = services
        app.mount(path, pages)
