"""Duebook's task queue, workflow ids and search attributes on Temporal."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self
from uuid import uuid4

from duebook.commands import COMMANDS, Command

TASK_QUEUE = "duebook"
ALL_ACCOUNTS = "seller/all"
"""The workflow that holds and releases every account."""

SEARCH_ATTRIBUTES = {
    "BillingStatus": "Keyword",
    "BillingAccount": "Keyword",
    "BillingNextAt": "Datetime",
    "BillingAttention": "Keyword",
}
OVERDUE_ATTRIBUTES = {
    "BillingAmountDue": "Double",
    "BillingCurrency": "Keyword",
    "BillingOverdueSince": "Datetime",
    "BillingFailure": "Keyword",
}
"""Optional: workflows set them only where the namespace has them all."""


def account_workflow(account: str) -> str:
    return f"account/{account}"


def subscription_workflow(subscription: str) -> str:
    return f"subscription/{subscription}"


def erasure_workflow(account: str) -> str:
    return f"erasure/{account}"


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
        return cls.named_in(command.do, dict(command))

    @classmethod
    def for_usage(cls) -> Self:
        """A new one, for one batch of usage events."""
        return cls("usage", uuid4().hex)

    @classmethod
    def named_in(cls, do: str, fields: Mapping[str, object]) -> Self:
        """Where a command goes, even one whose fields have not been checked."""
        command = COMMANDS[do]
        if command.high_volume:
            return cls("record", uuid4().hex)
        kind = next((kind for kind in command.targets if fields.get(kind) is not None), None)
        return cls(kind, str(fields[kind])[:200]) if kind else cls.parse(ALL_ACCOUNTS)

    @property
    def id(self) -> str:
        return f"{self.kind}/{self.name}"

    @property
    def type(self) -> str:
        return self.kind.capitalize()
