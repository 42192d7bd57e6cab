"""The activities of the `Erasure` workflow. Each may run twice."""

import asyncio
import time
from base64 import b64decode, b64encode

import structlog
from temporalio import activity
from temporalio.service import RPCError

from activities.erased_runs import ErasedRuns
from activities.interceptor import current_resources
from billing.accounts import erasure
from models.payloads import ErasurePart, RunKind

SLICE_SECONDS = 10
"""After this an activity hands back, so that erasures never keep a worker's slots from charges."""
log = structlog.get_logger()


@activity.defn(no_thread_cancel_exception=True)
def begin_erasure(account: str) -> str | None:
    return erasure.open_request(current_resources(), account)


@activity.defn
async def erase_part(part: ErasurePart) -> ErasurePart:
    resources = current_resources()
    await asyncio.to_thread(erasure.still_at_work, resources, part.account)
    if part.kind != "books":
        try:
            return await _delete_runs(part, part.kind)
        except RPCError as error:
            log.warning("an erased account's runs could not be deleted", account=part.account, status=error.status.name)
            return part.but(more=False, waiting=True)
    stop_at = time.monotonic() + SLICE_SECONDS
    while await asyncio.to_thread(erasure.erase_more_rows, resources, part.account):
        if time.monotonic() > stop_at:
            return part
    return part.but(more=False, waiting=not await asyncio.to_thread(erasure.erase_copies, resources, part.account))


async def _delete_runs(part: ErasurePart, kind: RunKind) -> ErasurePart:
    runs = await asyncio.to_thread(ErasedRuns.of, activity.client(), current_resources(), part.account)
    page, waiting, stop_at = b64decode(part.page) or None, part.waiting, time.monotonic() + SLICE_SECONDS
    if page is None and not await runs.search_is_current():
        return part.but(more=False, waiting=True)
    while True:
        page, waits = await runs.delete_page(kind, page)
        waiting |= waits
        if not page or time.monotonic() > stop_at:
            return part.but(page=b64encode(page or b"").decode(), more=bool(page), waiting=waiting)


@activity.defn(no_thread_cancel_exception=True)
def end_erasure(account: str, request: str, finished: bool) -> None:
    erasure.end_request(current_resources(), account, request, finished=finished)
