"""One `record_usage`, `record_sms` or `record_collection`. They are many, so no long history may grow with them."""

from typing import Any

from temporalio import workflow

from activities.messages import record_name
from workflows.base import BillingWorkflow
from workflows.inbox import result_or_raise


@workflow.defn(name="Record")
class Record(BillingWorkflow):
    """Its input is the command, named by `do`, and its result is the answer. Any workflow id will do."""

    @workflow.init
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.chain = None
        if self.start_command:
            self.name = record_name(self.start_command.message.payload, workflow.info().original_execution_run_id)

    @workflow.run
    async def run(self, *arguments: Any) -> dict[str, Any] | None:
        await self.run_until_done()
        return result_or_raise(self.start_command.reply.result()) if self.start_command else None

    def wants_new_run(self) -> bool:
        """Its caller waits for this run's result."""
        return workflow.info().is_continue_as_new_suggested()

    def update_search_attributes(self) -> None:
        """It ends too soon to be worth indexing."""
