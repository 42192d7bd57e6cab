"""Rebuilding the renewal, usage or closing invoice that a forgotten charge paid, and earlier ones with nothing due."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from heapq import heappop, heappush
from typing import Self

from sqlmodel import select

from adapters.gateways.base import is_named
from backoffice.reconcile.advice import EARLIER_ON_TERMS, Advice, ended_at_once, other_sum, send_again
from backoffice.reconcile.numbers import sequence_of
from billing.invoices.issuing import invoice_facts
from billing.payments.recovered_transfers import recovered_for
from billing.payments.settlement import on_round_paid, settle_rounds
from billing.subscriptions.ending import close_period
from billing.subscriptions.renewals import bill_usage, renew
from billing.subscriptions.status import oldest_unpaid
from billing.transaction import InvariantViolation, Transaction
from duebook.money import Money
from models.accounts import Account
from models.balances import BalanceEntry
from models.invoices import Invoice, invoice_for, invoice_numbered
from models.payments import Round
from models.restores import RecoveredTransfer
from models.subscriptions import Subscription, live_subscriptions, pending_lines
from models.usage import invoiced_since, lock_usage, tallies_since
from rules.billing_schedule import BillingSchedule
from rules.debts import Debt
from rules.documents import Line, PricedLines
from rules.invoice_total import InvoiceFacts
from rules.lifecycle import LifecycleFacts
from rules.metering import Metering
from rules.renewal import Uninvoiced, closing, renewal, usage_invoice
from rules.usage import Invoiced, Tally, uninvoiced_usage


@dataclass(frozen=True)
class _Ending:
    """A subscription as it would stand on one of its billing dates, or at the end of a month of usage."""

    subscription: Subscription
    schedule: BillingSchedule
    pending: tuple[Line, ...]
    metering: Metering | None
    tallies: list[Tally]
    invoiced: dict[tuple[datetime, str], Invoiced]
    put_off: bool = False
    """The month closes with no invoice, and whatever it costs is late."""

    @classmethod
    def of(cls, tx: Transaction, subscription: Subscription) -> Self:
        schedule, metering, pending = (
            subscription.schedule,
            subscription.metering,
            pending_lines(tx.session, subscription),
        )
        if not (metering and (metering.priced_since or schedule.renewed().current.usage)):
            return cls(subscription, schedule, pending, None, [], {})
        lock_usage(tx.session, subscription)
        own = tx.session, subscription.serial, metering.since
        return cls(subscription, schedule, pending, metering, tallies_since(*own, values=True), invoiced_since(*own))

    @property
    def month_end(self) -> datetime | None:
        return LifecycleFacts(self.subscription.status, self.schedule, metering=self.metering).month_end

    @property
    def at(self) -> datetime:
        return self.month_end or self.schedule.period.end

    @property
    def debt(self) -> str:
        name = Debt.usage if self.month_end else Debt.renewal if self.schedule.will_renew else Debt.closing
        return str(name(self.subscription.id, self.at))

    def billed(self, facts: InvoiceFacts) -> tuple[PricedLines | None, Self | None]:
        """Its invoice, and the ending that follows once that is issued."""
        owed, metering = Uninvoiced(self.pending), self.metering
        if metering:
            known = (each for each in self.tallies if each.starts_at >= metering.since)
            usage = uninvoiced_usage(metering, known, self.invoiced, facts.currency, facts.limits)
            owed, metering = Uninvoiced(self.pending, tuple(usage)), metering.closed_to(self.at)
        after = replace(self, metering=metering, tallies=[each for each in self.tallies if each.starts_at >= self.at])
        if self.month_end:
            return usage_invoice(self.schedule, owed.through(self.at), facts), replace(after, pending=())
        if not self.schedule.will_renew:
            return closing(self.schedule, owed.lines, facts), None
        (bill, pending), schedule = renewal(self.schedule, owed.through(self.at).lines, facts), self.schedule.renewed()
        metering = metering and metering.following(schedule, self.at)
        return bill, replace(after, schedule=schedule, pending=pending, metering=metering)


def end_period(tx: Transaction, account: Account, found: RecoveredTransfer) -> Advice | None:
    """Renew, bill or close the subscription that the debt names, as it was then, and under the number that it had.

    The sums are worked out first, so that nothing is issued unless it leads to the sum that was charged.
    """
    live = live_subscriptions(tx.session, account.id)
    idle = [
        _Ending.of(tx, each)
        for each in live
        if each.status.in_good_standing and not (oldest_unpaid(tx, each) or each.purchase)
    ]
    facts = invoice_facts(tx, account, min((each.at for each in idle), default=None))
    # Subscriptions that renew at one instant do so in any order, and a small sum is collected by whichever is later.
    ways = [way for last in (False, True) if (way := _way_to(tx, found, idle, facts, last=last))]
    if not ways:
        metered = any(each.metering and each.metering.priced_since for each in live)
        problem = "What it paid for is not in the books, or does not follow from them."
        return ended_at_once(found) or (EARLIER_ON_TERMS if account.net_days else send_again(problem, usage=metered))
    if not (ends := next((ends for ends, due in ways if due == found.amount), None)):
        ends, due = ways[0]
        return other_sum(found, due, usage=ends[-1].metering is not None, on_terms=bool(account.net_days))
    for end in ends[:-1]:
        _pass(tx, end)
    invoice, number = _issue(tx, ends[-1], due=found.amount), found.invoices[0]
    if invoice_numbered(tx.session, number):
        return Advice(f"Its invoice had the number {number}, which was given out again after the restore.")
    invoice.number, invoice.sequence = number, sequence_of(number, tx.policy.numbering.invoices)
    _backdate(tx, invoice, ends[-1].at, paid_at=found.at)
    return None


def _way_to(
    tx: Transaction, found: RecoveredTransfer, idle: list[_Ending], facts: InvoiceFacts, *, last: bool
) -> tuple[list[_Ending], Money] | None:
    """The account's endings that no gateway saw, then the one that was paid, and what is due for that.

    With `last`, the paid one comes after any others of its instant.
    """

    def in_order(end: _Ending) -> tuple[datetime, bool, str, _Ending]:
        return end.at, is_named(found.debt, end.debt) == last, end.debt, end

    ahead = sorted(map(in_order, idle))
    passed: list[_Ending] = []
    while ahead:
        *_, end = heappop(ahead)
        bill, after = end.billed(facts.on(end.at))
        if is_named(found.debt, end.debt):
            rebuilt = {each.subscription.serial for each in (*passed, end) if not each.put_off}
            needed = [each for each in passed if each.subscription.serial in rebuilt]
            return [*needed, end], bill.due if bill else Money(0, facts.currency)
        # One that another charge paid only seems to have nothing due, until its usage is sent again.
        if after is None or end.at > found.at or recovered_for(tx, end.debt):
            continue
        if bill and not bill.due:
            passed.append(end)
            facts = replace(facts, balance=facts.balance - bill.total)
        elif end.month_end:
            # Nothing was charged for this month, so any events that cost something had come after it was closed.
            passed.append(replace(end, put_off=True))
            after = replace(end, metering=after.metering)
        else:
            continue
        heappush(ahead, in_order(after))
    return None


def _pass(tx: Transaction, end: _Ending) -> None:
    if not end.put_off:
        invoice = _issue(tx, end, due=Money(0, end.schedule.currency))
        on_round_paid(tx, tx.row(Round, invoice.round), None)  # Under the hold, even a round for nothing would wait.
        _backdate(tx, invoice, end.at, paid_at=end.at)
    elif metering := end.subscription.metering:
        end.subscription.metering = metering.closed_to(end.at)


def _issue(tx: Transaction, end: _Ending, *, due: Money) -> Invoice:
    if end.month_end:
        bill_usage(tx, end.subscription, taxed_at=end.at)
    else:
        (renew if end.schedule.will_renew else close_period)(tx, end.subscription, taxed_at=end.at)
    invoice = invoice_for(tx.session, end.debt)
    if invoice is None or invoice.content.bill.due != due:
        raise InvariantViolation(f"The invoice for {end.debt} does not come to the {due.with_code} that was expected.")
    return invoice


def _backdate(tx: Transaction, invoice: Invoice, at: datetime, *, paid_at: datetime) -> None:
    """Its entry in the balance moves with it, so that each month still closes."""
    invoice.issued_at, invoice.due_at = at, at + timedelta(days=invoice.content.net_days or 0)
    if invoice.content.net_days:
        invoice.content = invoice.content.but(due_at=invoice.due_at)
    entries = select(BalanceEntry).where(
        BalanceEntry.account == invoice.account, BalanceEntry.invoice == invoice.serial
    )
    for entry in tx.session.exec(entries):
        entry.at = at
    settle_rounds(tx)
    invoice.closed_at = paid_at
