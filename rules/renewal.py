"""Which lines go on a subscription's next invoice: a renewal, a month's usage, or a closing invoice."""

from datetime import datetime
from decimal import Decimal
from typing import NamedTuple, Self

from rules.billing_schedule import BillingSchedule
from rules.documents import CARRIED_DEBT, Line, PricedLines
from rules.invoice_total import InvoiceFacts, total_invoice
from rules.period_lines import period_lines
from rules.usage import MonthUsage


class Uninvoiced(NamedTuple):
    """What waits for a subscription's next invoices."""

    pending: tuple[Line, ...] = ()
    usage: tuple[MonthUsage, ...] = ()

    @property
    def lines(self) -> tuple[Line, ...]:
        return (*self.pending, *(line for each in self.usage for line in each.lines))

    @property
    def usage_costs(self) -> bool:
        return any(each.minor for each in self.usage)

    def through(self, end: datetime) -> Self:
        """Without the months that end later."""
        return self._replace(usage=tuple(each for each in self.usage if each.month.end <= end))

    def after(self, end: datetime) -> Self:
        """Once the months up to then are closed. If they bring an invoice, that has the pending lines too."""
        later = tuple(each for each in self.usage if each.month.end > end)
        return type(self)(() if self.through(end).usage_costs else self.pending, later)


class Renewal(NamedTuple):
    """The invoice for the next period."""

    bill: PricedLines
    still_pending: tuple[Line, ...] = ()
    """The lines that move to the invoice after this one."""


def period_invoice(schedule: BillingSchedule, pending: tuple[Line, ...], facts: InvoiceFacts) -> PricedLines:
    """For the period that the schedule has just entered: a first purchase, a resumption or a renewal."""
    lines = period_lines(schedule, facts.limits) + pending
    return total_invoice(lines, facts, schedule.period, schedule.period_discount)


def renewal(schedule: BillingSchedule, pending: tuple[Line, ...], facts: InvoiceFacts) -> Renewal:
    """The next period's plan and seats, and the pending lines."""
    after = schedule.renewed()
    whole = period_invoice(after, pending, facts)
    if whole.total and whole.total < facts.minimum_charge and _only_plain_seats(after, whole):
        return _deferred(whole, period_invoice(after, (), facts), pending, facts) or Renewal(whole)
    return Renewal(whole)


def _only_plain_seats(schedule: BillingSchedule, bill: PricedLines) -> bool:
    """Such a subscription defers a small sum as lines. Any other leaves it to the account's balance."""
    phase = schedule.current
    plain = all(isinstance(each.price(phase.cycle).as_listed(), Decimal) for each, _ in phase.billed)
    return plain and all(line.kind in ("seats", "proration", CARRIED_DEBT) for line in bill.lines)


def _deferred(whole: PricedLines, seats: PricedLines, pending: tuple[Line, ...], facts: InvoiceFacts) -> Renewal | None:
    if not seats.total:
        # With free seats, a proration under the minimum charge moves to the next invoice.
        return Renewal(seats, pending)
    if facts.limits.too_small(whole.total):
        # A subscription keeps its prices, which may be under the minimum of a gateway that was configured later.
        owed, product = whole.subtotal, whole.lines[0].product
        moved = Line.carried_debt("Under the minimum charge, so moved to the next invoice", owed.times(-1), product)
        waiting = Line.carried_debt("Moved from the last invoice", owed, product)
        dates = {"period_start": whole.period_start, "period_end": whole.period_end}
        return Renewal(total_invoice((*whole.lines, moved), facts).but(**dates), (waiting,))
    return None


def closing(schedule: BillingSchedule, pending: tuple[Line, ...], facts: InvoiceFacts) -> PricedLines | None:
    """What is still owed when a period ends without a renewal. Under the minimum charge it is dropped."""
    owed = total_invoice(pending, facts, discount=schedule.discount_between)
    return owed if owed.total >= facts.minimum_charge else None


def usage_invoice(schedule: BillingSchedule, owed: Uninvoiced, facts: InvoiceFacts) -> PricedLines | None:
    """At a month's end that is not a billing date. There is none unless usage costs something."""
    return total_invoice(owed.lines, facts, discount=schedule.discount_between) if owed.usage_costs else None
