"""What will be charged or fall due in the coming days, by the rule that each workflow follows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from itertools import chain, takewhile
from typing import Literal, NamedTuple

from sqlmodel import col, select

from backoffice.reports.listing import check_filtered, paged
from billing.resources import Resources
from billing.subscriptions.status import forecast_facts, lifecycle_facts
from billing.transaction import Transaction
from duebook.money import Money
from models.accounts import Account
from models.invoices import Invoice
from models.subscriptions import Subscription
from models.timing import Hold, everyone
from rules.autopay import runs_at
from rules.forecast import forecast
from rules.invoice_total import balance_share
from rules.policy import Policy
from rules.steps import StepKind

ChargeKind = Literal["due", "overdue", "held", "on_terms", "past_due"]
"""A first try; the next try of a failed payment; or either, while a hold stops it. The last two are not charged: an
invoice on terms at its due date, and one that is past it."""
_INVOICING = (StepKind.RENEW, StepKind.BILL_USAGE, StepKind.END_TRIAL, StepKind.PAUSE, StepKind.CANCEL)


class _Charge(NamedTuple):
    at: datetime
    amount: Money
    kind: ChargeKind
    account: Account | None = None
    """For an invoice that is yet to be issued. `amount` is then its total, which this account's balance may change."""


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
    """By day in UTC, and currency. Accounts on a test clock count from that clock's time; what is late counts today."""
    check_filtered(resources, Subscription, Invoice, Hold)
    with resources.db.read() as session:
        holds = set(session.exec(select(Hold.scope).where(col(Hold.ended_at).is_(None))))

    def charges(tx: Transaction, row: tuple[Subscription | Invoice, Account]) -> list[_Charge]:
        debtor, payer = row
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

    live = select(Subscription, Account).join(Account, col(Account.id) == Subscription.account)
    live = live.where(col(Subscription.ended_at).is_(None))
    invoices = select(Invoice, Account).join(Account, col(Account.id) == Invoice.payer)
    awaited = col(Invoice.pay_at).is_not(None) | col(Invoice.collection).in_(("terms", "past_due"))
    invoices = invoices.where(col(Invoice.status) == "open", awaited)
    found = chain(
        paged(resources, live, Subscription.serial, charges), paged(resources, invoices, Invoice.serial, charges)
    )
    days: dict[tuple[date, str], DayTotals] = {}
    for at, amount, kind in _after_balances(chain.from_iterable(found), resources.policy):
        day = days.setdefault((at.date(), amount.currency), DayTotals(at.date(), amount.currency))
        day.counts[kind], day.sums[kind] = day.counts.get(kind, 0) + 1, day.sum(kind) + amount
    return [days[key] for key in sorted(days)]


def _after_balances(charges: Iterable[_Charge], policy: Policy) -> Iterator[tuple[datetime, Money, ChargeKind]]:
    """What is left to charge. An account's balance counts once, for one of its subscriptions after another."""
    balances: dict[str, Money] = {}
    for at, amount, kind, account in charges:
        due = amount
        if account:
            balance = balances.get(account.id, Money(account.balance, account.currency))
            if share := balance_share(amount, balance, policy.minimum(amount.currency)):
                balances[account.id], due = balance - share, amount - share
        if due:
            yield at, due, kind


def _of_subscription(tx: Transaction, subscription: Subscription, end: datetime) -> Iterator[_Charge]:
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
                yield _Charge(max(step.at, tx.now) + timedelta(days=account.net_days), step.amount, "on_terms", account)
            else:
                yield _Charge(step.at, step.amount, "due", account)


def _of_service(tx: Transaction, invoice: Invoice) -> Iterator[_Charge]:
    if invoice.pay_at:
        at = runs_at(invoice.pay_at, tx.policy, tx.now)
        yield _Charge(at, invoice.amount_due, "overdue" if invoice.failed_at else "due")
