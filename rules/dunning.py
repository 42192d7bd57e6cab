"""Where suspension is decided: the deadlines of an overdue subscription."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Self

from rules.dunning_policy import Deadlines, DunningPolicy
from rules.phases import Sparse
from rules.steps import Milestone, StepKind
from rules.value import Value

HoldSpan = tuple[datetime, datetime | None]
"""When a hold began, and when it ended if it has."""


class Dunning(Value):
    """The dates of retries, reminders, suspension and the final warning. They are fixed when dunning begins."""

    since: datetime
    retries: tuple[datetime, ...]
    suspends_at: datetime
    warns_at: datetime
    ends_at: datetime
    warning_lasts: timedelta
    last_round_at: datetime
    """A round that fails stands for all that were due by then, so missed rounds become one."""
    warned: bool = False
    holds_counted_to: datetime
    period_is_paid: Sparse[bool] = False
    """Only usage is overdue, so neither permanent suspension nor `cancel` takes effect before the period's end."""
    reminders: Sparse[tuple[datetime, ...]] = ()
    """Those that are still to go out."""
    on_terms: Sparse[bool] = False
    """It follows an invoice on payment terms, so no round runs, and billing goes on until suspension."""
    keeps_open: Sparse[bool] = False
    """Permanent suspension leaves the invoice open."""

    @classmethod
    def begin(cls, since: datetime, policy: Deadlines, *, paid_until: datetime | None = None) -> Self:
        """Only a `DunningPolicy` has rounds. Any other is for payment terms."""
        ends_at = max(since + policy.permanent_after, paid_until or since)
        dunning = cls(
            since=since,
            retries=(),
            suspends_at=since + policy.suspend_after,
            warns_at=ends_at - policy.final_warning_before,
            ends_at=ends_at,
            warning_lasts=policy.final_warning_before,
            last_round_at=since,
            holds_counted_to=since,
            period_is_paid=paid_until is not None,
            reminders=tuple(sorted(since + delay for delay in policy.remind_after if delay)),
        )
        if not isinstance(policy, DunningPolicy):
            return dunning.but(on_terms=True)
        retries = tuple(sorted(since + delay for delay in policy.retry_after))
        return dunning.but(retries=retries, keeps_open=policy.at_the_end == "keep_open")

    @property
    def cancel_waits(self) -> bool:
        """A cancellation takes effect at the period's end, and not at once."""
        return self.period_is_paid or self.on_terms

    def joined_at(self, now: datetime) -> Self:
        """For an invoice that has been overdue for some time. What has passed is left out, but the final warning."""
        return self.notified(now).but(last_round_at=now, holds_counted_to=now)

    def notified(self, now: datetime) -> Self:
        """Any failure notice stands for the reminders that were due by then."""
        return self.but(reminders=tuple(at for at in self.reminders if at > now))

    def next_step(self, *, suspended: bool, now: datetime) -> Milestone:
        """A reminder follows whatever else is due with it, since that may pay the invoice or replace the reminder."""
        step = self._next_round_or_deadline(suspended=suspended)
        if self.reminders and max(self.reminders[0], now) < step.at:
            return Milestone(kind=StepKind.REMIND, at=self.reminders[0], label="Reminder")
        return step

    def _next_round_or_deadline(self, *, suspended: bool) -> Milestone:
        steps = []
        if retry := next((at for at in self.retries if self.last_round_at < at < self.ends_at), None):
            steps.append(Milestone(kind=StepKind.RETRY, at=retry, label="Try again"))
        if not suspended:
            steps.append(self._deadline(Milestone(kind=StepKind.SUSPEND, at=self.suspends_at, label="Suspend")))
        if not self.warned:
            steps.append(Milestone(kind=StepKind.FINAL_WARNING, at=self.warns_at, label="Final warning"))
        last = Milestone(kind=StepKind.SUSPEND_PERMANENTLY, at=self.ends_at, label="Suspend permanently")
        return min([*steps, self._deadline(last)], key=lambda step: step.at)

    def _deadline(self, step: Milestone) -> Milestone:
        """Each method gets a last try before a deadline takes effect."""
        return step.but(round_first=self.last_round_at < step.at and not self.on_terms)

    def next_round_at(self, *, suspended: bool) -> datetime | None:
        rounds = (*self.retries, *(() if suspended else (self.suspends_at,)), self.ends_at)
        return min((at for at in rounds if at > self.last_round_at and not self.on_terms), default=None)

    def after_warning(self, now: datetime) -> Self:
        # A late warning moves the end, so that the customer still gets the whole warning period.
        return self.but(warned=True, warns_at=now, ends_at=max(self.ends_at, now + self.warning_lasts))

    def extended(self, by: timedelta, now: datetime) -> Self:
        return self.but(
            suspends_at=self.suspends_at + by,
            warns_at=self.warns_at + by,
            ends_at=self.ends_at + by,
            warned=self.warned and self.warns_at + by <= now,
        )

    def after_holds(self, holds: Iterable[HoldSpan]) -> Self:
        """Postpone each date by the holds that began before it. Each hold counts once, when it has ended."""
        dunning = self
        for began, ended in _merged(holds):
            if ended is not None and ended > dunning.holds_counted_to:
                dunning = dunning._held(max(began, dunning.holds_counted_to), ended)
        return dunning

    def _held(self, began: datetime, ended: datetime) -> Self:
        def moved(at: datetime) -> datetime:
            return at + (ended - began) if at > began else at

        return self.but(
            retries=tuple(map(moved, self.retries)),
            reminders=tuple(map(moved, self.reminders)),
            suspends_at=moved(self.suspends_at),
            warns_at=moved(self.warns_at),
            ends_at=moved(self.ends_at),
            holds_counted_to=ended,
        )


def _merged(holds: Iterable[HoldSpan]) -> list[HoldSpan]:
    """An account's own hold and a hold of all may overlap."""
    spans: list[HoldSpan] = []
    for began, ended in sorted(holds, key=lambda span: span[0]):
        if not spans or (spans[-1][1] is not None and spans[-1][1] < began):
            spans.append((began, ended))
        elif (last := spans[-1][1]) is not None:
            spans[-1] = (spans[-1][0], ended and max(last, ended))
    return spans
