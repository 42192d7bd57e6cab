"""/healthz, /readyz and /metrics."""

from typing import Any

from fastapi import FastAPI, Response

from backoffice.reports.metrics import CONTENT_TYPE, render_metrics
from duebook.errors import Unavailable
from runtime.probes import readiness
from web.guard import open_to
from web.services import Services


def add_probes(app: FastAPI, services: Services) -> None:
    @app.get("/healthz", tags=["Operations"])
    async def healthz() -> dict[str, str]:
        """The process answers. It touches nothing else."""
        return {"status": "ok"}

    @app.get("/readyz", tags=["Operations"])
    async def readyz() -> dict[str, bool]:
        """The database and Temporal both answer."""
        try:
            temporal = (await services.client()).temporal
        except Unavailable:
            temporal = None
        parts = await readiness(services.resources, temporal)
        if missing := [name for name, ready in parts.items() if not ready]:
            raise Unavailable(f"Out of reach: {', '.join(missing)}.")
        return parts

    text: dict[int | str, dict[str, Any]] = {200: {"content": {"text/plain": {}}}}

    @app.get("/metrics", tags=["Operations"], response_class=Response, responses=text, openapi_extra=open_to("read"))
    def metrics() -> Response:
        """In Prometheus's text format."""
        return Response(render_metrics(services.resources), media_type=CONTENT_TYPE)
