"""What will be charged or fall due in the coming days, by the rule that each workflow follows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from itertools import chain, takewhile
from typing import Any, Literal, NamedTuple

from sqlmodel import col, select

from backoffice.exporting.table import OnClock
from backoffice.finance.months import time_on
from backoffice.reports.listing import check_filtered, paged
from backoffice.reports.overview import earliest_invoice
from billing.resources import Resources
from billing.subscriptions.status import forecast_facts, lifecycle_facts
from billing.transaction import Transaction
from duebook.addresses import subscription_workflow
from duebook.money import Money
from duebook.state import Status
from models.accounts import Account
from models.invoices import IS_DUNNED, Invoice
from models.prefetch import Prefetch
from models.subscriptions import Subscription
from models.timing import Hold, Wakeup, everyone
from rules.autopay import runs_at
from rules.forecast import forecast
from rules.invoice_total import balance_share
from rules.policy import Policy
from rules.steps import StepKind

ChargeKind = Literal["due", "overdue", "held", "on_terms", "past_due"]
"""A first try; the next try of a failed payment; or either, while a hold stops it. The last two are not charged: an
invoice on terms at its due date, and one that is past it."""
_SHORTEST_MONTH = timedelta(days=28)
_INVOICING = (StepKind.RENEW, StepKind.BILL_USAGE, StepKind.END_TRIAL, StepKind.PAUSE, StepKind.CANCEL)


class ComingCharge(NamedTuple):
    """One charge or due date, after the account's balance."""

    at: datetime
    amount: Money
    kind: ChargeKind
    account: str
    """The payer."""
    name: str | None
    subscription: str | None
    invoice: str | None


class _Charge(NamedTuple):
    at: datetime
    amount: Money
    kind: ChargeKind
    unissued: bool = False
    """Its invoice is yet to be issued. `amount` is then the total, which the account's balance may change."""


_Debtor = tuple[Subscription | Invoice, Account, list[_Charge]]


@dataclass
class DayTotals:
    """The number and sum of one day's charges in one currency."""

    day: date
    currency: str
    counts: dict[ChargeKind, int] = field(default_factory=dict)
    sums: dict[ChargeKind, Money] = field(default_factory=dict)

    def sum(self, kind: ChargeKind) -> Money:
        return self.sums.get(kind, Money(0, self.currency))


def coming_charges(resources: Resources, within: timedelta) -> list[DayTotals]:
    return by_day(charges_ahead(resources, within))


def by_day(charges: Iterable[ComingCharge]) -> list[DayTotals]:
    """By day in UTC, and currency."""
    days: dict[tuple[date, str], DayTotals] = {}
    for at, amount, kind, *_ in charges:
        day = days.setdefault((at.date(), amount.currency), DayTotals(at.date(), amount.currency))
        day.counts[kind], day.sums[kind] = day.counts.get(kind, 0) + 1, day.sum(kind) + amount
    return [days[key] for key in sorted(days)]


def charges_ahead(resources: Resources, within: timedelta, only: OnClock | None = None) -> Iterator[ComingCharge]:
    """Accounts on a test clock count from that clock's time, and what is late counts today."""
    check_filtered(resources, Subscription, Invoice, Hold)
    with resources.db.read() as session:
        holds = set(session.exec(select(Hold.scope).where(col(Hold.ended_at).is_(None))))
        until = time_on(session, only.clock) + within if only else None

    def charges(tx: Transaction, debtor: Subscription | Invoice, payer: Account) -> list[_Charge]:
        tx.use_clock(payer.clock)
        # A managed account's own hold keeps its invoice out of a charge that is yet to be tried.
        own = payer.id if isinstance(debtor, Invoice) and debtor.batch else debtor.account
        held, end = bool(holds & {own, payer.id, everyone()}), tx.now + within
        if isinstance(debtor, Invoice) and debtor.on_terms:  # A hold does not stop the customer from paying.
            kind: ChargeKind = "past_due" if debtor.due_at <= tx.now else "on_terms"
            return [_Charge(max(debtor.due_at, tx.now), debtor.amount_due, kind)] if debtor.due_at <= end else []
        planned = _of_subscription(tx, debtor, end) if isinstance(debtor, Subscription) else _of_service(tx, debtor)
        soon = (each for each in planned if each.at <= end)
        return [each._replace(at=max(each.at, tx.now), kind="held" if held else each.kind) for each in soon]

    def read(tx: Transaction, row: Any) -> _Debtor:
        debtor, payer = row[:2]
        if isinstance(debtor, Subscription) and not row.owes:  # This saves the queries for its unpaid invoices.
            tx.prefetch = Prefetch(subscription_workflow(debtor.id), debtor, [], held=bool(holds), event=None)
        return debtor, payer, charges(tx, debtor, payer)

    owes = select(Invoice.serial).where(IS_DUNNED, Invoice.subscription_serial == Subscription.serial).exists()
    live = select(Subscription, Account, owes.label("owes")).join(Account, col(Account.id) == Subscription.account)
    live = live.where(col(Subscription.ended_at).is_(None))
    invoices = select(Invoice, Account).join(Account, col(Account.id) == Invoice.payer)
    awaited = col(Invoice.pay_at).is_not(None) | col(Invoice.collection).in_(("terms", "past_due"))
    invoices = invoices.where(col(Invoice.status) == "open", awaited)
    if only and until:
        ours = col(Account.clock) == only.clock
        live, invoices = live.where(ours, ~_asleep_past(until)), invoices.where(ours)
    found = chain(paged(resources, live, Subscription.serial, read), paged(resources, invoices, Invoice.serial, read))
    return _after_balances(found, resources.policy)


def _asleep_past(until: datetime) -> Any:
    """A subscription with nothing amiss, whose workflow has no step by then. It need not be read."""
    own = select(Wakeup.workflow).where(Wakeup.workflow == "subscription/" + col(Subscription.id))
    asleep = own.where(col(Wakeup.next_at) > until, col(Wakeup.attention).is_(None))
    return (col(Subscription.state) == Status.ACTIVE.value) & asleep.exists()


def _after_balances(debtors: Iterable[_Debtor], policy: Policy) -> Iterator[ComingCharge]:
    """What is left to charge. An account's balance counts once, for one of its subscriptions after another."""
    balances: dict[str, Money] = {}
    for debtor, payer, charges in debtors:
        about = (debtor.subscription, debtor.number) if isinstance(debtor, Invoice) else (debtor.id, None)
        for at, amount, kind, unissued in charges:
            due = amount
            if unissued:
                balance = balances.get(payer.id, Money(payer.balance, payer.currency))
                if share := balance_share(amount, balance, policy.minimum(amount.currency)):
                    balances[payer.id], due = balance - share, amount - share
            if due:
                yield ComingCharge(at, due, kind, payer.id, payer.name, *about)


def _of_subscription(tx: Transaction, subscription: Subscription, end: datetime) -> Iterator[_Charge]:
    if not subscription.dunning and earliest_invoice(subscription) > end:
        return
    facts = forecast_facts(tx, subscription, lifecycle_facts(tx, subscription))
    for step in takewhile(lambda step: step.at <= end, forecast(facts, tx.policy, tx.now)):
        if facts.dunning and (step.kind is StepKind.RETRY or step.round_first):
            # One debt counts once however often it is tried, and nothing renews until it is paid.
            yield _Charge(step.at, facts.owed, "overdue")
            return
        goes_on = not facts.dunning or (facts.dunning.on_terms and step.waits_for is None)
        if goes_on and step.amount is not None and step.kind in _INVOICING:
            account = tx.account(subscription.account)
            if account.net_days:
                yield _Charge(
                    max(step.at, tx.now) + timedelta(days=account.net_days), step.amount, "on_terms", unissued=True
                )
            else:
                yield _Charge(step.at, step.amount, "due", unissued=True)
        if step.kind is StepKind.RENEW and not facts.dunning and end - step.at < _SHORTEST_MONTH:
            return


def _of_service(tx: Transaction, invoice: Invoice) -> Iterator[_Charge]:
    if invoice.pay_at:
        at = runs_at(invoice.pay_at, tx.policy, tx.now)
        yield _Charge(at, invoice.amount_due, "overdue" if invoice.failed_at else "due")
