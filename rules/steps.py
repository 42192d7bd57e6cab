"""What a workflow can be asked to do next."""

from collections.abc import Iterable
from datetime import datetime
from enum import StrEnum
from typing import Literal

from pydantic import Field

from duebook.money import Money
from duebook.state import Upcoming
from rules.value import Value


class StepKind(StrEnum):
    """In groups: a subscription's milestones, the steps of a round, an account's steps, and recovery."""

    ADVANCE_NOTICE = "advance_notice"
    RENEW = "renew"
    TRIAL_NOTICE = "trial_notice"
    END_TRIAL = "end_trial"
    BILL_USAGE = "bill_usage"
    PAUSE = "pause"
    CANCEL = "cancel"
    FALL_DUE = "fall_due"  # An account has this step too, for invoices that no running subscription follows.
    RETRY = "retry"
    REMIND = "remind"
    SUSPEND = "suspend"
    FINAL_WARNING = "final_warning"
    SUSPEND_PERMANENTLY = "suspend_permanently"

    CHARGE = "charge"
    REFUND = "refund"
    ASK = "ask"  # Ask the gateway about an undecided attempt.

    CARD_EXPIRY = "card_expiry"
    FEE_INVOICE = "fee_invoice"
    AUTO_PAY = "auto_pay"
    REMOVE_METHODS = "remove_methods"
    DETACH = "detach"  # Have the gateway forget a removed method.
    WATCH = "watch"  # Look for money that arrived after its attempt was given up.

    RECOVER = "recover"


class Step(Value):
    """One thing that a workflow does, and when."""

    kind: StepKind = Field(alias="do")
    at: datetime
    label: str
    """For people, in the Web UI and in forecasts. It holds only ids and sums."""
    of: str | None = None
    """The round, attempt, invoice, batch or method that it is about."""
    position: int = 0
    """How far that had come, so that a late duplicate of this step cannot run the one after it."""
    round_first: bool = False
    """A deadline whose last round has yet to run."""
    amount: Money | None = None
    waits_for: Literal["payment", "release"] | None = None

    def same_as(self, other: "Step") -> bool:
        mine, theirs = ((step.kind, step.of, step.position, step.round_first) for step in (self, other))
        return mine == theirs

    def upcoming(self, usage_as_of: datetime | None = None) -> Upcoming:
        amount, currency = (None, None) if self.amount is None else (str(self.amount), self.amount.currency)
        return Upcoming(
            step=self.kind,
            at=self.at,
            label=self.label,
            amount=amount,
            currency=currency,
            waits_for=self.waits_for,
            usage_as_of=usage_as_of,
        )


class Milestone(Step):
    """A step in a subscription's lifecycle."""

    kind: Literal[
        StepKind.ADVANCE_NOTICE,
        StepKind.RENEW,
        StepKind.TRIAL_NOTICE,
        StepKind.END_TRIAL,
        StepKind.BILL_USAGE,
        StepKind.PAUSE,
        StepKind.CANCEL,
        StepKind.FALL_DUE,
        StepKind.RETRY,
        StepKind.REMIND,
        StepKind.SUSPEND,
        StepKind.FINAL_WARNING,
        StepKind.SUSPEND_PERMANENTLY,
    ] = Field(alias="do")


def in_order(steps: Iterable[Step], now: datetime) -> list[Step]:
    """By time, except that a payment under way ends first: its outcome decides what else is true."""
    under_way = (StepKind.CHARGE, StepKind.REFUND, StepKind.ASK)
    return sorted(steps, key=lambda step: (not (step.kind in under_way and step.at <= now), step.at))
