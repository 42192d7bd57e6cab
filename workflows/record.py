"""One `record_sms` or `record_collection`. They are many, so no long-lived history may grow with them."""

import re
from typing import Any

from temporalio import workflow

from activities.messages import Refusal
from duebook.fields import ID_PATTERN
from workflows.inbox import refusal_error
from workflows.loop import Loop


@workflow.defn(name="Record")
class Record(Loop):
    """Its input is the command, named by `do`, and its result is the answer. Any workflow id will do."""

    @workflow.init
    def __init__(self, *arguments: Any) -> None:
        super().__init__(arguments)
        self.record = None
        if arguments and arguments[0] is not None:
            fields = arguments[0] if isinstance(arguments[0], dict) else {}
            account = str(fields.get("account"))
            # The books know it by this name, under which `recover` can start it again in the middle of a fee.
            self.name = f"record/{account if re.fullmatch(ID_PATTERN, account) else ''}/{workflow.info().run_id}"
            self.record = self.enqueue("start", str(fields.get("do", "record")), arguments)

    @workflow.run
    async def run(self, *arguments: Any) -> dict[str, Any] | None:
        await self.serve()
        if self.record is None:
            return None
        if isinstance(reply := self.record.reply.result(), Refusal):
            raise refusal_error(reply)
        return reply.model_dump(mode="json", exclude_none=True)

    def show(self) -> None:
        """Too short to be worth indexing."""
