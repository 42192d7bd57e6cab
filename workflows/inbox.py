"""How commands reach a workflow. Handlers only enqueue; the loop works and answers."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from temporalio import workflow
from temporalio.common import RawValue
from temporalio.exceptions import ApplicationError, ApplicationErrorCategory

from activities.messages import message, start_message
from duebook.commands import COMMANDS, Command
from duebook.state import Answer
from models.payloads import Message, Refusal


@dataclass(frozen=True, eq=False)
class QueuedCommand:
    message: Message
    reply: asyncio.Future[Answer | Refusal]


def result_or_raise(reply: Answer | Refusal) -> dict[str, Any]:
    """A reply as the caller gets it: an answer as JSON, and a refusal as an error whose type is its code."""
    if isinstance(reply, Refusal):
        benign = ApplicationErrorCategory.BENIGN
        raise ApplicationError(reply.message, type=reply.code.value, non_retryable=True, category=benign)
    return reply.model_dump(mode="json", exclude_none=True)


class Inbox:
    """A workflow's queue of commands, which come from its input, its signals and its updates."""

    def __init__(self, arguments: Sequence[Any]) -> None:
        self.inbox: deque[QueuedCommand] = deque()
        self._signals = 0
        self.holds_commands = False
        """This run's history has one."""
        sent = start_message(workflow.info().run_id, workflow.info().workflow_type, arguments)
        self.start_command = self.enqueue(sent) if sent else None

    def enqueue(self, sent: Message) -> QueuedCommand:
        self.holds_commands = True
        self.inbox.append(QueuedCommand(sent, asyncio.Future()))
        return self.inbox[-1]

    def on_signal(self, name: str, arguments: Sequence[Any]) -> None:
        """A signal's id is its place in the history, so it stays the same if a workflow task is run again."""
        self._signals += 1
        self.enqueue(message(f"{workflow.info().run_id}/signal/{self._signals}", name, arguments))

    async def on_update(self, name: str, arguments: Sequence[Any]) -> dict[str, Any]:
        update = workflow.current_update_info()
        assert update
        queued = self.enqueue(message(f"{workflow.info().run_id}/update/{update.id}", name, arguments))
        return result_or_raise(await queued.reply)

    # A name that is no command of this workflow is refused in the books, like any other mistake.
    @workflow.signal(dynamic=True)
    def other_signal(self, name: str, arguments: Sequence[RawValue]) -> None:
        self.on_signal(name, _decode(arguments))

    @workflow.update(dynamic=True)
    async def other_update(self, name: str, arguments: Sequence[RawValue]) -> dict[str, Any]:
        return await self.on_update(name, _decode(arguments))


def _decode(arguments: Sequence[RawValue]) -> list[Any]:
    return workflow.payload_converter().from_payloads([argument.payload for argument in arguments])


WorkflowClass = TypeVar("WorkflowClass", bound=type[Inbox])


def handles(wanted: Callable[[type[Command]], bool]) -> Callable[[WorkflowClass], WorkflowClass]:
    """Give a workflow an update and a signal for each of these commands, by name, so that the Web UI lists them."""

    def add_handlers(cls: WorkflowClass) -> WorkflowClass:
        for command in filter(wanted, COMMANDS.values()):
            _add_handlers(cls, command.do, command.__doc__)
        return cls

    return add_handlers


def _add_handlers(cls: type[Inbox], name: str, description: str | None) -> None:
    def signal(self: Inbox, *arguments: Any) -> None:
        self.on_signal(name, arguments)

    async def update(self: Inbox, *arguments: Any) -> dict[str, Any]:
        return await self.on_update(name, arguments)

    setattr(cls, f"signal_{name}", workflow.signal(name=name, description=description)(signal))
    setattr(cls, f"update_{name}", workflow.update(name=name, description=description)(update))
