"""Whether a worker is there. Asked before a command is sent, so that none is left waiting for a worker that is not."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import timedelta
from typing import TypeVar

from temporalio.api.enums.v1 import TaskQueueType
from temporalio.api.taskqueue.v1 import TaskQueue
from temporalio.api.workflowservice.v1 import DescribeTaskQueueRequest
from temporalio.client import WorkflowQueryFailedError
from temporalio.service import RPCError, RPCStatusCode

from duebook.addresses import ALL_ACCOUNTS, TASK_QUEUE, Workflow
from duebook.client import Client
from duebook.errors import Unavailable

WORKER_SECONDS = 6
"""Long enough for a worker that is just starting, or that takes over from one that died."""
WATCH_SECONDS = 3
T = TypeVar("T")


async def worker_is_there(client: Client) -> bool:
    """Temporal lists a dead worker for five minutes more, so one counts only if it answers or asks for work again."""
    probe = None
    try:
        async with asyncio.timeout(WORKER_SECONDS):
            first = await _last_poll(client)
            while first is None:
                await asyncio.sleep(0.2)
                first = await _last_poll(client)
            probe = asyncio.create_task(_answer(client))
            while not (await asyncio.wait([probe], timeout=0.3))[0]:
                if (await _last_poll(client) or 0) > first:
                    return True
            return probe.result()
    except TimeoutError:
        return False
    finally:
        if probe:
            probe.cancel()
            await asyncio.gather(probe, return_exceptions=True)


async def while_a_worker_is_there(client: Client, work: Awaitable[T], also: Callable[[], None]) -> T:
    """Wait for as long as it takes, but not once Temporal or the last worker has gone, or `also` raises."""
    task = asyncio.ensure_future(work)
    try:
        while not (await asyncio.wait([task], timeout=WATCH_SECONDS))[0]:
            watch = asyncio.create_task(worker_is_there(client))
            try:
                await asyncio.wait([task, watch], return_when=asyncio.FIRST_COMPLETED)
                if not task.done() and not watch.result():
                    raise Unavailable("Duebook's worker stopped answering.")
                if not task.done():
                    await asyncio.to_thread(also)
            finally:
                watch.cancel()
                await asyncio.gather(watch, return_exceptions=True)
        return task.result()
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


async def _last_poll(client: Client) -> int | None:
    request = DescribeTaskQueueRequest(
        namespace=client.temporal.namespace,
        task_queue=TaskQueue(name=TASK_QUEUE),
        task_queue_type=TaskQueueType.TASK_QUEUE_TYPE_WORKFLOW,
    )
    try:
        queue = await client.temporal.workflow_service.describe_task_queue(request, timeout=timedelta(seconds=5))
    except RPCError as error:
        if error.status == RPCStatusCode.RESOURCE_EXHAUSTED:
            return None
        if error.status in (RPCStatusCode.NOT_FOUND, RPCStatusCode.PERMISSION_DENIED, RPCStatusCode.UNAUTHENTICATED):
            raise Unavailable(f"Temporal turned the call down: {error.message}") from None
        raise Unavailable("Temporal stopped answering.") from None
    return max((poller.last_access_time.ToNanoseconds() for poller in queue.pollers), default=None)


async def _answer(client: Client) -> bool:
    """A query leaves no trace, but needs a workflow, open or closed. The seller's own is started if there is none."""
    while True:
        try:
            with suppress(WorkflowQueryFailedError):
                await client.temporal.get_workflow_handle(ALL_ACCOUNTS).query("forecast")
            return True
        except RPCError as error:
            if error.status == RPCStatusCode.NOT_FOUND:
                await client.tick(Workflow.parse(ALL_ACCOUNTS))
                return True
        await asyncio.sleep(0.2)
