"""Starts the workers of `worker.py`, after checking the namespace and the books."""

import asyncio
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager

import structlog
from temporalio.client import Client, WorkflowExecution
from temporalio.service import RPCError, RPCStatusCode

from backoffice.reconcile.restore import hold_if_gateways_know_more
from backoffice.webhooks.dispatcher import delivering_webhooks
from billing.accounts.holds import books_are_behind, check_not_restored
from billing.notices.receipt_queue import ReceiptQueue
from billing.policies import record_settings
from billing.resources import Resources
from billing.transaction import reading, writing
from duebook.addresses import TASK_QUEUE
from models.payloads import FeedCursor, SweepResult
from runtime.schedule import scheduled
from runtime.search_attributes import ensure_search_attributes
from runtime.temporal_clock import watching_clocks
from worker import MAIL_THREADS, TRANSACTIONS, billing_worker, mail_worker

SWEEPS = 3
"""How many to read. The newest may not have run yet, or was started by hand and has no previous result."""
log = structlog.get_logger()


@asynccontextmanager
async def working(temporal: Client, resources: Resources) -> AsyncIterator[None]:
    """Run both workers for the length of the block. One that cannot start leaves the policy as it was."""
    resources.has_overdue_attributes = await ensure_search_attributes(temporal)
    real_time = not resources.rehearsal
    async with AsyncExitStack() as stack:
        if real_time:
            await stack.enter_async_context(watching_clocks(temporal, resources))
        await asyncio.to_thread(resources.prepare_to_bill)
        if real_time:
            await hold_if_restored(temporal, resources)
            await asyncio.to_thread(record_settings, resources)
        billing_threads = stack.enter_context(ThreadPoolExecutor(resources.settings.threads + TRANSACTIONS, "billing"))
        mail_threads = stack.enter_context(ThreadPoolExecutor(MAIL_THREADS, "mail"))
        receipts = stack.enter_context(ReceiptQueue(resources, MAIL_THREADS))
        await stack.enter_async_context(billing_worker(temporal, resources, receipts, billing_threads))
        await stack.enter_async_context(mail_worker(temporal, resources, receipts, mail_threads))
        if real_time:
            await stack.enter_async_context(scheduled(temporal, resources))
            await stack.enter_async_context(delivering_webhooks(resources))
        yield


async def hold_if_restored(temporal: Client, resources: Resources) -> None:
    """Hold all billing if the books are older than the feed position that Temporal last saw.

    If no sweep has a cursor, as when Temporal has lost its data too, the gateways are asked instead.
    """
    sweeps = temporal.list_workflows(f"WorkflowType = 'Sweep' AND TaskQueue = '{TASK_QUEUE}'", limit=SWEEPS)
    cursors = [cursor async for sweep in sweeps if (cursor := await _cursor_of(temporal, sweep))]
    if await asyncio.to_thread(_is_behind, resources, cursors):
        log.error("all billing is held, because the books are from an older backup; run `duebook reconcile --adopt`")


def _is_behind(resources: Resources, cursors: list[FeedCursor]) -> bool:
    if not cursors:
        return hold_if_gateways_know_more(resources)
    with writing(resources, "restore", "restore") as tx:
        check_not_restored(tx, max(cursors, key=lambda cursor: cursor.position))
    with reading(resources) as tx:
        return books_are_behind(tx)


async def _cursor_of(temporal: Client, sweep: WorkflowExecution) -> FeedCursor | None:
    """From its result or, while it waits for a worker, from the previous sweep's, which outlasts retention."""
    try:
        events = (await temporal.get_workflow_handle(sweep.id, run_id=sweep.run_id).fetch_history()).events
    except RPCError as error:
        if error.status != RPCStatusCode.NOT_FOUND:
            raise
        return None
    result = events[-1].workflow_execution_completed_event_attributes.result.payloads
    previous = events[0].workflow_execution_started_event_attributes.last_completion_result.payloads
    return next((SweepResult.model_validate_json(payload.data).seen for payload in result or previous), None)
