"""Finding and deleting the closed runs whose histories have an erased account's commands."""

import asyncio
import json
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from sqlmodel import col, select
from temporalio.api.common.v1 import WorkflowExecution as Execution
from temporalio.api.workflowservice.v1 import DeleteWorkflowExecutionRequest
from temporalio.client import Client, WorkflowExecution
from temporalio.client import WorkflowExecutionStatus as Status
from temporalio.service import RPCError, RPCStatusCode

from activities.recovery.ended_runs import INTERRUPTIONS
from activities.recovery.histories import Histories
from activities.sweep import FIRST_SEARCH
from billing.resources import Resources
from duebook.addresses import TASK_QUEUE, Workflow, account_workflow
from duebook.commands import COMMANDS
from duebook.events import EventType
from duebook.sealing import CannotOpen, open_payload
from models.feed import EventRow
from models.fees import Collection
from models.payloads import RunKind
from models.personal_data import ownership
from models.sms import Sms
from models.timing import InterruptedRun
from models.unreadable import table_of
from models.usage import UsageEvent

PAGE = 100
AT_ONCE = 5
_QUERIES: dict[RunKind, str] = {
    "labelled": "BillingAccount = '{account}'",
    # A first purchase that is refused leaves its run without the attribute, and so does an early termination.
    "unlabelled": "WorkflowType IN ('Subscription', 'Account') AND BillingAccount IS NULL",
    # These have any id and no attribute, so each one's input is read.
    "records": "WorkflowType IN ('Record', 'Usage')",
}
_RECORDS = [do for do, command in COMMANDS.items() if command.high_volume]


@dataclass(frozen=True)
class ErasedRuns:
    temporal: Client
    resources: Resources
    account: str
    subscriptions: frozenset[str]
    """Every id that its events name, including those that it never bought."""
    has_records: bool

    @classmethod
    def of(cls, temporal: Client, resources: Resources, account: str) -> "ErasedRuns":
        named = select(EventRow.subscription).where(EventRow.account == account).distinct()
        refused = EventRow.type == EventType.COMMAND_REFUSED.value, col(EventRow.cause).in_(_RECORDS)
        records = (
            select(Sms.id).where(Sms.account == account),
            select(Collection.id).where(Collection.account == account),
            select(UsageEvent.id).where(ownership.usage_events(table_of(UsageEvent), account)),
            select(EventRow.id).where(EventRow.account == account, *refused),
        )
        with resources.db.read() as session:
            has_records = any(session.exec(query.limit(1)).first() for query in records)
            return cls(temporal, resources, account, frozenset(filter(None, session.exec(named))), has_records)

    async def search_is_current(self) -> bool:
        """Temporal's search lags behind. Once it has the account's latest run, it has the earlier ones."""
        try:
            run = await self.temporal.get_workflow_handle(account_workflow(self.account)).describe()
        except RPCError as error:
            _raise_unless_gone(error)
            return True
        closed = "" if run.status is Status.RUNNING else " AND ExecutionStatus != 'Running'"
        return (await self.temporal.count_workflows(f"RunId = '{run.run_id}'{closed}")).count > 0

    async def delete_page(self, kind: RunKind, page: bytes | None) -> tuple[bytes | None, bool]:
        """Returns the next page, and whether a run on this one has to wait."""
        if kind == "records" and not self.has_records:
            return None, False
        query = f"TaskQueue = '{TASK_QUEUE}' AND {_QUERIES[kind].format(account=self.account)}"
        runs, limit = (
            self.temporal.list_workflows(query, page_size=PAGE, next_page_token=page),
            asyncio.Semaphore(AT_ONCE),
        )
        await runs.fetch_next_page()

        async def waits(run: WorkflowExecution) -> bool:
            async with limit:
                try:
                    return (kind == "labelled" or await self._is_ours(run)) and not await self._delete(run)
                except RPCError as error:
                    _raise_unless_gone(error)
                    return False

        waiting = await asyncio.gather(*map(waits, runs.current_page or ()))
        return runs.next_page_token, any(waiting)

    async def _is_ours(self, run: WorkflowExecution) -> bool:
        if run.workflow_type in ("Record", "Usage"):
            sent = await self._input(run)
            events = sent.get("events") if isinstance(sent, dict) and run.workflow_type == "Usage" else [sent]
            return isinstance(events, list) and any(map(self._names_us, events))
        workflow = Workflow.parse(run.id)
        if workflow.kind != "subscription" or workflow.name not in self.subscriptions:
            return run.id == account_workflow(self.account)
        # Another account may have tried to buy a subscription of the same id.
        named = [each["account"] for each in await self._commands(run) if isinstance(each, dict) and "account" in each]
        return self.account in named or not named

    def _names_us(self, sent: Any) -> bool:
        if not isinstance(sent, dict):
            return False
        subscription = sent.get("subscription")
        return sent.get("account") == self.account or (
            isinstance(subscription, str) and subscription in self.subscriptions
        )

    async def _input(self, run: WorkflowExecution) -> Any:
        """It is read whole, since a batch of usage may be larger than any command."""
        events = self.temporal.get_workflow_handle(run.id, run_id=run.run_id).fetch_history_events(page_size=1)
        payloads = (await anext(events)).workflow_execution_started_event_attributes.input.payloads
        try:
            return json.loads(open_payload(payloads[0], self.resources.settings.keyring).data) if payloads else None
        except (CannotOpen, RecursionError, ValueError):
            return None

    async def _commands(self, run: WorkflowExecution) -> list[Any]:
        history = await Histories(self.temporal, run.id).run(run.run_id)
        return [each.message.payload for each in history.commands] if history else []

    async def _delete(self, run: WorkflowExecution) -> bool:
        """False if it has to wait. An open run that was sent no command holds nothing personal, and stays."""
        if run.status is Status.RUNNING:
            return run.workflow_type != "Usage" and not await self._commands(run)
        if await asyncio.to_thread(self._awaits_recovery, run):
            return False
        which = Execution(workflow_id=run.id, run_id=run.run_id)
        request = DeleteWorkflowExecutionRequest(namespace=self.temporal.namespace, workflow_execution=which)
        await self.temporal.workflow_service.delete_workflow_execution(request, retry=True)
        return True

    def _awaits_recovery(self, run: WorkflowExecution) -> bool:
        """An interrupted run's history may hold a refund that has yet to be carried out."""
        if run.status is Status.FAILED or run.status not in INTERRUPTIONS or run.workflow_type == "Usage":
            return False
        with self.resources.db.read() as session:
            noted = session.get(InterruptedRun, (run.run_id, INTERRUPTIONS[run.status]))
        return not noted.recovered if noted else datetime.now(UTC) - (run.close_time or run.start_time) < FIRST_SEARCH


def _raise_unless_gone(error: RPCError) -> None:
    if error.status != RPCStatusCode.NOT_FOUND:
        raise error
