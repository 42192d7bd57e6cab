"""Finds each workflow's next steps in the books."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache
from itertools import islice
from operator import attrgetter
from typing import Self

from billing.accounts.holds import books_are_behind
from billing.fees.charging import uninvoiced_month
from billing.invoices.terms import due_date_of
from billing.subscriptions.status import forecast_facts, lifecycle_facts, oldest_unpaid
from billing.transaction import Transaction
from duebook.addresses import Workflow
from duebook.money import Money
from models.accounts import Account, Method
from models.batches import CONSOLIDATION, next_batches
from models.invoices import not_followed_on_terms
from models.payloads import Attention
from models.payments import Round, has_last_charges, methods_to_detach, next_watched, open_rounds, rounds_under_way
from models.subscriptions import Subscription, account_of, latest_subscription, needs_a_card
from models.timing import Wakeup
from rules.autopay import runs_at
from rules.calendar import next_expiry_notice
from rules.forecast import ForecastFacts, forecast, with_sum
from rules.lifecycle import next_milestone
from rules.steps import Milestone, Step, StepKind, in_order

FORECAST_STEPS = 8


@dataclass(frozen=True)
class NextSteps:
    """A workflow's steps. Finding them prices no invoice, so a milestone has its sum only after `with_sums`."""

    account: Account | None = None
    subscription: Subscription | None = None
    next: Step | None = None
    """The step that is run when its time comes."""
    ahead: Sequence[Step] = ()
    """That step, and the others that are known, whether or not they wait for something."""
    attention: Attention | None = None
    add_sum: Callable[[Step], Step] = lambda step: step
    forecast: Callable[[], list[Step]] = list
    """Gives `ahead` and the milestones that follow from it, with their sums."""

    def with_sums(self) -> Self:
        priced = {step: self.add_sum(step) for step in self.ahead}
        return replace(self, next=self.next and priced[self.next], ahead=list(priced.values()))

    def due(self, now: datetime) -> Step | None:
        return self.next if self.next and self.next.at <= now else None

    @property
    def finished(self) -> bool:
        live = self.subscription is not None and not self.subscription.status.ended
        return not (live or self.ahead or self.attention)


def account_behind(tx: Transaction, workflow: Workflow) -> str | None:
    """The account whose lock covers this workflow."""
    if workflow.kind == "subscription":
        return account_of(tx.session, workflow.name)
    return workflow.name.partition("/")[0] if workflow.kind in ("account", "record") else None


def _rows_of(tx: Transaction, workflow: Workflow) -> tuple[Account | None, Subscription | None, list[Round]]:
    """A workflow's account, locked; its subscription; and its first open rounds."""
    prefetch = tx.prefetch
    if prefetch and prefetch.workflow == workflow.id and prefetch.all_rounds and prefetch.subscription.status.running:
        # Under the lock, no other subscription can take its id, and any new round is this transaction's own.
        own = (round_ for round_ in tx.kept(Round) if round_.owner == workflow.id and round_.due_at)
        rounds = sorted(own, key=attrgetter("due_at", "id"))[:FORECAST_STEPS]
        return tx.account(prefetch.subscription.account), prefetch.subscription, rounds
    subscription = latest_subscription(tx.session, workflow.name) if workflow.kind == "subscription" else None
    name = tx.keep(subscription).account if subscription else account_behind(tx, workflow)
    if name is None or (account := tx.find_account(name)) is None:
        return None, None, []
    return account, subscription, list(map(tx.keep, open_rounds(tx.session, owner=workflow.id, limit=FORECAST_STEPS)))


def next_steps_of(tx: Transaction, workflow: Workflow) -> NextSteps:
    account, subscription, rounds = _rows_of(tx, workflow)
    if account is None:
        return NextSteps()
    steps = [_round_step(round_) for round_ in rounds]
    if workflow.kind == "account":
        steps += _account_steps(tx, account)
    facts, held = lifecycle_facts(tx, subscription) if subscription else None, bool(tx.holds(account))
    if held:
        steps = _under_hold(tx, workflow, account, steps)

    def with_milestones(milestones: Iterable[Step | None]) -> list[Step]:
        found = (step.but(waits_for="release") if held else step for step in milestones if step)
        return in_order([*steps, *found], tx.now)

    @cache
    def sums() -> ForecastFacts:
        assert subscription and facts
        return forecast_facts(tx, subscription, facts)

    def add_sum(step: Step) -> Step:
        return with_sum(step, sums()) if subscription and isinstance(step, Milestone) else step

    def whole_forecast() -> list[Step]:
        found = with_milestones(islice(forecast(sums(), tx.policy, tx.now), FORECAST_STEPS) if facts else [])
        # An expiry notice that would not be sent keeps its timer, since the customer may subscribe again by then.
        shown = [step for step in found if step.kind != StepKind.CARD_EXPIRY or needs_a_card(tx.session, account.id)]
        return shown[:FORECAST_STEPS]

    ahead = with_milestones([next_milestone(facts, tx.policy, tx.now)] if facts else [])
    found = NextSteps(account, subscription, ahead=ahead, add_sum=add_sum, forecast=whole_forecast)
    if (wakeup := tx.find(Wakeup, workflow.id)) and wakeup.broken:
        return replace(found, attention="broken")
    first = next((step for step in ahead if step.waits_for is None), None)
    return replace(found, next=first, attention=_attention(tx, workflow, found, rounds))


def _round_step(round_: Round) -> Step:
    assert round_.due_at
    amount, method = round_.amount.with_code, round_.method or "the primary method"
    if round_.asking:
        kind, label = StepKind.ASK, f"Ask the gateway about {amount} on {method}"
    elif round_.is_refund:
        kind, label = StepKind.REFUND, f"Refund {amount} to {method}"
    else:
        kind, label = StepKind.CHARGE, f"Charge {amount} to {method}"
    return Step(kind=kind, at=round_.due_at, label=label, of=round_.id, position=round_.position, amount=round_.amount)


def _under_hold(tx: Transaction, workflow: Workflow, account: Account, steps: list[Step]) -> list[Step]:
    """During a hold, only work that has begun goes on. After a restore even that waits: it could reuse a number."""
    going = []
    if not books_are_behind(tx, account):
        going = [*map(_round_step, rounds_under_way(tx.session, workflow.id, limit=FORECAST_STEPS))]
        going += [step for step in steps if step.kind in (StepKind.REMOVE_METHODS, StepKind.DETACH, StepKind.WATCH)]
    return going + [step.but(waits_for="release") for step in steps if step not in going]


def _attention(tx: Transaction, workflow: Workflow, found: NextSteps, rounds: list[Round]) -> Attention | None:
    account, subscription, own = found.account, found.subscription, workflow.kind == "account"
    assert account
    if subscription and (invoice := oldest_unpaid(tx, subscription)) and invoice.round:
        rounds = [*rounds, tx.row(Round, invoice.round)]  # The account's workflow may be the one that runs it.
    if (own and account.attention) or any(round_.fault for round_ in rounds):
        return "broken"
    waiting = any(step.waits_for == "release" for step in found.ahead)
    if waiting or (own and any(hold.scope == account.id for hold in tx.holds(account))):
        return "held"
    return "pending" if any(round_.asking for round_ in rounds) else None


def _account_steps(tx: Transaction, account: Account) -> Iterator[Step]:
    if month := uninvoiced_month(tx, account):
        yield Step(kind=StepKind.FEE_INVOICE, at=month.end, label=f"Fee invoice for {month.start:%Y-%m}")
    for batch in next_batches(tx.session, account.id, tx.now, limit=FORECAST_STEPS):
        total, at = Money(batch.minor, account.currency), runs_at(batch.pay_at, tx.policy, tx.now)
        what = "Monthly charge" if batch.name == CONSOLIDATION else "Auto pay"
        yield Step(kind=StepKind.AUTO_PAY, at=at, label=f"{what} of {total.with_code}", of=batch.name, amount=total)
    yield from map(due_date_of, not_followed_on_terms(tx.session, account.id, limit=FORECAST_STEPS))
    if attempt := next_watched(tx.session, account.id):
        label = f"Look for {attempt.amount.with_code} that may arrive late on {attempt.method}"
        at = attempt.watch_at or tx.now
        yield Step(kind=StepKind.WATCH, at=at, label=label, of=attempt.id, position=attempt.watched)
    yield from _method_steps(tx, account)


def _method_steps(tx: Transaction, account: Account) -> Iterator[Step]:
    if account.primary_method and account.deleted_at:
        if not has_last_charges(tx.session, account.id):
            yield Step(kind=StepKind.REMOVE_METHODS, at=account.deleted_at, label="Remove the payment methods")
    elif account.primary_method and (card := tx.row(Method, account.primary_method)).kind == "card" and card.expires:
        before = tx.policy.notices.card_expiry
        if at := next_expiry_notice(card.expires, before, done_to=account.expiry_noticed_to, now=tx.now):
            yield Step(kind=StepKind.CARD_EXPIRY, at=at, label=f"Expiry notice for {card.id}")
    for method in methods_to_detach(tx.session, account.id):
        at, label = method.detach_at or tx.now, f"Detach {method.id} at its gateway"
        yield Step(kind=StepKind.DETACH, at=at, label=label, of=method.serial, position=method.detach_tries)
