"""The transaction of a workflow's activity. It locks the account first, and ends with wakeups and a snapshot."""

from collections.abc import Iterator
from contextlib import contextmanager

import structlog

from billing.accounts.holds import check_not_restored
from billing.payments.attempts import hand_over
from billing.payments.outcomes import payment_report
from billing.payments.settlement import settle_rounds
from billing.resources import Resources
from billing.scheduling.interruptions import check_chain, recovery_first
from billing.scheduling.next_steps import FORECAST_STEPS, NextSteps, account_behind, next_steps_of
from billing.scheduling.timeline import entries_for
from billing.states import account_state, subscription_state
from billing.transaction import InvariantViolation, Transaction, real_now, writing
from duebook.addresses import Workflow
from duebook.state import State
from models.columns import UnreadableValue
from models.payloads import ActivityInput, FeedCursor, Snapshot
from models.payments import open_rounds
from models.prefetch import notices_and_wakes, prefetch_for
from models.timing import Wakeup, update_wakeup


class WorkflowTransaction:
    """A transaction on behalf of one workflow, with its account locked and its feed cursor checked."""

    def __init__(self, tx: Transaction, params: ActivityInput) -> None:
        self.tx = tx
        self.workflow = Workflow.parse(params.workflow)
        if account := account_behind(tx, self.workflow):
            structlog.contextvars.bind_contextvars(account=account)
            tx.enter(account)
            if self.workflow.kind == "subscription":
                position = params.seen.position if params.seen else 0
                if prefetch := prefetch_for(tx.session, self.workflow, account, position):
                    tx.use_prefetch(prefetch)
        remembered = params.seen and tx.prefetch and tx.prefetch.event == params.seen.event
        self.seen: FeedCursor | None = params.seen if remembered else check_not_restored(tx, params.seen)
        self.chain = params.chain
        check_chain(tx, params)

    def next_steps(self) -> NextSteps:
        return recovery_first(self.tx, self.workflow, next_steps_of(self.tx, self.workflow))

    def conclude(self) -> NextSteps:
        """Settle the rounds that the change opened, and record when each workflow that it touched is next due."""
        tx = self.tx
        settle_rounds(tx)
        next_steps = self.next_steps()
        if self.workflow.kind == "record" and next_steps.attention == "held":
            for round_ in open_rounds(tx.session, owner=self.workflow.id):
                hand_over(tx, round_)
            next_steps = self.next_steps()
        if wakeup := _wakeup_for(tx, self.workflow, next_steps):
            wakeup.next_at, wakeup.woken_by = next_steps.next.at if next_steps.next else None, None
            if wakeup.chain is None:
                wakeup.chain = self.chain
            if next_steps.finished:
                tx.session.delete(wakeup)
        schedule_wakeups(tx)
        return next_steps

    def state(self, next_steps: NextSteps) -> State | None:
        if self.workflow.kind == "subscription":
            return subscription_state(self.tx, next_steps.subscription) if next_steps.subscription else None
        return account_state(self.tx, next_steps.account) if next_steps.account else None

    def snapshot(self, next_steps: NextSteps | None = None, state: State | None = None) -> Snapshot:
        """Commit the transaction, and describe where the workflow stands."""
        tx, next_steps = self.tx, (next_steps or self.conclude()).with_sums()
        state = state or self.state(next_steps)
        tx.session.flush()
        notices, wake = notices_and_wakes(tx.session, tx.workflow, real_now())
        # With a step due, another snapshot follows at once, so the forecast and the payment report are left out.
        idle = not next_steps.due(tx.now)
        report = None
        if next_steps.subscription and (idle or next_steps.subscription.dunning):
            report = payment_report(tx, next_steps.subscription, next_steps.ahead)
        snapshot = Snapshot(
            now=tx.now,
            account=next_steps.account.id if next_steps.account else None,
            state=state,
            next=next_steps.next,
            forecast=tuple(next_steps.forecast() if idle else next_steps.ahead[:FORECAST_STEPS]),
            metered=bool(next_steps.subscription and next_steps.subscription.schedule.current.usage),
            attention=next_steps.attention,
            on_test_clock=tx.clock is not None,
            erased=bool(next_steps.account and next_steps.account.erased_at),
            finished=next_steps.finished,
            wake=wake,
            mail=bool(notices),
            notices=notices,
            payment=report,
            overdue_attributes=report is not None and tx.resources.has_overdue_attributes,
        )
        events, seen = tx.events, tx.commit() or self.seen
        return snapshot.but(seen=seen, timeline=entries_for((each["type"], each["details"]) for each in events))


@contextmanager
def workflow_transaction(resources: Resources, params: ActivityInput, cause: str) -> Iterator[WorkflowTransaction]:
    with writing(resources, params.workflow, cause) as tx:
        yield WorkflowTransaction(tx, params)


def schedule_wakeups(tx: Transaction) -> None:
    """Make each other workflow that was touched due now, if it is running or has reason to be."""
    touched, tx.touched = tx.touched, {}
    for name in touched.keys() - {tx.workflow}:
        workflow = Workflow.parse(name)
        try:
            if wakeup := _wakeup_for(tx, workflow, next_steps_of(tx, workflow)):
                wakeup.next_at, wakeup.woken_by = tx.now, tx.waker
        except (InvariantViolation, UnreadableValue):  # That workflow reports the fault once it is woken.
            update_wakeup(tx.session, name, next_at=tx.now, woken_by=tx.waker)


def _wakeup_for(tx: Transaction, workflow: Workflow, next_steps: NextSteps) -> Wakeup | None:
    wakeup = tx.find(Wakeup, workflow.id)
    if next_steps.account and (wakeup or not next_steps.finished):
        wakeup = wakeup or tx.add(Wakeup(workflow=workflow.id, account=next_steps.account.id))
        wakeup.account, wakeup.clock = next_steps.account.id, next_steps.account.clock
        wakeup.attention = next_steps.attention
    return wakeup
