"""Building and serving the one web application: the API, the gateways' webhooks, the portal and the console."""

import errno
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI

from backoffice.reports.access import Entitlements
from billing.resources import Resources
from duebook.client import Client
from duebook.errors import BadInput
from runtime.http_server import listen, running_app
from web.api.commands import add_commands
from web.api.documents import add_documents
from web.api.links import add_links
from web.api.lists import add_lists
from web.api.openapi import describe_api
from web.api.reads import add_access, add_reads
from web.api.reports import add_reports
from web.api.sms import add_sms
from web.api.usage import add_usage
from web.codec import CodecCors, add_codec
from web.console import mount_console
from web.gateway_events import add_gateway_webhooks
from web.guard import KeyCheck
from web.middleware import BodyLimit
from web.portal import mount_portal
from web.probes import add_probes
from web.problems import answer_errors_as_problems
from web.services import Services

GRACE_SECONDS = 25
"""On shutdown, how long requests get to finish: longer than a gateway call."""


def create_app(services: Services) -> FastAPI:
    resources, entitlements = services.resources, Entitlements(services.resources)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        yield
        entitlements.close()

    app = FastAPI(
        title="Duebook",
        docs_url=None,  # FastAPI's own pages load their scripts from another host.
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        lifespan=lifespan,
    )
    answer_errors_as_problems(app)
    describe_api(app)
    # Routes are tried in order, so the busiest come first.
    add_probes(app, services)
    add_access(app, entitlements)
    add_usage(app, services)
    for add in (add_reads, add_lists, add_documents, add_sms, add_reports, add_links, add_codec):
        add(app, resources)
    add_commands(app, services)
    add_gateway_webhooks(app, services)
    mount_portal(app, services)
    mount_console(app, services)
    app.add_middleware(BodyLimit)
    app.add_middleware(KeyCheck, resources=resources, routes=app.routes)
    app.add_middleware(CodecCors, web_ui_url=resources.settings.web_ui_url)
    return app


@asynccontextmanager
async def serving(
    resources: Resources, client: Client | None = None, *, host: str = "127.0.0.1", port: int = 0
) -> AsyncIterator[str]:
    """Serve for the length of the block, and yield the URL. Port 0 takes a free one."""
    try:
        listener = listen(host, port)
    except (OSError, TypeError) as error:
        taken = getattr(error, "errno", None) == errno.EADDRINUSE
        cause = "another program has that port" if taken else getattr(error, "strerror", None) or "that is no host"
        raise BadInput(f"Cannot listen on {host}:{port}: {cause}.") from None
    with listener:
        async with running_app(create_app(Services(resources, client)), listener, GRACE_SECONDS):
            shown = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
            yield f"http://{f'[{shown}]' if ':' in shown else shown}:{listener.getsockname()[1]}"
