"""An account's own commands and timers. It runs only while it has something to wait for."""

from typing import Any

from temporalio import workflow

from activities import steps
from duebook.commands import OnHolds
from rules.steps import Step, StepKind
from workflows.base import BillingWorkflow
from workflows.inbox import handles


@workflow.defn(name="Account")
@handles(lambda command: "account" in command.targets and not command.high_volume)
class Account(BillingWorkflow):
    """Auto pay, fee invoices, due dates, card expiry and the removal of methods, for one account."""

    @workflow.run
    async def run(self, *arguments: Any) -> None:
        await self.run_until_done()

    async def run_step(self, step: Step) -> None:
        match step.kind:
            case StepKind.CARD_EXPIRY:
                await self.update_books(steps.warn_of_expiry, step)
            case StepKind.FEE_INVOICE:
                await self.update_books(steps.issue_fee_invoice, step)
            case StepKind.AUTO_PAY:
                await self.update_books(steps.start_round, step)
                await self.try_each_method()
            case StepKind.FALL_DUE:
                await self.update_books(steps.mark_overdue, step)
            case StepKind.REMOVE_METHODS:
                await self.update_books(steps.remove_methods, step)
            case StepKind.DETACH:
                await self.call_gateway(steps.detach_method, step)
            case StepKind.WATCH:
                await self.call_gateway(steps.look_for_late_money, step)
            case _:
                await super().run_step(step)


@workflow.defn(name="Seller")
@handles(lambda command: issubclass(command, OnHolds))
class Seller(BillingWorkflow):
    """Holds and releases every account."""

    @workflow.run
    async def run(self, *arguments: Any) -> None:
        await self.run_until_done()
