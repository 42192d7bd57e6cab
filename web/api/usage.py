"""Usage events in batches, and this month's counts. Both go straight to the books, and need no Temporal or worker."""

import asyncio

import structlog
from fastapi import FastAPI, Request, Response
from starlette.background import BackgroundTask
from starlette.concurrency import run_in_threadpool
from temporalio.service import RPCError

from backoffice.reports import read_usage
from billing.usage.recording import events_in, record_batch
from duebook.addresses import TASK_QUEUE, Workflow
from duebook.commands import RecordUsage
from duebook.errors import Unavailable
from duebook.state import MeterUsage, Reading, UsageAnswer
from models.database import LOST_DATABASE
from models.outbox import has_new_notice
from web.api.openapi import USAGE_BODY
from web.api.reads import READ
from web.api.requests import PathId, json_object, only_parameters
from web.guard import open_to
from web.middleware import USAGE_PATH
from web.services import Services

WAIT_SECONDS = 5
log = structlog.get_logger()


class MonthUsage(Reading):
    data: list[MeterUsage]
    """Each meter that has a price or an event."""


def add_usage(app: FastAPI, services: Services) -> None:
    resources = services.resources

    extra = {"requestBody": USAGE_BODY, **open_to(RecordUsage)}

    @app.post(USAGE_PATH, tags=["Usage"], response_model=UsageAnswer, openapi_extra=extra)
    async def record_usage_batch(request: Request) -> Response:
        """Answers once the events are stored. A bad one is refused by its index. The batch is safe to repeat."""
        only_parameters(request)
        events, mailer = events_in(await json_object(request, exact=True)), Workflow.for_usage()
        answer = await run_in_threadpool(record_batch, resources, events, owner=mailer.id)
        after = BackgroundTask(_mail_alerts, services, mailer) if answer.accepted else None
        return Response(answer.model_dump_json(), media_type="application/json", background=after)

    @app.get("/v1/subscriptions/{subscription}/usage", **READ)
    def get_usage(subscription: PathId) -> MonthUsage:
        """This month's count and cost on each meter."""
        return MonthUsage(data=read_usage(resources, subscription))


async def _mail_alerts(services: Services, mailer: Workflow) -> None:
    """A workflow with no events of its own sends them at once. Failing that, the Schedule does."""

    def has_alerts() -> bool:
        with services.resources.db.read() as session:
            return has_new_notice(session, mailer.id)

    try:
        if await run_in_threadpool(has_alerts):
            async with asyncio.timeout(WAIT_SECONDS):
                temporal = (await services.client()).temporal
                await temporal.start_workflow(mailer.type, {"events": []}, id=mailer.id, task_queue=TASK_QUEUE)
    except (RPCError, TimeoutError, Unavailable, *LOST_DATABASE):
        log.warning("usage alerts are left to the Schedule, since Temporal or the database is out of reach")
