"""Imports subscriptions into throwaway books, and runs their test clock until each has its next invoice.

The steps are the workflows' own functions, called in this process. No worker runs, so nothing sends the mail or the
webhooks that the books queue.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from operator import attrgetter
from pathlib import Path
from tempfile import TemporaryDirectory

from sqlalchemy import bindparam
from sqlmodel import col, delete, func, select

from activities.steps import function_for
from adapters.gateways.registry import built_in_limits
from adapters.settings import Settings
from backoffice.importing.rows import Progress
from backoffice.importing.values import ImportedSubscription
from backoffice.importing.writing import importing, write_rows
from billing.invoices.controls import record_payment
from billing.resources import Resources
from billing.scheduling.steps import load
from billing.transaction import InvariantViolation
from duebook.commands import RecordPayment
from duebook.errors import Refused
from duebook.state import Status
from models.accounts import SANDBOX
from models.invoices import Invoice, open_invoices
from models.payloads import ActivityInput, StepInput
from models.subscriptions import Subscription
from models.timing import Wakeup, earliest_wakeup, move_clock
from rules.documents import Document
from rules.limits import Limits
from rules.policy import Policy
from runtime.clocks import create_clock

CLOCK = "rehearsal"
MOST_STEPS = 1_000
"""For each subscription of an account. A year of monthly renewals takes about 50."""

_ISSUED_AFTER = select(Invoice).where(col(Invoice.sequence) > bindparam("sequence")).order_by(col(Invoice.sequence))
_STOPPED = select(Subscription.id, Subscription.state).where(
    Subscription.account == bindparam("account"),
    col(Subscription.state).not_in([status.value for status in Status if status.running]),
)


@dataclass(frozen=True)
class NextInvoice:
    """What became of one subscription. It has an invoice, or else a reason."""

    subscription: str
    account: str
    invoice: Document | None = None
    why_none: str | None = None
    """A clause, such as `it is paused`."""
    failed: bool = False
    """Its billing stopped on an error, which `why_none` gives."""


def rehearse_import(
    rows: Iterable[ImportedSubscription],
    policy: Policy,
    *,
    now: datetime,
    progress: Progress = lambda stage, rows: None,
) -> list[NextInvoice]:
    """In the order of the rows, which must have been checked. Every invoice is paid, an overdue one at the start."""
    given = list(rows)
    limits = built_in_limits({row.method.gateway for row in given if row.method})
    policy = policy.within(Limits.combined([policy.limits, limits]))
    with TemporaryDirectory(prefix="duebook-") as home:
        settings = Settings.model_construct(home=Path(home))  # Nothing comes from the environment.
        with Resources(settings, policy, rehearsal=CLOCK) as resources:
            create_clock(resources, CLOCK, now)
            by_account = map(_in_sandbox, sorted(given, key=attrgetter("account")))
            write_rows(resources, by_account, clock=CLOCK, hold=False, actor=None, progress=progress)
            found = _Run(resources, given).finish(progress)
    return [found[row.subscription] for row in given]


def _in_sandbox(row: ImportedSubscription) -> ImportedSubscription:
    paying = row.method and row.method.model_copy(update={"gateway": SANDBOX, "token": "ok"})
    return row.model_copy(update={"method": paying})


class _Run:
    """An account's subscriptions share its balance, so they all bill on until the last has had its next invoice."""

    def __init__(self, resources: Resources, rows: Sequence[ImportedSubscription]) -> None:
        self.resources = resources
        self.found: dict[str, NextInvoice] = {}
        self.waiting: dict[str, dict[str, ImportedSubscription]] = defaultdict(dict)
        for row in rows:
            self.waiting[row.account][row.subscription] = row
        self.steps_left = {account: MOST_STEPS * len(each) for account, each in self.waiting.items()}
        with resources.db.read() as session:
            self.seen = session.exec(select(func.max(Invoice.sequence))).one() or 0
            """The last invoice that has been looked at. Those so far are imported debts."""

    def finish(self, progress: Progress) -> dict[str, NextInvoice]:
        for account in {row.account for rows in self.waiting.values() for row in rows.values() if row.overdue}:
            self._pay_open_invoices(account)
        while due := self._move_to_next():
            workflow, account = due
            try:
                self._take_steps(workflow, account)
            except (InvariantViolation, Refused) as error:
                self._give_up(account, str(error))
            if not self.waiting[account]:
                with self.resources.db.write() as session:
                    session.exec(delete(Wakeup).where(col(Wakeup.account) == account))
            progress("rehearsing", len(self.found))
        for account in self.waiting:
            self._give_up(account, "No step is due.")
        return self.found

    def _move_to_next(self) -> tuple[str, str] | None:
        """The workflow that is due first, and its account."""
        with self.resources.db.write() as session:
            if (due := earliest_wakeup(session, CLOCK)) is None:
                return None
            move_clock(session, CLOCK, due[1])
            return due[0], session.get_one(Wakeup, due[0]).account

    def _take_steps(self, workflow: str, account: str) -> None:
        """Those that are due, until the account has all its next invoices."""
        snapshot = load(self.resources, ActivityInput(workflow=workflow))
        while self.steps_left[account] > 0:
            self.steps_left[account] -= 1
            self._look_at(account)
            if not self.waiting[account]:
                return
            if (step := snapshot.due) is None:
                self._pay_open_invoices(account)
                return
            snapshot = function_for(step)(self.resources, StepInput(workflow=workflow, step=step))
        raise InvariantViolation(f"Its account took {MOST_STEPS:,} steps for each subscription.")

    def _look_at(self, account: str) -> None:
        """Notes each subscription that has its invoice or has stopped."""
        waiting = self.waiting[account]
        with self.resources.db.read() as session:
            for invoice in session.exec(_ISSUED_AFTER, params={"sequence": self.seen}):
                self.seen = invoice.sequence or self.seen
                if invoice.account == account and (row := waiting.pop(str(invoice.subscription), None)):
                    self.found[row.subscription] = NextInvoice(row.subscription, account, invoice.document)
            for name, state in session.exec(_STOPPED, params={"account": account}):
                if row := waiting.pop(name, None):
                    self.found[name] = NextInvoice(name, account, why_none=_why_none(Status(state), row))

    def _pay_open_invoices(self, account: str) -> None:
        """Those that no card has paid: an imported debt, one on payment terms, or one of an account with no method."""
        with importing(self.resources, None) as tx:
            for invoice in open_invoices(tx.session, account):
                record_payment(tx, RecordPayment(account=account, invoice=str(invoice.number), reason="Rehearsal"))

    def _give_up(self, account: str, error: str) -> None:
        why = f"its billing stopped. {error.removesuffix('.')}"
        self.found |= {name: NextInvoice(name, account, why_none=why, failed=True) for name in self.waiting[account]}
        self.waiting[account].clear()


def _why_none(status: Status, row: ImportedSubscription) -> str:
    if status is Status.PAUSED:
        return "it is paused" if row.status == "paused" else f"it has no seats from {row.next_billing:%Y-%m-%d}"
    if row.status == "trialing" and not row.cancel_at_period_end:
        return f"its trial ends on {row.next_billing:%Y-%m-%d} with no payment method"
    return f"it is cancelled on {row.next_billing:%Y-%m-%d}"
