"""The Temporal housekeeping of a subscription's workflow. The billing policy is in `workflows/subscription.py`."""

from activities.steps import StepActivity
from duebook.priority import BATCH, CUSTOMER
from duebook.state import Status, SubscriptionState
from models.payloads import Refusal
from rules.steps import Step, StepKind
from workflows.base import BillingWorkflow
from workflows.inbox import result_or_raise


class SubscriptionBase(BillingWorkflow):
    """Decides when to continue as new, which priority to run at, and whether the run fails."""

    renewed = False
    next_period_announced = False
    """Since this run's renewal."""
    ever_live = False

    @property
    def _status(self) -> Status | None:
        return self.snapshot.state.status if isinstance(self.snapshot.state, SubscriptionState) else None

    async def update_books(self, activity: StepActivity, step: Step) -> None:
        if step.kind in (StepKind.ADVANCE_NOTICE, StepKind.RENEW):
            self.next_period_announced = self.renewed
        await super().update_books(activity, step)
        self.renewed |= step.kind in (StepKind.RENEW, StepKind.END_TRIAL)

    def wants_new_run(self) -> bool:
        """Continue as new once for each paid period, but only when the next period is announced.

        Until then the Web UI still shows how this one was paid, and a billing run is spared the cost.
        """
        # The snapshot shows it too, in case the workflow task that sent the notice was lost.
        announced = self.renewed and self.snapshot.next is not None and self.snapshot.next.kind is StepKind.RENEW
        paid_up = self._status is Status.ACTIVE and not self.snapshot.attention
        return (paid_up and (self.next_period_announced or announced)) or super().wants_new_run()

    def wanted_priority(self) -> int:
        """A customer who is overdue is about to pay, and must not queue behind other people's renewals."""
        in_good_standing = self._status is not None and self._status.in_good_standing
        return BATCH if in_good_standing and not self.snapshot.on_test_clock else CUSTOMER

    def update_search_attributes(self) -> None:
        self.ever_live |= self._status is not None and self._status.running
        super().update_search_attributes()

    async def fail_if_never_bought(self) -> None:
        """Fail the run with the refusal of the `subscribe` in its input, since its caller has no other answer."""
        if self.start_command is None or self.ever_live:
            return
        reply = self.start_command.reply.result()
        if not isinstance(reply, Refusal) and reply.outcome == "pending":
            # The payment failed later. Repeating the command returns that outcome; others may arrive meanwhile.
            again = self.enqueue(self.start_command.message)
            await self.run_until_done()
            reply = again.reply.result()
        result_or_raise(reply)
