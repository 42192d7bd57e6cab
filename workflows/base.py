"""The loop that every billing workflow runs: run the step that is due, then a command, and otherwise wait."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import timedelta
from typing import Any, TypeVar, assert_never

from pydantic import ValidationError
from temporalio import workflow
from temporalio.common import Priority, RetryPolicy
from temporalio.exceptions import ActivityError, ApplicationError

from activities import steps
from activities.commands import load, recover_commands, take_command
from activities.interceptor import DECLINED
from activities.mail import mail_queue, queue_receipt, send_notices
from activities.messages import without_nul
from activities.steps import StepActivity
from activities.waking import wake_others
from duebook.commands import Hold, Release
from duebook.errors import STOPPED, Code
from duebook.priority import CUSTOMER
from models.payloads import ActivityInput, CommandInput, RecoveryInput, Snapshot, StepInput
from rules.steps import Step, StepKind
from workflows import display
from workflows.inbox import Inbox, QueuedCommand
from workflows.timer import StepTimer

# This retries database outages. A gateway's failure is a result, and asking it again is a step with its own timer.
RETRY_OUTAGES = RetryPolicy(
    initial_interval=timedelta(milliseconds=30), backoff_coefficient=1.5, maximum_interval=timedelta(minutes=2)
)
BOOKS_TIMEOUT = timedelta(seconds=60)
GATEWAY_TIMEOUT = timedelta(seconds=20)
MAIL_TIMEOUT = timedelta(minutes=10)
LONGEST_PAUSE = timedelta(milliseconds=200)
"""A longer wait before a retry becomes a timer, so that it does not hold one of the worker's few slots."""

V = TypeVar("V", bound=ActivityInput)


class BillingWorkflow(Inbox):
    """Handles the timer, commands, mail, priority and continue-as-new. A subclass adds its steps in `run_step`."""

    @workflow.init
    def __init__(self, *arguments: Any) -> None:
        super().__init__(arguments)
        self.name = without_nul(workflow.info().workflow_id)
        self.chain: str | None = workflow.info().first_execution_run_id
        carried = _carried_snapshot(arguments)
        self.first = carried is None
        self.snapshot: Snapshot = carried or Snapshot(now=workflow.now())
        self.stale = carried is None
        """The books may have changed since they were last read."""
        self.priority = workflow.info().priority.priority_key or CUSTOMER
        self.idle = False
        self.has_unsent_mail = self.snapshot.mail
        self.mail_task: asyncio.Task[None] | None = None
        self.timer = StepTimer()
        self.known_state = self.snapshot.state
        """The last state that could be read, which the query `state` returns."""
        self.survived_cancellation = False

    async def run_step(self, step: Step) -> None:
        """The steps that any workflow may have."""
        match step.kind:
            case StepKind.CHARGE:
                await self.call_gateway(steps.charge, step)
            case StepKind.REFUND:
                await self.call_gateway(steps.refund, step)
            case StepKind.ASK:
                await self.call_gateway(steps.ask_gateway, step)
            case StepKind.RECOVER:
                await self._recover(step.label)
            case (
                StepKind.ADVANCE_NOTICE | StepKind.RENEW | StepKind.PAUSE | StepKind.CANCEL | StepKind.RETRY
                | StepKind.TRIAL_NOTICE | StepKind.END_TRIAL | StepKind.BILL_USAGE | StepKind.FALL_DUE | StepKind.REMIND
                | StepKind.SUSPEND | StepKind.FINAL_WARNING | StepKind.SUSPEND_PERMANENTLY
                | StepKind.CARD_EXPIRY | StepKind.FEE_INVOICE | StepKind.AUTO_PAY | StepKind.REMOVE_METHODS
                | StepKind.DETACH | StepKind.WATCH
            ):  # fmt: skip
                raise RuntimeError(f"The step {step.kind} belongs to another workflow's `run_step`.")
            case _:
                assert_never(step.kind)

    async def try_each_method(self) -> None:
        """Charge the primary method and then each other one, until one pays or a payment is undecided."""
        while step := self.due_now(StepKind.CHARGE, StepKind.ASK):
            await self.run_step(step)

    def due_now(self, *kinds: StepKind) -> Step | None:
        """The step that is due, if it is of these kinds and the main loop has nothing to do before it."""
        step = self.snapshot.due
        interrupted = self._asked_to_cancel() or self.stale or self._hold_is_queued()
        return step if step and step.kind in kinds and not interrupted else None

    def wants_new_run(self) -> bool:
        """A run can be asked to cancel only once, so a new one takes the next request."""
        to_be_deleted = self.snapshot.erased and self.holds_commands
        return workflow.info().is_continue_as_new_suggested() or self.survived_cancellation or to_be_deleted

    def wanted_priority(self) -> int:
        return self.priority

    async def run_until_done(self) -> None:
        """Returns when there is nothing left to wait for."""
        workflow.set_current_details(display.details(self.snapshot))
        while True:
            try:
                if await self._do_next():
                    return
            except (asyncio.CancelledError, ActivityError):
                if not self._asked_to_cancel():
                    raise

    async def _do_next(self) -> bool:
        """True when the workflow is over."""
        if self._asked_to_cancel():
            await asyncio.sleep(0)  # The SDK may not have cancelled this task yet, as in a run's first task.
            self.survived_cancellation, self.idle = True, False
            await self._recover("Carry on after a request to cancel", cancelled_run=workflow.info().run_id)
        elif self.inbox and not self.snapshot.due:
            await self._execute(self.inbox[0])
        elif self.stale:
            await self._transact(load, self._input(ActivityInput))
        elif step := self.snapshot.due:
            if not await self._hold_first():
                await self.run_step(step)
        elif (wanted := self.wanted_priority()) != self.priority and not self._run_is_ending():
            self.priority = wanted
            await self._local(display.priority_activity(self.snapshot), wanted)
        else:
            return await self._wait()
        return False

    def _asked_to_cancel(self) -> bool:
        """A cancellation in Temporal does not end the workflow, since its customer must still be billed."""
        asked = workflow.cancellation_reason() is not None and not self.survived_cancellation
        return asked and workflow.patched("outlive-cancellation")

    def _hold_is_queued(self) -> bool:
        return any(each.message.name == Hold.do for each in self.inbox)

    async def _hold_first(self) -> bool:
        """A hold does not wait for a run of due charges. Releases that were sent before it keep their place."""
        if not self._hold_is_queued() or not workflow.patched("hold-first"):
            return False
        first = next(each for each in self.inbox if each.message.name in (Hold.do, Release.do))
        return await self._execute(first, at_once=True)

    async def _execute(self, queued: QueuedCommand, *, at_once: bool = False) -> bool:
        """Returns whether it was answered. If not, steps are due first, and it stays in the queue."""
        info, message = workflow.info(), queued.message
        reset = info.run_id != info.original_execution_run_id
        params = self._input(CommandInput, message=message, reset=reset, at_once=at_once)
        await self._transact(take_command, params, message.name[:64])
        if reply := self.snapshot.reply:
            self.inbox.remove(queued)
            queued.reply.set_result(reply)
        return reply is not None

    async def _recover(self, label: str, cancelled_run: str | None = None) -> None:
        params = self._input(RecoveryInput, workflow_id=workflow.info().workflow_id, cancelled_run=cancelled_run)
        await self._transact(recover_commands, params, label)

    def _input(self, kind: type[V], **more: Any) -> V:
        return kind(workflow=self.name, seen=self.snapshot.seen, chain=self.chain, first=self.first, **more)

    async def _wait(self) -> bool:
        """The one place where a workflow waits. True when it is over."""
        # New notices go with the snapshot to the next run, if there is one, so that this one need not wait for them.
        if self.snapshot.finished or not self.wants_new_run():
            self._start_mail()
        self.idle = True
        if self._run_is_ending() and not self.mail_task:
            await workflow.wait_condition(lambda: workflow.all_handlers_finished() or self._has_work())
            if not self._has_work():
                return self._end_run()
        else:
            self.update_search_attributes()
            self.timer.set(self.snapshot)
            await workflow.wait_condition(lambda: self._has_work() or self.timer.fired or self._mail_is_done())
        self.idle = False
        if self._mail_is_done():
            self.mail_task = None
            self.stale |= display.shows_waiting_mail(self.snapshot)
        if step := self.timer.pop_due_step():
            await self.run_step(step)
        return False

    def _run_is_ending(self) -> bool:
        return self.snapshot.finished or self.wants_new_run()

    def _has_work(self) -> bool:
        return bool(self.inbox) or self.stale

    def _mail_is_done(self) -> bool:
        return self.mail_task is not None and self.mail_task.done()

    def _end_run(self) -> bool:
        if not self.snapshot.finished:
            carried = self.snapshot.but(mail=self.has_unsent_mail, wake=False, reply=None)
            workflow.continue_as_new(args=[None, carried], search_attributes=display.move_to_next_run(self.snapshot))
        self.update_search_attributes()
        return True

    def update_search_attributes(self) -> None:
        display.upsert(display.attributes(self.snapshot))

    def _start_mail(self) -> None:
        if self.has_unsent_mail and not self.mail_task:
            self.has_unsent_mail = False
            self.mail_task = asyncio.create_task(self._send_mail(display.mail_label(self.snapshot)))

    async def _send_mail(self, label: str) -> None:
        # The notices are safe in the outbox, and the Schedule sends what is left.
        with suppress(ActivityError):
            await workflow.execute_activity(
                send_notices,
                self.name,
                task_queue=mail_queue(workflow.info().task_queue),
                schedule_to_close_timeout=MAIL_TIMEOUT,
                start_to_close_timeout=MAIL_TIMEOUT / 10,
                summary=label,
            )

    async def update_books(self, activity: StepActivity, step: Step) -> None:
        """Run a step that only changes the database, as a local activity."""
        await self._transact(activity, self._input(StepInput, step=step), step.label)

    async def _transact(self, activity: Callable[[V], Any], params: V, label: str | None = None) -> None:
        self.stale = False
        await self._apply_snapshot(await self._local(activity, params, label))

    async def call_gateway(self, activity: StepActivity, step: Step) -> None:
        """Run a step that calls a gateway. A decline shows as a failed activity, whose error holds the snapshot."""
        self.stale = False
        try:
            snapshot = await workflow.execute_activity(
                activity,
                self._input(StepInput, step=step, fail_on_decline=True),
                start_to_close_timeout=GATEWAY_TIMEOUT,
                retry_policy=RETRY_OUTAGES,
                summary=step.label,
                priority=self._activity_priority(),
            )
        except ActivityError as error:
            if not (isinstance(error.cause, ApplicationError) and error.cause.type == DECLINED):
                raise
            snapshot = Snapshot.model_validate(error.cause.details[0])
        await self._apply_snapshot(snapshot)

    def _activity_priority(self) -> Priority:
        """A command that waits for an activity must not queue behind a billing run."""
        return Priority(priority_key=CUSTOMER if self.inbox else self.priority)

    async def _local(self, activity: Callable[[Any], Any], argument: Any, label: str | None = None) -> Any:
        return await workflow.execute_local_activity(
            activity,
            argument,
            start_to_close_timeout=BOOKS_TIMEOUT,
            retry_policy=RETRY_OUTAGES,
            local_retry_threshold=LONGEST_PAUSE,
            summary=label,
        )

    async def _apply_snapshot(self, snapshot: Snapshot) -> None:
        self.snapshot, self.has_unsent_mail, self.first = snapshot, snapshot.mail, False
        if snapshot.state or snapshot.attention != "broken":
            self.known_state = snapshot.state
        workflow.set_current_details(display.details(snapshot))
        for entry in snapshot.timeline or ():
            await display.show_outcome(entry, self._activity_priority())
        if snapshot.queue_receipt:
            await self._local(queue_receipt, self.name)
        more = snapshot.wake
        while more:
            more = await self._local(wake_others, self.name)

    @workflow.signal(description="Read the books again. Harmless at any time.")
    def wake(self, *_: Any) -> None:
        self.stale = True

    @workflow.update(description="Take every step that is due, and then answer. It advances test clocks.")
    async def tick(self, *_: Any) -> None:
        self.stale = True
        await workflow.wait_condition(lambda: self.idle and not self.stale)

    @workflow.query(description="The status, seats, period and sum due.")
    def state(self, *_: Any) -> dict[str, Any]:
        if self.known_state is None and self.snapshot.attention == "broken":
            raise ApplicationError(f"{self.name} {STOPPED}.")
        if self.known_state is None:
            raise ApplicationError(f"The books have nothing on {self.name}.", type=Code.NOT_FOUND.value)
        state = self.known_state.model_dump(mode="json", exclude_none=True)
        report = self.snapshot.payment
        return state | {"payment": report.model_dump(mode="json", exclude_none=True)} if report else state

    @workflow.query(description="The next few steps.")
    def forecast(self, *_: Any) -> list[dict[str, Any]]:
        as_of = self.snapshot.now if self.snapshot.metered else None
        return [step.upcoming(as_of).model_dump(mode="json", exclude_none=True) for step in self.snapshot.forecast]


def _carried_snapshot(arguments: Sequence[Any]) -> Snapshot | None:
    """A continued run gets no command, and then the previous run's snapshot. Any other run loads from the books."""
    if workflow.info().continued_run_id and len(arguments) == 2:
        with suppress(ValidationError):
            return Snapshot.model_validate(arguments[1])
    return None
