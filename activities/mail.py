"""The activities that send notices from the outbox."""

import time

from temporalio import activity

from activities.interceptor import CONTEXT, Declined, current_resources
from billing.notices import outbox

SWEEP_SECONDS = 40
SWEEP_BATCH = 20


def mail_queue(task_queue: str) -> str:
    """Mail and PDFs have a queue of their own, so that they never delay money."""
    return f"{task_queue}-mail"


@activity.defn(no_thread_cancel_exception=True)
def send_notices(workflow: str) -> int:
    faults: list[str] = []
    handled = outbox.send_notices(current_resources(), workflow, faults=faults)
    if faults:
        raise Declined(f"Not delivered ({faults[0]}). The outbox keeps it, unless it was refused for good.")
    return handled


@activity.defn(name="mail: receipt, queued")
async def queue_receipt(workflow: str) -> None:
    """A local activity, which the Web UI shows by its name alone."""
    CONTEXT.get().receipts.put(workflow)


@activity.defn(no_thread_cancel_exception=True)
def send_left_notices() -> int:
    """The sweep sends what the workflows could not."""
    sent, stop_at = 0, time.monotonic() + SWEEP_SECONDS
    while time.monotonic() < stop_at and not activity.is_worker_shutdown():
        activity.heartbeat()
        sent += (batch := outbox.send_notices(current_resources(), None, most=SWEEP_BATCH))
        if batch < SWEEP_BATCH:
            break
    return sent
