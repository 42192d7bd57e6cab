"""Sending commands to Duebook's workflows."""

import asyncio
import os
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from contextlib import suppress
from datetime import timedelta
from typing import Any, Self, TypeVar
from uuid import uuid4

from temporalio import client as temporal
from temporalio.common import RawValue, WorkflowIDConflictPolicy, WorkflowIDReusePolicy
from temporalio.envconfig import ClientConfig
from temporalio.exceptions import ApplicationError, WorkflowAlreadyStartedError
from temporalio.service import RPCError, RPCStatusCode

from duebook.addresses import TASK_QUEUE, Workflow
from duebook.commands import Command
from duebook.errors import STOPPED, BadInput, Code, Refused, Unavailable
from duebook.keyring import Keyring
from duebook.presence import worker_responds
from duebook.priority import BATCH, CUSTOMER, priority_of, set_priority
from duebook.sealing import seal_payload
from duebook.secret_files import secret_in_file
from duebook.state import Answer, SubscriptionState, Upcoming, UsageAnswer
from duebook.usage_batches import UsageBatch, UsageEvents, in_batches, total_of

DEFAULT_ADDRESS = "127.0.0.1:7233"
CONNECT_SECONDS = 5
HURRY_AFTER_SECONDS = 1
_REPEATABLE = (
    RPCStatusCode.ABORTED,
    RPCStatusCode.CANCELLED,
    RPCStatusCode.DEADLINE_EXCEEDED,
    RPCStatusCode.FAILED_PRECONDITION,  # A signal that arrives as a run ends fails its last task, updates and all.
    RPCStatusCode.NOT_FOUND,
    RPCStatusCode.RESOURCE_EXHAUSTED,
    RPCStatusCode.UNAVAILABLE,
    RPCStatusCode.UNKNOWN,
)
_RUN_ENDED = "AcceptedUpdateCompletedWorkflow"
"""How Temporal fails an update whose run ended before it answered."""
T = TypeVar("T")


async def connect_temporal(address: str | None = None, **options: Any) -> temporal.Client:
    """Connect as TEMPORAL_ADDRESS and Temporal's other standard settings say, unless the arguments say otherwise."""
    variables = {**os.environ, "TEMPORAL_API_KEY": key} if (key := secret_in_file("TEMPORAL_API_KEY")) else None
    try:
        config: dict[str, Any] = {**ClientConfig.load_client_connect_config(override_env_vars=variables), **options}
    except (RuntimeError, ValueError, OSError) as error:
        raise BadInput(f"Temporal's settings cannot be read: {error}") from None
    address = config["target_host"] = address or config.get("target_host") or DEFAULT_ADDRESS
    try:
        return await asyncio.wait_for(temporal.Client.connect(**config), CONNECT_SECONDS)
    except (RuntimeError, ValueError, TimeoutError) as error:
        if "InvalidCertificate" in str(error):
            advice = "its certificate is not trusted, so check TEMPORAL_TLS_SERVER_CA_CERT_PATH and the server's name"
        elif config.get("tls"):
            advice = "check TEMPORAL_ADDRESS, the API key and the TLS settings"
        else:
            advice = "start `duebook dev`, or set TEMPORAL_ADDRESS"
        raise Unavailable(f"Cannot reach Temporal at {address}; {advice}.") from None


class Client:
    """`send` answers, raises `Refused`, or raises `Unavailable`, after which the same key is safe to send again."""

    def __init__(
        self,
        temporal_client: temporal.Client,
        *,
        timeout: timedelta = timedelta(seconds=60),
        patience: timedelta | None = None,
        payload_keys: str | Keyring | None = None,
    ) -> None:
        """After `patience`, an unanswered command raises `Unavailable` if no worker responds.

        The first of `payload_keys`, or else of DUEBOOK_PAYLOAD_KEYS, seals every command.
        """
        given = Keyring.from_environment() if payload_keys is None else payload_keys
        self._keyring = Keyring(given) if isinstance(given, str) else given
        self.temporal = temporal_client
        self.timeout = timeout
        self.patience = patience

    @classmethod
    async def connect(
        cls,
        address: str | None = None,
        *,
        timeout: timedelta = timedelta(seconds=60),
        patience: timedelta | None = None,
        payload_keys: str | Keyring | None = None,
        **options: Any,
    ) -> Self:
        connected = await connect_temporal(address, **options)
        return cls(connected, timeout=timeout, patience=patience, payload_keys=payload_keys)

    def _sealed(self, fields: Mapping[str, Any]) -> Any:
        """It is no codec, since answers are plain and the caller's connection may serve other workflows too."""
        if not self._keyring:
            return fields
        return RawValue(seal_payload(self.temporal.data_converter.payload_converter.to_payload(fields), self._keyring))

    async def send(self, command: Command) -> Answer:
        return await self.deliver(Workflow.of(command), command.do, command.payload())

    async def deliver(self, workflow: Workflow, name: str, payload: Mapping[str, Any]) -> Answer:
        """Send plain JSON unchecked, so that a mistake in it is recorded in the books like any other refusal."""
        update_id = uuid4().hex
        payload = {**payload, "key": update_id} if payload.get("key") is None else payload
        timeout_message = (
            f"Temporal or Duebook's worker gave no answer in time; it is safe to repeat with the key {payload['key']}."
        )
        if workflow.kind == "record":
            answer = self._repeat(lambda: self._record(workflow, {**payload, "do": name}), timeout_message)
        else:
            answer = self._repeat(
                lambda: self._update(workflow, name, [self._sealed(payload)], update_id), timeout_message
            )
        return Answer.model_validate(await self._while_worker_responds(answer, workflow, timeout_message))

    async def record_usage(self, events: UsageEvents) -> UsageAnswer:
        """Store any number of events, in order and in batches. After `Unavailable`, all are safe to send again."""
        return total_of([await self._record_batch(batch) for batch in in_batches(events)])

    async def _record_batch(self, batch: UsageBatch) -> UsageAnswer:
        if not batch.events:
            return batch.with_input_indexes(UsageAnswer())
        workflow = Workflow.for_usage()
        timeout_message = "Temporal or Duebook's worker gave no answer in time; it is safe to send the events again."
        answer = self._repeat(lambda: self._record(workflow, {"events": batch.events}), timeout_message)
        stored = await self._while_worker_responds(answer, workflow, timeout_message)
        return batch.with_input_indexes(UsageAnswer.model_validate(stored))

    async def _while_worker_responds(
        self, answer: Coroutine[Any, Any, T], workflow: Workflow, timeout_message: str
    ) -> T:
        if self.patience is None:
            return await answer
        answering = asyncio.create_task(answer)
        no_worker = asyncio.create_task(self._until_no_worker(workflow, self.patience))
        try:
            await asyncio.wait([answering, no_worker], return_when=asyncio.FIRST_COMPLETED)
            if not answering.done():
                raise Unavailable(timeout_message)
            return answering.result()
        finally:
            answering.cancel()
            no_worker.cancel()

    async def _until_no_worker(self, workflow: Workflow, patience: timedelta) -> None:
        """A worker that is busy, or waiting for a slow gateway, still counts as responding."""
        seconds = patience.total_seconds()
        with suppress(Unavailable):
            await asyncio.sleep(seconds)
            while await worker_responds(self.temporal, workflow.id, seconds):
                await asyncio.sleep(seconds)

    async def signal(self, command: Command) -> None:
        """Send a command without waiting for it. It is durable once this returns, even with no worker running."""
        workflow, payload = Workflow.of(command), {"key": uuid4().hex, **command.payload()}
        how: dict[str, Any] = {"start_signal": command.do, "start_signal_args": [self._sealed(payload)]}
        if workflow.kind == "record":
            named = self._sealed({**payload, "do": command.do})
            how = {"args": [named], "id_conflict_policy": WorkflowIDConflictPolicy.USE_EXISTING}
        await self._repeat(
            lambda: self.temporal.start_workflow(
                workflow.type, id=workflow.id, task_queue=TASK_QUEUE, priority=priority_of(workflow), **how
            ),
            f"Temporal gave no answer in time; it is safe to repeat with the key {payload['key']}.",
        )

    async def tick(self, workflow: Workflow) -> None:
        """Make a workflow run every step that is due, and wait until it has."""
        timeout_message = "Duebook's worker gave no answer in time; is `duebook dev` or `duebook worker` running?"
        await self._repeat(lambda: self._update(workflow, "tick", [], uuid4().hex), timeout_message)

    async def state(self, subscription: str) -> SubscriptionState:
        """Query the subscription's workflow. This needs a running worker."""
        if (state := await self._query(subscription, "state")) is None:
            raise Refused(Code.NOT_FOUND, f"There is no subscription {subscription}.")
        return SubscriptionState.model_validate(state)

    async def forecast(self, subscription: str) -> list[Upcoming]:
        return [Upcoming.model_validate(step) for step in await self._query(subscription, "forecast")]

    async def _query(self, subscription: str, name: str) -> Any:
        handle = self.temporal.get_workflow_handle(Workflow("subscription", subscription).id)
        try:
            return await handle.query(name, rpc_timeout=self.timeout)
        except (temporal.WorkflowQueryFailedError, RPCError) as error:
            if isinstance(error, RPCError) and error.status != RPCStatusCode.NOT_FOUND:
                raise Unavailable("Temporal or Duebook's worker gave no answer in time.") from None
            if isinstance(error, temporal.WorkflowQueryFailedError) and STOPPED in str(error):
                raise Unavailable(f"Subscription {subscription} has stopped; `duebook explain` says why.") from None
            raise Refused(Code.NOT_FOUND, f"There is no subscription {subscription}.") from None

    async def _update(self, workflow: Workflow, name: str, arguments: list[Any], update_id: str) -> Any:
        # With a start, it also reaches an account that is not running and a subscription that has ended.
        start = temporal.WithStartWorkflowOperation[Any, Any](
            workflow.type,
            id=workflow.id,
            task_queue=TASK_QUEUE,
            id_conflict_policy=WorkflowIDConflictPolicy.USE_EXISTING,
            priority=priority_of(workflow),
        )
        raising = asyncio.create_task(self._raise_priority(workflow))
        try:
            return await self.temporal.execute_update_with_start_workflow(
                name, args=arguments, id=update_id, start_workflow_operation=start
            )
        except (RPCError, temporal.WorkflowUpdateRPCTimeoutOrCancelledError):
            # The start may have failed with it, and asyncio would log that as an error that nobody saw.
            await asyncio.gather(asyncio.wait_for(start.workflow_handle(), 0.01), return_exceptions=True)
            raise
        finally:
            raising.cancel()

    async def _raise_priority(self, workflow: Workflow) -> None:
        """A paid-up subscription has a billing run's priority. Someone is waiting for this one, so it moves ahead."""
        await asyncio.sleep(HURRY_AFTER_SECONDS)
        with suppress(RPCError):
            # A change of priority aborts the update, which is then sent again, so make none without need.
            running = await self.temporal.get_workflow_handle(workflow.id).describe()
            if running.raw_info.priority.priority_key == BATCH:
                await set_priority(self.temporal, workflow.id, CUSTOMER)

    async def _record(self, workflow: Workflow, payload: Mapping[str, Any]) -> Any:
        once = WorkflowIDReusePolicy.REJECT_DUPLICATE
        try:
            return await self.temporal.execute_workflow(
                workflow.type, self._sealed(payload), id=workflow.id, task_queue=TASK_QUEUE, id_reuse_policy=once
            )
        except WorkflowAlreadyStartedError:
            return await self.temporal.get_workflow_handle(workflow.id).result()

    async def _repeat(self, call: Callable[[], Awaitable[T]], timeout_message: str) -> T:
        """An update can be aborted under load, or as its run ends. The key makes sending it again harmless."""
        try:
            async with asyncio.timeout(self.timeout.total_seconds()):
                while True:
                    try:
                        return await call()
                    except (temporal.WorkflowUpdateFailedError, temporal.WorkflowFailureError) as error:
                        _raise_refusal(error)
                    except temporal.WorkflowUpdateRPCTimeoutOrCancelledError:
                        # The SDK gives this in place of our own cancellation too.
                        if (task := asyncio.current_task()) and task.cancelling():
                            raise asyncio.CancelledError from None
                    except RPCError as error:
                        if error.status not in _REPEATABLE or _no_namespace(error):
                            raise Unavailable(f"Temporal turned the call down: {error.message}") from None
                    await asyncio.sleep(0.1)
        except TimeoutError:
            raise Unavailable(timeout_message) from None


def _raise_refusal(error: temporal.WorkflowUpdateFailedError | temporal.WorkflowFailureError) -> None:
    cause = error.cause
    if isinstance(cause, ApplicationError) and cause.type != _RUN_ENDED:
        try:
            code = Code(cause.type or "")
        except ValueError:
            raise Unavailable(f"The workflow failed the command: {cause.message}") from None
        raise Refused(code, cause.message) from None
    if isinstance(error, temporal.WorkflowFailureError):
        raise Unavailable(
            "The workflow was ended before it answered; it is safe to repeat with the same key."
        ) from None


def _no_namespace(error: RPCError) -> bool:
    """NOT_FOUND otherwise means that the run ended under the update."""
    return error.status == RPCStatusCode.NOT_FOUND and error.message.lower().startswith("namespace")
