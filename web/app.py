"""The one web application: the API, the gateways' webhooks and the portal."""

from fastapi import FastAPI

from web.bodies import BodyLimit
from web.keys import KeyCheck, api_keys
from web.portal import mount_portal
from web.problems import answer_errors_as_problems
from web.services import Services


def create_app(services: Services) -> FastAPI:
    # FastAPI's own documentation pages load their scripts from another host.
    app = FastAPI(title="Duebook", docs_url=None, redoc_url=None, redirect_slashes=False)
    answer_errors_as_problems(app)

    @app.get("/healthz")
    async def healthz() -> dict[str, str]:
        return {"status": "ok"}

    mount_portal(app, services)
    app.add_middleware(BodyLimit)
    app.add_middleware(KeyCheck, keys=api_keys(services.world.settings))
    return app
