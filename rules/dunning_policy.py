"""The `[dunning]` table of billing.toml."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from duebook.fields import Fields, Id
from rules.setting_types import Duration


class Deadlines(Fields):
    """Each counts from the first round that failed, or on payment terms, from the due date."""

    remind_after: tuple[Duration, ...] = Field(max_length=50)
    """When reminders go out."""
    suspend_after: Duration
    """The length of grace."""
    permanent_after: Duration
    """When suspension becomes permanent."""
    final_warning_before: Duration
    """How long before that the final warning goes out."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        for name in ("suspend_after", "final_warning_before"):
            if getattr(self, name) > self.permanent_after:
                raise ValueError(f"expected {name} to be no longer than permanent_after")
        return self


class DunningPolicy(Deadlines):
    retry_after: tuple[Duration, ...] = Field(max_length=50)
    """When further rounds run, from the first that failed."""
    at_the_end: Literal["void", "keep_open"]
    """What permanent suspension does with the invoice."""


class DunningPolicies(DunningPolicy):
    terms: Deadlines
    policies: dict[Id, DunningPolicy] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _laid_over_the_default(cls, table: Any) -> Any:
        if not (isinstance(table, dict) and isinstance(named := table.get("policies"), dict)):
            return table
        default = {name: value for name, value in table.items() if name in DunningPolicy.model_fields}
        return table | {
            "policies": {name: default | own if isinstance(own, dict) else own for name, own in named.items()}
        }

    def named(self, name: str | None) -> DunningPolicy:
        """An account whose policy has been removed from billing.toml follows the default."""
        return self.policies.get(name or "", self)
