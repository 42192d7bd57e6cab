"""One batch of usage events. It ends as soon as they are stored, so no long history grows with them."""

from contextlib import suppress
from datetime import timedelta
from typing import Any

from temporalio import workflow
from temporalio.common import RawValue
from temporalio.exceptions import ActivityError, ApplicationError

from activities.mail import mail_queue, send_notices
from activities.messages import without_nul
from activities.usage import store_usage
from duebook.errors import Code
from models.payloads import StoredUsage
from workflows.base import LONGEST_PAUSE, RETRY_OUTAGES

STORE_TIMEOUT = timedelta(seconds=45)
"""With all its retries. The workflow then fails, before a client gives up, and the sender repeats the batch."""
MAIL_TIMEOUT = timedelta(seconds=5)
"""The sender is waiting. The Schedule sends what is left."""


@workflow.defn(name="Usage", failure_exception_types=[TypeError])  # As when it is started with no input.
class Usage:
    """Its input is `{"events": [...]}`, and its result is `{accepted, repeated, refused}`. Any workflow id will do."""

    @workflow.run
    async def run(self, batch: RawValue) -> dict[str, Any]:
        owner = without_nul(workflow.info().workflow_id)
        try:
            stored: StoredUsage = await workflow.execute_local_activity(
                store_usage,
                args=[owner, batch],
                schedule_to_close_timeout=STORE_TIMEOUT,
                retry_policy=RETRY_OUTAGES,
                local_retry_threshold=LONGEST_PAUSE,
                summary="Store the events",
            )
        except (ActivityError, ApplicationError) as error:
            raise ApplicationError("The events could not be stored; send them again.", type="Unavailable") from error
        if stored.answer is None:
            raise ApplicationError(str(stored.fault), type=Code.INVALID.value, non_retryable=True)
        if stored.mail:
            with suppress(ActivityError):
                await workflow.execute_activity(
                    send_notices,
                    owner,
                    task_queue=mail_queue(workflow.info().task_queue),
                    schedule_to_close_timeout=MAIL_TIMEOUT,
                    summary="Mail: usage alert",
                )
        return stored.answer.model_dump(mode="json")
