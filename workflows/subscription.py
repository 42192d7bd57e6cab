"""The workflow of one subscription. It sleeps on a durable timer until its next step, and then runs that step.

    Day   Step (billing.toml can change the days)
    -7    Send the advance notice.
     0    Issue the invoice, and try each payment method. If none pays, grace begins.
     1, 3 Try each method again.
     7    Try each method again. If none pays, suspend.
    11    Send the final warning.
    14    Try each method for the last time. If none pays, suspend permanently, and void the invoice.

A dunning policy may add reminders between those days, and keep the invoice open at the end.

With payment terms the invoice is mailed and not charged. Days count from its due date, and billing goes on in grace.

     0    Send the overdue notice. Grace begins.
    7, 21 Send it again.
    30    Suspend.
    53    Send the final warning.
    60    Suspend permanently. The invoice stays open.

A trial's end is its first day 0, and its notice takes the place of the advance notice. In a longer cycle, the end of
each month whose usage cost something is a day 0 too. Usage events are rows in the books, and never reach this workflow.

A payment at any point makes the subscription active again. `rules/lifecycle.py` and `rules/dunning.py` work out these
dates, and every activity returns the next step. The timer is in `workflows/timer.py`.
"""

from typing import Any

from temporalio import workflow

from activities import steps
from rules.steps import Step, StepKind
from workflows.inbox import handles
from workflows.subscription_base import SubscriptionBase


@workflow.defn(name="Subscription")
@handles(lambda command: "subscription" in command.targets and not command.high_volume)
class Subscription(SubscriptionBase):
    """Renews one subscription, and chases its payment. Each of its commands is both a signal and an update."""

    @workflow.run
    async def run(self, *arguments: Any) -> None:
        """The input is the `subscribe` command. Without one, the workflow carries on from the books."""
        await self.run_until_done()  # Sleeps on the timer, calls `run_step`, and answers commands in between.
        await self.fail_if_never_bought()

    async def run_step(self, step: Step) -> None:
        match step.kind:
            case StepKind.ADVANCE_NOTICE | StepKind.TRIAL_NOTICE:
                await self.update_books(steps.announce_renewal, step)
            case StepKind.END_TRIAL:
                await self.update_books(steps.end_trial, step)  # Invoices, or cancels if there is no way to pay.
                await self.try_each_method()
            case StepKind.RENEW:
                await self.update_books(steps.issue_invoice, step)
                await self.try_each_method()  # If none pays, grace has begun.
            case StepKind.BILL_USAGE:
                await self.update_books(steps.bill_usage, step)
                await self.try_each_method()  # If the month's usage cost anything.
            case StepKind.RETRY:
                await self.retry_payment(step)
            case StepKind.FALL_DUE:
                await self.update_books(steps.mark_overdue, step)  # On payment terms, grace begins here.
            case StepKind.REMIND:
                await self.update_books(steps.send_reminder, step)
            case StepKind.SUSPEND:
                if unpaid := await self.last_try(step):
                    await self.update_books(steps.suspend, unpaid)
            case StepKind.FINAL_WARNING:
                await self.update_books(steps.give_final_warning, step)
            case StepKind.SUSPEND_PERMANENTLY:
                if unpaid := await self.last_try(step):
                    await self.update_books(steps.suspend_permanently, unpaid)
            case StepKind.PAUSE | StepKind.CANCEL:
                await self.update_books(steps.close_period, step)
                await self.try_each_method()  # For the closing invoice, if there is one.
            case _:
                await super().run_step(step)  # A single charge, refund or look-up at the gateway.

    async def retry_payment(self, step: Step) -> None:
        await self.update_books(steps.start_round, step)
        await self.try_each_method()

    async def last_try(self, deadline: Step) -> Step | None:
        """Try each method once more before a deadline. Returns the deadline if it is still due after that."""
        if not deadline.round_first:  # The last try has already failed, or the invoice is on terms.
            return deadline
        await self.retry_payment(deadline)
        due = self.due_now(deadline.kind)
        return due if due and not due.round_first else None
