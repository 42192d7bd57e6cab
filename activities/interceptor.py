"""Runs around every activity: it provides the resources, logs ids, and keeps errors' messages out of histories."""

from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import structlog
from temporalio import activity
from temporalio.exceptions import ApplicationError, ApplicationErrorCategory
from temporalio.worker import ActivityInboundInterceptor, ExecuteActivityInput, Interceptor

from activities.recovery.histories import ResetTracer
from activities.retries import CommandExecutor
from adapters.logs import name_exception
from billing.commands.execute import OthersFirst
from billing.notices.receipt_queue import ReceiptQueue
from billing.resources import Resources

DECLINED = "Declined"
log = structlog.get_logger()


@dataclass(frozen=True)
class WorkerContext:
    """What a worker's activities share. It is set for each call, so that an activity is a plain function."""

    resources: Resources
    receipts: ReceiptQueue
    commands: CommandExecutor = field(default_factory=CommandExecutor)
    resets: ResetTracer = field(default_factory=ResetTracer)


CONTEXT = ContextVar[WorkerContext]("worker")


def current_resources() -> Resources:
    return CONTEXT.get().resources


class Declined(ApplicationError):
    """Marks an activity red in the Web UI, and is never retried. Its message holds only ids and codes."""

    def __init__(self, label: str, *details: Any) -> None:
        super().__init__(label, *details, type=DECLINED, non_retryable=True, category=ApplicationErrorCategory.BENIGN)


class BillingInterceptor(Interceptor):
    def __init__(self, resources: Resources, receipts: ReceiptQueue) -> None:
        self.context = WorkerContext(resources, receipts)

    def intercept_activity(self, next: ActivityInboundInterceptor) -> ActivityInboundInterceptor:
        return _AroundActivity(next, self.context)


class _AroundActivity(ActivityInboundInterceptor):
    def __init__(self, next: ActivityInboundInterceptor, context: WorkerContext) -> None:
        super().__init__(next)
        self.context = context

    async def execute_activity(self, input: ExecuteActivityInput) -> Any:
        CONTEXT.set(self.context)
        info = activity.info()
        structlog.contextvars.bind_contextvars(workflow=info.workflow_id)
        try:
            return await super().execute_activity(input)
        except Declined:
            raise
        except Exception as error:
            # SQLAlchemy, PostgreSQL and pydantic all quote values in their messages.
            name, kind = name_exception(error), type(error).__name__
            if not isinstance(error, OthersFirst):
                log.warning("an activity failed and will be retried", activity=info.activity_type, error=name)
        raise ApplicationError(name, type=kind, category=ApplicationErrorCategory.BENIGN)
