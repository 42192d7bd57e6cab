"""Duebook's two Temporal workers: one for money, and one for mail. `python worker.py` is `duebook worker`.

`runtime/workers.py` checks the books and the namespace before it starts them.
"""

import runpy
import sys
from collections.abc import Callable
from concurrent.futures import Executor
from datetime import timedelta
from typing import Any

from temporalio.client import Client
from temporalio.worker import UnsandboxedWorkflowRunner, Worker

from activities import commands, erasure, mail, steps, sweep, timeline, usage, waking
from activities.interceptor import BillingInterceptor
from billing.notices.receipt_queue import ReceiptQueue
from billing.resources import Resources
from duebook.addresses import TASK_QUEUE
from workflows.account import Account, Seller
from workflows.converter import converter_with
from workflows.erasure import Erasure
from workflows.record import Record
from workflows.subscription import Subscription
from workflows.sweep import Sweep
from workflows.usage import Usage

WORKFLOWS = (Subscription, Account, Seller, Record, Usage, Sweep, Erasure)
ACTIVITIES: tuple[Callable[..., Any], ...] = (
    commands.load,
    commands.take_command,
    commands.recover_commands,
    steps.announce_renewal,
    steps.issue_invoice,
    steps.end_trial,
    steps.bill_usage,
    steps.start_round,
    steps.mark_overdue,
    steps.send_reminder,
    steps.suspend,
    steps.give_final_warning,
    steps.suspend_permanently,
    steps.close_period,
    steps.warn_of_expiry,
    steps.issue_fee_invoice,
    steps.remove_methods,
    steps.charge,
    steps.refund,
    steps.ask_gateway,
    steps.look_for_late_money,
    steps.detach_method,
    mail.queue_receipt,
    timeline.outcome,
    timeline.set_workflow_priority,
    *timeline.SET_STATUS.values(),
    usage.store_usage,
    waking.wake_others,
    sweep.sweep,
    erasure.begin_erasure,
    erasure.erase_part,
    erasure.end_erasure,
)
MAIL_THREADS = 2
TRANSACTIONS = 3
WORKFLOW_TASKS = 6
"""Both are few, so that a backlog stays on the server, which serves it by priority. A worker cannot."""
CACHED_WORKFLOWS = 700
"""This bounds a worker's memory. Any other workflow is replayed, which its short history makes cheap."""
GRACE = timedelta(seconds=15)
"""On shutdown, how long activities get to finish: longer than a gateway call."""


def workflow_runner() -> UnsandboxedWorkflowRunner:
    # The sandbox would cost time and memory for each workflow. Import rules and replayed histories keep them pure.
    return UnsandboxedWorkflowRunner()


def billing_worker(temporal: Client, resources: Resources, receipts: ReceiptQueue, threads: Executor) -> Worker:
    return Worker(
        _with_converter(temporal, resources),
        task_queue=TASK_QUEUE,
        workflows=WORKFLOWS,
        activities=ACTIVITIES,
        workflow_runner=workflow_runner(),
        activity_executor=threads,
        max_concurrent_activities=resources.settings.threads,
        max_concurrent_local_activities=TRANSACTIONS,
        max_concurrent_workflow_tasks=WORKFLOW_TASKS,
        max_cached_workflows=CACHED_WORKFLOWS,
        interceptors=[BillingInterceptor(resources, receipts)],
        graceful_shutdown_timeout=GRACE,
        # After a worker dies, this is how long its workflows wait before another takes them.
        sticky_queue_schedule_to_start_timeout=timedelta(seconds=5),
    )


def mail_worker(temporal: Client, resources: Resources, receipts: ReceiptQueue, threads: Executor) -> Worker:
    return Worker(
        _with_converter(temporal, resources),
        task_queue=mail.mail_queue(TASK_QUEUE),
        activities=[mail.send_notices, mail.send_left_notices],
        activity_executor=threads,
        max_concurrent_activities=MAIL_THREADS,
        interceptors=[BillingInterceptor(resources, receipts)],
        graceful_shutdown_timeout=GRACE,
    )


def _with_converter(temporal: Client, resources: Resources) -> Client:
    converter = converter_with(resources.settings.keyring)
    return Client(**{**temporal.config(), "data_converter": converter})  # type: ignore[arg-type]


def main() -> None:
    sys.argv.insert(1, "worker")
    # PDF processes import the main module again, and `starter` loads nothing until it is run.
    runpy.run_module("starter", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    main()
