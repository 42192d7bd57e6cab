"""A subscription's milestones with their sums. It repeats the rule that sets the timers, so the two cannot disagree."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from operator import attrgetter
from typing import Self, assert_never

from duebook.money import Money
from duebook.state import Status
from rules.documents import PricedLines
from rules.invoice_total import InvoiceFacts
from rules.lifecycle import LifecycleFacts, milestones_ahead, next_billing
from rules.policy import Policy
from rules.renewal import Renewal, Uninvoiced, closing, renewal, usage_invoice
from rules.steps import Milestone, StepKind


@dataclass(frozen=True, kw_only=True)
class ForecastFacts(LifecycleFacts):
    """Adds what decides the sums."""

    invoicing: InvoiceFacts
    uninvoiced: Uninvoiced
    owed: Money
    """On the invoice that its dunning follows."""
    can_pay: bool = True
    """Its account has a way to pay."""

    @cached_property
    def next_renewal(self) -> Renewal:
        owed = self._at_period_end().uninvoiced.through(self.schedule.period.end)
        return renewal(self.schedule, owed.lines, self.invoicing.on(self.schedule.period.end))

    @property
    def closing_bill(self) -> PricedLines | None:
        return closing(
            self.schedule, self._at_period_end().uninvoiced.lines, self.invoicing.on(self.schedule.period.end)
        )

    @property
    def period_end_bill(self) -> PricedLines | None:
        return self.next_renewal.bill if self.schedule.will_renew else self.closing_bill

    @property
    def usage_bill(self) -> PricedLines | None:
        """The invoice at `month_end`, with the usage so far."""
        end = self.month_end
        return usage_invoice(self.schedule, self.uninvoiced.through(end), self.invoicing.on(end)) if end else None

    def noticed(self) -> Self:
        """A notice changes no sum, so the renewal is not priced again."""
        after = replace(self, schedule=self.schedule.but(noticed=True))
        vars(after)["next_renewal"] = self.next_renewal
        return after

    def closed_to(self, end: datetime) -> Self:
        metering = self.metering and self.metering.closed_to(end)
        return replace(self, metering=metering, uninvoiced=self.uninvoiced.after(end))

    def _at_period_end(self) -> Self:
        facts = self
        while facts.uninvoiced.usage and facts.month_end and facts.goes_on_billing:
            facts = facts.closed_to(facts.month_end)
        return facts

    @property
    def trial_lapses(self) -> bool:
        """Its trial ends in a cancellation, with no invoice."""
        return self.schedule.trial and not self.can_pay and bool(self.next_renewal.bill.due)


def forecast(facts: ForecastFacts, policy: Policy, now: datetime) -> Iterator[Milestone]:
    """The milestones ahead, for as long as there are any, if what is overdue stays so and all else is paid."""
    missed_shown = False
    while step := min(milestones_ahead(facts, policy, now), key=attrgetter("at"), default=None):
        missed = None if missed_shown or facts.goes_on_billing else next_billing(facts)
        if missed and missed.at <= step.at and missed.kind is not step.kind:
            yield with_sum(missed, facts).but(waits_for="payment")
            missed_shown = True
        yield with_sum(step, facts)
        now = max(now, step.at)
        facts = _after(step, facts, now)


def with_sum(step: Milestone, facts: ForecastFacts) -> Milestone:
    match step.kind:
        case StepKind.ADVANCE_NOTICE | StepKind.TRIAL_NOTICE:
            return step.but(amount=facts.next_renewal.bill.total)
        case StepKind.END_TRIAL if facts.trial_lapses:
            return step.but(label="Trial ends: cancel, as there is no payment method")
        case StepKind.RENEW | StepKind.END_TRIAL:
            total = facts.next_renewal.bill.total
            return step.but(amount=total, label=f"{step.label} for {total.with_code}")
        case StepKind.PAUSE | StepKind.CANCEL:
            return step.but(amount=bill.total) if (bill := facts.closing_bill) else step
        case StepKind.BILL_USAGE:
            bill = facts.usage_bill
            return step.but(amount=bill.total, label=f"{step.label}, {bill.total.with_code} so far") if bill else step
        case StepKind.FALL_DUE:
            return step
        case StepKind.REMIND:
            return step.but(amount=facts.owed, label=f"Reminder of {facts.owed.with_code}")
        case StepKind.RETRY:
            return step.but(amount=facts.owed, label=f"Try {facts.owed.with_code} again")
        case StepKind.SUSPEND | StepKind.FINAL_WARNING | StepKind.SUSPEND_PERMANENTLY:
            label = f"Last try of {facts.owed.with_code}, then {step.label.lower()}"
            return step.but(amount=facts.owed, label=label) if step.round_first else step
        case _:
            assert_never(step.kind)


def _after(step: Milestone, facts: ForecastFacts, now: datetime) -> ForecastFacts:
    dunning = facts.dunning
    if dunning and (step.kind is StepKind.RETRY or step.round_first):
        dunning = dunning.but(last_round_at=now)
    if dunning and step.kind in (StepKind.REMIND, StepKind.SUSPEND, StepKind.FINAL_WARNING):
        dunning = dunning.notified(now)
    match step.kind:
        case StepKind.ADVANCE_NOTICE | StepKind.TRIAL_NOTICE:
            return facts.noticed()
        case StepKind.END_TRIAL if facts.trial_lapses:
            return replace(facts, status=Status.CANCELLED)
        case StepKind.RENEW | StepKind.END_TRIAL:
            after, schedule = facts.closed_to(step.at), facts.schedule.renewed()
            uninvoiced = after.uninvoiced._replace(pending=facts.next_renewal.still_pending)
            metering = after.metering and after.metering.following(schedule, step.at)
            return replace(after, schedule=schedule, uninvoiced=uninvoiced, metering=metering)
        case StepKind.BILL_USAGE:
            return facts.closed_to(step.at)
        case StepKind.FALL_DUE:
            return replace(facts, due_dates=tuple(each for each in facts.due_dates if each.of != step.of))
        case StepKind.RETRY | StepKind.REMIND:
            return replace(facts, dunning=dunning)
        case StepKind.SUSPEND:
            return replace(facts, status=Status.SUSPENDED, dunning=dunning)
        case StepKind.FINAL_WARNING:
            return replace(facts, dunning=dunning and dunning.after_warning(now))
        case StepKind.SUSPEND_PERMANENTLY | StepKind.PAUSE | StepKind.CANCEL:
            return replace(facts, status=Status.CANCELLED, dunning=None, due_dates=())  # Nothing follows these.
        case _:
            assert_never(step.kind)
