"""Where things are on Temporal."""

from dataclasses import dataclass
from typing import Self
from uuid import uuid4

from duebook.commands import Command, Record

TASK_QUEUE = "duebook"
ALL_ACCOUNTS = "seller/all"
"""The workflow that holds and releases every account."""


def account_workflow(account: str) -> str:
    return f"account/{account}"


def subscription_workflow(subscription: str) -> str:
    return f"subscription/{subscription}"


@dataclass(frozen=True)
class Workflow:
    """A workflow id such as `subscription/acme`, taken apart."""

    kind: str
    name: str

    @classmethod
    def parse(cls, workflow_id: str) -> Self:
        kind, _, name = workflow_id.partition("/")
        return cls(kind, name)

    @classmethod
    def of(cls, command: Command) -> Self:
        if isinstance(command, Record):
            return cls("record", f"{command.account}/{uuid4().hex}")
        return cls(*command.target) if command.target else cls.parse(ALL_ACCOUNTS)

    @property
    def id(self) -> str:
        return f"{self.kind}/{self.name}"

    @property
    def type(self) -> str:
        return self.kind.capitalize()
