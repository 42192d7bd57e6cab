"""What follows `erase_account`. A workflow cannot delete its own runs, so the account's cannot do this."""

import asyncio
from collections.abc import Callable
from datetime import timedelta
from typing import Any, Literal

from temporalio import workflow
from temporalio.common import Priority, RetryPolicy
from temporalio.exceptions import ActivityError

from activities.erasure import begin_erasure, end_erasure, erase_part
from activities.waking import wake_others
from duebook.addresses import Workflow
from duebook.priority import BATCH
from models.payloads import ErasurePart, RunKind
from workflows.base import BOOKS_TIMEOUT, LONGEST_PAUSE, RETRY_OUTAGES

PAUSES = (0, 1, 2, 5, 15, 60, 120, *[600] * 6)
"""Seconds before each try of the parts that are left: about an hour in all."""
PART_TIMEOUT = timedelta(minutes=2)
MOST_EVENTS = 40_000
"""Temporal terminates a run at 51,200, and the sweep would then start it from the beginning."""
_PARTS: dict[Literal["books", RunKind], str] = {
    "books": "Blank the remaining rows, and delete their copies",
    "labelled": "Delete the account's closed runs",
    "unlabelled": "Delete its runs that have no search attribute",
    "records": "Delete its Record and Usage runs",
}


@workflow.defn(name="Erasure")
class Erasure:
    """Blanks what the command left of a large account, and deletes the account's closed runs. It takes no input."""

    woken = False

    @workflow.run
    async def run(self, *_: Any) -> None:
        name = workflow.info().workflow_id
        account = Workflow.parse(name).name
        while True:
            self.woken = False
            if request := await _local(begin_erasure, account):
                await _local(end_erasure, account, request, await _erase(account))
                await _local(wake_others, name)
            elif not self.woken:
                return

    @workflow.signal(description="Read the books again. Harmless at any time.")
    def wake(self, *_: Any) -> None:
        self.woken = True


async def _erase(account: str) -> bool:
    """False if it gives up."""
    left = [ErasurePart(account=account, kind=kind) for kind in _PARTS]
    for pause in PAUSES:
        await asyncio.sleep(pause)
        if not (left := [part for part in left if not await _completes(part)]):
            return True
    return False


async def _completes(part: ErasurePart) -> bool:
    while part.more and workflow.info().get_current_history_length() < MOST_EVENTS:
        try:
            part = await workflow.execute_activity(
                erase_part,
                part,
                start_to_close_timeout=PART_TIMEOUT,
                retry_policy=RetryPolicy(maximum_attempts=2),
                priority=Priority(priority_key=BATCH),
                summary=_PARTS[part.kind],
            )
        except ActivityError:
            return False
    return not (part.more or part.waiting)


async def _local(activity: Callable[..., Any], *arguments: Any) -> Any:
    return await workflow.execute_local_activity(
        activity,
        args=arguments,
        start_to_close_timeout=BOOKS_TIMEOUT,
        schedule_to_close_timeout=10 * BOOKS_TIMEOUT,  # Then the run fails, visibly, and the sweep starts another.
        retry_policy=RETRY_OUTAGES,
        local_retry_threshold=LONGEST_PAUSE,
    )
