"""Where an invoice is totalled. Previews, forecasts and advance notices use the same function as issued invoices."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime
from fractions import Fraction
from typing import Self

from duebook.errors import Code, Refused
from duebook.money import Money
from rules.calendar import Period
from rules.discounts import Discount
from rules.documents import Line, PricedLines, Tax
from rules.limits import NO_LIMITS, Limits
from rules.tax import TaxTimeline

LARGEST_TOTAL = 10**15
"""In a currency's smallest unit. Sums of many such invoices still fit the database's integers."""


@dataclass(frozen=True)
class InvoiceFacts:
    """What an invoice depends on besides its lines. `billing/invoices/issuing.py` gathers it."""

    currency: str
    taxes: tuple[Tax, ...]
    limits: Limits
    minimum_charge: Money
    balance: Money
    inclusive: bool = False
    """Prices include the taxes."""
    later_taxes: TaxTimeline = ()

    def on(self, day_of_issue: datetime) -> Self:
        """For an invoice that lies ahead."""
        changed = [taxes for at, taxes in self.later_taxes if at <= day_of_issue]
        return replace(self, taxes=changed[-1]) if changed else self

    def without_tax(self) -> Self:
        return replace(self, taxes=(Tax(),), later_taxes=())


def total_invoice(
    lines: Iterable[Line], facts: InvoiceFacts, period: Period | None = None, discount: Discount | None = None
) -> PricedLines:
    # 1. The lines.
    lines = tuple(_rounded(line, facts.limits) for line in lines)
    subtotal = Money.total((line.amount for line in lines), facts.currency)
    if subtotal.minor > LARGEST_TOTAL:
        largest = Money(LARGEST_TOTAL, facts.currency)
        raise Refused(Code.INVALID, f"An invoice may come to at most {largest.with_code}.", about="total")

    # 2. The discount, as one more line.
    if discount and (off := discount.line(subtotal, facts.limits)):
        lines, subtotal = (*lines, off), subtotal + off.amount

    # 3. The taxes. Each is on the sum of the lines, or within it, and is rounded by itself.
    gross = 1 + Fraction(sum(tax.rate for tax in facts.taxes) if facts.inclusive else 0)
    taxes = tuple(tax.charged(facts.limits.rounded(subtotal, Fraction(tax.rate) / gross)) for tax in facts.taxes)
    start, end = (period.start, period.end) if period else (None, None)
    bill = PricedLines(
        currency=facts.currency, lines=lines, taxes=taxes, inclusive=facts.inclusive, period_start=start, period_end=end
    )

    # 4. The balance pays what it can, and also a rest that is too small to charge.
    paid = balance_share(bill.total, facts.balance, facts.minimum_charge, facts.limits)
    return bill.but(from_balance=paid, carried=paid - facts.balance if paid > facts.balance else None) if paid else bill


def balance_share(total: Money, balance: Money, minimum_charge: Money, limits: Limits = NO_LIMITS) -> Money:
    """What an invoice of this total takes from the balance. Below zero, it is what the invoice collects."""
    return balance + uncollectable(total - balance, minimum_charge, limits)


def uncollectable(due: Money, minimum_charge: Money, limits: Limits) -> Money:
    """The part of what is due that no gateway would charge, and which the balance therefore pays."""
    return due if due < minimum_charge else due - limits.rounded_down(due)


def _rounded(line: Line, limits: Limits) -> Line:
    """A price, or a proration from before a gateway was configured, may be finer than the gateways can charge."""
    if limits.fits(line.amount):
        return line
    working = (line.working or line.plain_working).removesuffix(", rounded")
    return line.but(amount=limits.rounded(line.amount), working=f"{working}, rounded")
