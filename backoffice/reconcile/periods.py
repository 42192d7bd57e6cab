"""Rebuilding the renewal or closing invoice that a forgotten charge paid, and those before it that had nothing due."""

from dataclasses import dataclass, replace
from datetime import datetime
from heapq import heappop, heappush

from sqlmodel import select

from adapters.gateways.base import is_named
from backoffice.reconcile.advice import Advice, send_again
from backoffice.reconcile.numbers import sequence_of
from billing.invoices.issuing import invoice_facts
from billing.payments.settlement import on_round_paid, settle_rounds
from billing.subscriptions.ending import close_period
from billing.subscriptions.renewals import renew
from billing.subscriptions.status import oldest_unpaid
from billing.transaction import Transaction
from duebook.money import Money
from models.accounts import Account
from models.balances import BalanceEntry
from models.invoices import Invoice, invoice_for, invoice_numbered
from models.payments import Round
from models.restores import RecoveredTransfer
from models.subscriptions import Subscription, live_subscriptions, pending_lines
from rules.billing_schedule import BillingSchedule
from rules.debts import Debt
from rules.documents import Line
from rules.invoice_total import InvoiceFacts
from rules.renewal import closing, renewal


@dataclass(frozen=True)
class _PeriodEnd:
    """A subscription as it would stand on one of its billing dates."""

    subscription: Subscription
    schedule: BillingSchedule
    pending: tuple[Line, ...]

    @property
    def at(self) -> datetime:
        return self.schedule.period.end

    @property
    def debt(self) -> str:
        return str((Debt.renewal if self.schedule.will_renew else Debt.closing)(self.subscription.id, self.at))


def end_period(tx: Transaction, account: Account, found: RecoveredTransfer) -> Advice | None:
    """Renew or close the subscription that the debt names, as it was then, and under the number that it had.

    The sums are worked out first, so that nothing is issued unless it leads to the sum that was charged.
    """
    idle = [
        _PeriodEnd(each, each.schedule, pending_lines(tx.session, each))
        for each in live_subscriptions(tx.session, account.id)
        if each.status.in_good_standing and not (oldest_unpaid(tx, each) or each.purchase)
    ]
    facts = invoice_facts(tx, account)
    # Subscriptions that renew at one instant do so in any order, and a small sum is collected by whichever is later.
    ways = [way for last in (False, True) if (way := _way_to(found, idle, facts, last=last))]
    if not ways:
        return send_again("What it paid for is not in the books, or does not follow from them.")
    if not (ends := next((ends for ends, due in ways if due == found.amount), None)):
        lost = "a change of plan, seats, price, discount or tax is lost"
        return send_again(f"The books would bill {ways[0][1].with_code}, so {lost}.")
    for end in ends[:-1]:
        invoice = _issue(tx, end)
        on_round_paid(tx, tx.row(Round, invoice.round), None)  # Under the hold, even a round for nothing would wait.
        _backdate(tx, invoice, end.at, paid_at=end.at)
    invoice, number = _issue(tx, ends[-1]), found.invoices[0]
    if invoice_numbered(tx.session, number):
        return Advice(f"Its invoice had the number {number}, which was given out again after the restore.")
    invoice.number, invoice.sequence = number, sequence_of(number, tx.policy.numbering.invoices)
    _backdate(tx, invoice, ends[-1].at, paid_at=found.at)
    return None


def _way_to(
    found: RecoveredTransfer, idle: list[_PeriodEnd], facts: InvoiceFacts, *, last: bool
) -> tuple[list[_PeriodEnd], Money] | None:
    """The account's periods that ended unseen by any gateway, then the one that was paid, and what is due for that.

    With `last`, the paid one comes after any others of its instant.
    """

    def in_order(end: _PeriodEnd) -> tuple[datetime, bool, str, _PeriodEnd]:
        return end.at, is_named(found.debt, end.debt) == last, end.debt, end

    ahead = sorted(map(in_order, idle))
    passed: list[_PeriodEnd] = []
    while ahead:
        *_, end = heappop(ahead)
        paid = is_named(found.debt, end.debt)
        if not end.schedule.will_renew:
            if paid and (owed := closing(end.schedule, end.pending, facts)):
                return [*passed, end], owed.due
            continue
        bill, pending = renewal(end.schedule, end.pending, facts)
        if paid:
            return [*passed, end], bill.due
        if not bill.due and end.at <= found.at:
            passed.append(end)
            facts = replace(facts, balance=facts.balance - bill.total)
            heappush(ahead, in_order(replace(end, schedule=end.schedule.renewed(), pending=pending)))
    return None


def _issue(tx: Transaction, end: _PeriodEnd) -> Invoice:
    (renew if end.schedule.will_renew else close_period)(tx, end.subscription)
    invoice = invoice_for(tx.session, end.debt)
    assert invoice
    return invoice


def _backdate(tx: Transaction, invoice: Invoice, at: datetime, *, paid_at: datetime) -> None:
    """Its entry in the balance moves with it, so that each month still closes."""
    invoice.issued_at = invoice.due_at = at
    entries = select(BalanceEntry).where(
        BalanceEntry.account == invoice.account, BalanceEntry.invoice == invoice.serial
    )
    for entry in tx.session.exec(entries):
        entry.at = at
    settle_rounds(tx)
    invoice.closed_at = paid_at
