"""Stops Stripe billing one customer, and only then releases its held copy.

Each pass reads the customer, updates the copy together with a checkpoint, and makes the next changes at Stripe. The
pass that finds nothing left to change releases the account. A pass relies on nothing but Stripe and the books, so
the process may die anywhere, and two processes may meet on one customer.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from typing import Literal, NamedTuple

import structlog
from sqlalchemy.exc import IntegrityError

from adapters.gateways.stripe.billing_api import StripeBilling, StripeRefusal
from adapters.gateways.stripe.billing_objects import BalanceTransaction, CustomerBilling
from backoffice.importing.stripe.checkpoint import Checkpoint
from backoffice.importing.stripe.conversion import Conversion, convert
from backoffice.importing.stripe.findings import Finding, Inexpressible
from backoffice.importing.stripe.held_copy import copy_customer
from backoffice.importing.stripe.obstacles import reasons_to_wait
from backoffice.importing.stripe.prices import Renamed
from backoffice.importing.writing import importing
from billing.accounts.holds import refuse_while_behind, release
from billing.resources import Resources
from billing.transaction import Transaction, reading, real_now
from duebook.commands import Release
from duebook.errors import Refused
from models.cutovers import Cutover

MARGIN = timedelta(hours=24)
"""A customer with a renewal this near is left for later."""
MOST_PASSES = 8
"""Four are enough unless the customer changes meanwhile."""
STALE_AFTER = timedelta(minutes=10)
"""A process that stood still for so long reads again before it changes anything."""
ALREADY_MOVED = "The customer has moved, and has a new subscription at Stripe. Take it over with `subscribe`."
_FORGOTTEN = (
    "A cut-over has cancelled it at Stripe, and these books lack the record of that, as after a restore. Compare its "
    "account with Stripe's subscriptions, invoices and balance, and then `release` the account."
)
_CHANGED = "It changed at Stripe while it was being cancelled. Check there whether a proration was lost."
log = structlog.get_logger()

State = Literal["moved", "moved_before", "ended", "stays", "later", "halfway", "busy"]


class Outcome(NamedTuple):
    customer: str
    state: State
    """`ended` had no subscription left, `halfway` is cancelled in part and held, and `busy` is another run's."""
    subscriptions: int = 0
    findings: tuple[Finding, ...] = ()


class _Overtaken(Exception):
    """Another run has written the copy since this one read it."""


@dataclass
class _Changes:
    """The next changes at Stripe. They are all of one stage."""

    writes: list[Callable[[], None]] = field(default_factory=list)
    removing: list[str] = field(default_factory=list)


@dataclass
class CutoverRun:
    resources: Resources
    stripe: StripeBilling
    renamed: Renamed
    margin: timedelta = MARGIN
    actor: str | None = None

    def move(self, customer: str) -> Outcome:
        """`Unavailable` leaves the customer wherever it has come to."""
        refusal, all_cancelled, notes = None, False, dict[Finding, None]()
        for _ in range(MOST_PASSES):
            try:
                step = _Pass(self, customer)
                # A reading that overlapped a cancellation may lack an invoice that was issued just before it.
                outcome = step.run(may_finish=all_cancelled)
            except (_Overtaken, IntegrityError):
                return Outcome(customer, "busy")
            notes |= dict.fromkeys(step.notes)
            if outcome:
                return outcome._replace(findings=(*outcome.findings, *notes))
            refusal = step.change_stripe()
            all_cancelled = step.all_cancelled or not refusal
        reason = f"{refusal or 'The customer keeps changing at Stripe.'} Look at it there, and run this again."
        return Outcome(customer, step.unfinished("later"), findings=(Finding("later", customer, reason, customer),))


class _Pass:
    def __init__(self, run: CutoverRun, customer: str) -> None:
        self.resources, self.stripe, self.options, self.customer = run.resources, run.stripe, run, customer
        with reading(self.resources) as tx:
            refuse_while_behind(tx)
            known = tx.find(Cutover, customer)
            self.version, self.finished = (known.version, bool(known.finished_at)) if known else (0, False)
            self.checkpoint = Checkpoint.model_validate((known and known.checkpoint) or {})
        self.now = real_now()
        invoices, items = self.checkpoint.invoices, self.checkpoint.items
        self.fresh = self.stripe.customer(customer, self.now, invoices=invoices, items=items)
        self.moved = [each for each in self.fresh.subscriptions if each.moved]
        self.all_cancelled = len(self.moved) == len(self.fresh.subscriptions)
        self.changes, self.notes = _Changes(), list[Finding]()

    def unfinished(self, state: State) -> State:
        return "halfway" if self.moved else state

    def run(self, *, may_finish: bool) -> Outcome | None:
        """None if another pass is needed."""
        if self.finished:
            quiet = self.all_cancelled and not self.fresh.future_schedules
            return Outcome(self.customer, "moved_before") if quiet else self._left(ALREADY_MOVED)
        if any(each.id not in self.checkpoint.subscriptions for each in self.moved):
            return self._forgotten()
        since = min((each.ended_at or self.now for each in self.moved), default=None)
        ledger = self.stripe.balance_transactions(self.customer, since) if since else []
        ledger = [each for each in ledger if each.currency == self.moved[0].currency]
        untouched = self.checkpoint.undo(self.fresh, ledger)
        conversion = convert(untouched, self.resources.policy, self.options.renamed, self.now)
        if untouched.subscriptions:
            for kind, of, reason, _ in reasons_to_wait(untouched, self.now, self.options.margin):
                conversion.add(kind, of, reason)
        if conversion.blocked:
            found = tuple(each for each in conversion.findings if each.kind != "note")
            state: State = "stays" if any(each.kind == "stays" for each in found) else "later"
            return Outcome(self.customer, self.unfinished(state), len(untouched.subscriptions), found)
        for each in filter(self.checkpoint.changed_at_the_last_moment, self.moved):
            conversion.add("note", each.id, _CHANGED)
            log.warning(_CHANGED, subscription=each.id)  # A run that is killed prints no notes.
        if untouched.subscriptions:
            self.changes = self._next_changes(untouched, conversion, ledger)
        finishing = not self.changes.writes and (may_finish or not self.moved)
        try:
            self._save(conversion, untouched, finishing=finishing)
        except (Inexpressible, Refused) as why:
            return self._left(str(why))
        self.notes = conversion.findings
        return Outcome(self.customer, "moved" if self.moved else "ended", len(self.moved)) if finishing else None

    def _next_changes(
        self, untouched: CustomerBilling, conversion: Conversion, ledger: list[BalanceTransaction]
    ) -> _Changes:
        stripe, fresh = self.stripe, self.fresh
        if not self.all_cancelled:
            return _Changes([partial(stripe.cancel, each.id) for each in fresh.subscriptions if not each.moved])
        taken = {invoice.id for invoices in conversion.debts.values() for invoice in invoices}
        collected = {each.id for each in untouched.invoices if each.auto_advance} - taken
        still_open = [each for each in fresh.invoices if each.status == "open"]
        voids, items = [each.id for each in still_open if each.id in taken], [each.id for each in fresh.pending_items]
        stopped = [each.id for each in still_open if each.id in collected and not each.auto_advance]
        stages = (stripe.void, voids), (stripe.delete_item, items), (stripe.resume_collection, stopped)
        if writes := [partial(write, name) for write, names in stages for name in names]:
            return _Changes(list(writes), [*voids, *items])
        currency = self.moved[0].currency
        if balance := ledger[0].ending_balance if ledger else fresh.customer.balance_in(currency):
            # Whoever sees the same ledger uses the same key, so the balance is taken once.
            key = f"duebook-cutover/{self.customer}/{ledger[0].id if ledger else self.moved[0].id}"
            return _Changes([partial(stripe.adjust_balance, self.customer, -balance, currency, key=key)])
        return _Changes()

    def _save(self, conversion: Conversion, untouched: CustomerBilling, *, finishing: bool) -> None:
        with importing(self.resources, self.options.actor) as tx:
            self._lock(tx)
            if (cutover := copy_customer(tx, conversion)) is None:
                return
            cutover.version += 1
            if finishing:
                cutover.checkpoint, cutover.finished_at = None, tx.now
                release(tx, Release(account=self.customer, reason="Stripe has stopped billing it."))
            else:
                checkpoint = self.checkpoint.after(self.fresh, untouched, self.changes.removing)
                cutover.checkpoint = checkpoint.model_dump(mode="json", exclude_defaults=True)

    def _lock(self, tx: Transaction) -> Cutover | None:
        tx.find_account(self.customer)
        cutover = tx.find(Cutover, self.customer)
        if (cutover.version if cutover else 0) != self.version:
            raise _Overtaken
        return cutover

    def _forgotten(self) -> Outcome:
        """With nothing left running at Stripe, the account keeps its hold and is a person's to release."""
        with importing(self.resources, self.options.actor) as tx:
            if (cutover := self._lock(tx)) and self.all_cancelled:
                cutover.version, cutover.checkpoint, cutover.finished_at = cutover.version + 1, None, tx.now
        return self._left(_FORGOTTEN)

    def _left(self, reason: str) -> Outcome:
        finding = Finding("stays", self.customer, reason, self.customer)
        state = "stays" if self.finished else self.unfinished("stays")
        return Outcome(self.customer, state, len(self.fresh.subscriptions), (finding,))

    def change_stripe(self) -> str | None:
        """Why it stopped early, if it did. The next reading shows what Stripe has done."""
        for write in self.changes.writes:
            if real_now() - self.now > STALE_AFTER:
                return "Stripe takes too long to answer."
            try:
                write()
            except StripeRefusal as refusal:
                return str(refusal)
        return None
