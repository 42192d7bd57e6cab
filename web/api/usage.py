"""Usage events in batches, and this month's counts. Both go straight to the books, and need no Temporal or worker."""

from fastapi import FastAPI, Request, Response
from starlette.concurrency import run_in_threadpool

from backoffice.reports import read_usage
from billing.resources import Resources
from billing.usage.recording import record_batch
from duebook.commands import MAX_BATCH
from duebook.errors import Code, Refused
from duebook.state import MeterUsage, Reading, UsageAnswer
from web.api.openapi import USAGE_BODY
from web.api.reads import READ
from web.api.requests import PathId, json_object, only_parameters
from web.middleware import USAGE_PATH


class MonthUsage(Reading):
    data: list[MeterUsage]
    """Each meter that has a price or an event."""


def add_usage(app: FastAPI, resources: Resources) -> None:
    @app.post(USAGE_PATH, tags=["Usage"], response_model=UsageAnswer, openapi_extra={"requestBody": USAGE_BODY})
    async def record_usage_batch(request: Request) -> Response:
        """Answers once the events are stored. A bad one is refused by its index. The batch is safe to repeat."""
        only_parameters(request)
        body = await json_object(request, exact=True)
        if body.keys() != {"events"} or not isinstance(body["events"], list):
            raise Refused(Code.INVALID, f"Expected one field, `events`, with a list of up to {MAX_BATCH:,} events.")
        answer = await run_in_threadpool(record_batch, resources, body["events"])
        return Response(answer.model_dump_json(), media_type="application/json")

    @app.get("/v1/subscriptions/{subscription}/usage", **READ)
    def get_usage(subscription: PathId) -> MonthUsage:
        """This month's count and cost on each meter."""
        return MonthUsage(data=read_usage(resources, subscription))
