"""What happens next to a subscription, and when. It goes by dates alone: `rules/forecast.py` adds the sums."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from duebook.money import Money
from duebook.state import Status
from rules.billing_schedule import BillingSchedule
from rules.dunning import Dunning
from rules.metering import Metering
from rules.policy import Policy
from rules.steps import Milestone, StepKind

_NEVER_WAIT = (StepKind.ADVANCE_NOTICE, StepKind.CANCEL)
"""A notice claims nothing about a payment, and ending a subscription does not wait for one."""


@dataclass(frozen=True)
class LifecycleFacts:
    """All that decides what happens next to a subscription."""

    status: Status
    schedule: BillingSchedule
    dunning: Dunning | None = None
    paying: bool = False
    """A round for its renewal or its purchase is under way, or undecided."""
    metering: Metering | None = None
    due_dates: tuple[Milestone, ...] = ()
    """Of its invoices on terms, in order."""
    paying_overdue: bool = False
    """A round is under way for the invoice on terms that its dunning follows."""

    @property
    def goes_on_billing(self) -> bool:
        return self.status.in_good_standing or bool(
            self.status is Status.GRACE and self.dunning and self.dunning.on_terms
        )

    @property
    def month_end(self) -> datetime | None:
        """The next end of a month of priced usage, unless that is the period's end."""
        end = self.metering.next_month_end if self.metering else None
        return end if end and end < self.schedule.period.end else None


def next_milestone(facts: LifecycleFacts, policy: Policy, now: datetime) -> Milestone | None:
    """A milestone with `waits_for` must not be run yet."""
    ahead = milestones_ahead(facts, policy, now)
    return min(ahead, key=lambda step: (step.waits_for is not None, step.at), default=None)


def milestones_ahead(facts: LifecycleFacts, policy: Policy, now: datetime) -> Iterator[Milestone]:
    """The next of each sort, in the order that they take at one instant."""
    for step in _of_the_period(facts, policy, now):
        yield step.but(waits_for="payment") if facts.paying and step.kind not in _NEVER_WAIT else step
    yield from facts.due_dates
    if facts.dunning:
        step = facts.dunning.next_step(suspended=facts.status is Status.SUSPENDED, now=now)
        yield step.but(waits_for="payment") if facts.paying or facts.paying_overdue else step


def _of_the_period(facts: LifecycleFacts, policy: Policy, now: datetime) -> Iterator[Milestone]:
    if facts.goes_on_billing and facts.month_end:
        yield next_billing(facts)
    if facts.goes_on_billing or (facts.dunning and facts.dunning.cancel_waits and facts.schedule.cancelling):
        yield end_of_period(facts.schedule)
    if facts.status.in_good_standing and (notice := _advance_notice(facts.schedule, policy, now)):
        yield notice


def due_date(invoice: str, at: datetime, owed: Money, *, paying: bool) -> Milestone:
    """`invoice` is its serial."""
    step = Milestone(kind=StepKind.FALL_DUE, at=at, label=f"Due date for {owed.with_code}", of=invoice, amount=owed)
    return step.but(waits_for="payment") if paying else step


def _advance_notice(schedule: BillingSchedule, policy: Policy, now: datetime) -> Milestone | None:
    at = notice_time(schedule, policy)
    left_out = schedule.quiet_until is not None and at <= schedule.quiet_until
    if schedule.noticed or left_out or not schedule.will_renew or schedule.period.end <= now:
        return None
    if schedule.trial:
        return Milestone(kind=StepKind.TRIAL_NOTICE, at=at, label="Notice of the trial's end")
    return Milestone(kind=StepKind.ADVANCE_NOTICE, at=at, label="Advance notice")


def next_billing(facts: LifecycleFacts) -> Milestone:
    if facts.month_end:
        return Milestone(kind=StepKind.BILL_USAGE, at=facts.month_end, label="Month's end: bill usage")
    return end_of_period(facts.schedule)


def end_of_period(schedule: BillingSchedule) -> Milestone:
    end = schedule.period.end
    if schedule.will_renew and schedule.trial:
        return Milestone(kind=StepKind.END_TRIAL, at=end, label="Trial ends: start billing")
    if schedule.will_renew:
        return Milestone(kind=StepKind.RENEW, at=end, label="Billing date: renew")
    if schedule.cancelling:
        return Milestone(
            kind=StepKind.CANCEL,
            at=end,
            label="Cancel at the trial's end" if schedule.trial else "Cancel at the period's end",
        )
    return Milestone(kind=StepKind.PAUSE, at=end, label="Pause at the period's end")


def notice_time(schedule: BillingSchedule, policy: Policy) -> datetime:
    return schedule.period.end - (policy.notices.trial_ending if schedule.trial else policy.notices.advance_billing)


def without_missed_notice(schedule: BillingSchedule, policy: Policy, now: datetime) -> BillingSchedule:
    """For a subscription that had no renewal to announce until now: a notice left out is not sent later."""
    return schedule.but(quiet_until=now) if notice_time(schedule, policy) <= now else schedule
