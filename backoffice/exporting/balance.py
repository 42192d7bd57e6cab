"""The closing balance. What is owed is counted from the debts that stand open, and never from what moved."""

from collections import Counter
from dataclasses import dataclass, fields
from datetime import datetime
from functools import partial
from typing import Any

from sqlalchemy import BigInteger, cast
from sqlmodel import col, func, select

from backoffice.exporting.receivables import OWED_SINCE, not_before, open_parts, with_first_dates, with_reversed_payment
from backoffice.exporting.table import Span, stray_charges
from billing.transaction import Transaction
from duebook.money import DECIMALS, Money
from models.balances import BalanceEntry
from models.fees import Collection
from models.invoices import Allocation, CreditNote, Invoice, Reversal
from models.payments import OFFLINE, Attempt, Round
from models.restores import RecoveredTransfer
from models.unreadable import report_unmatchable

_PAID = col(Attempt.state) == "paid"
_CHARGES, _REFUNDS = (_PAID & (col(Attempt.kind) == kind) for kind in ("charge", "refund"))
_OWED = {"open_invoices": 1, "unpaid_fees": 1, "unapplied": -1, "balances": -1}


@dataclass(frozen=True)
class ClosingBalance:
    """One currency's row of `duebook export balance`."""

    currency: str
    owed_at_start: Money
    invoiced: Money
    voided: Money
    credited: Money
    paid: Money
    refunded: Money
    owed_at_end: Money
    difference: Money
    """Zero, unless the books are wrong."""
    fees: Money
    """The part of `invoiced` that is transaction fees."""
    open_invoices: Money
    """This and the next, less `unapplied` and `balances`, make `owed_at_end`."""
    unpaid_fees: Money
    unapplied: Money
    """Money that the seller holds and that paid nothing, or that it credited and has failed to return."""
    reversed: Money
    """Taken back at a gateway. It is never charged again by itself, so it is not owed."""
    net_offline: Money
    net_at_gateways: Money
    """Paid, less refunded and reversed, but for what was offline."""
    balances: Money
    """What accounts hold to their credit, less the small sums that their next invoices will collect."""
    balances_imported: Money
    """Credit that came with an import, and so from no invoice or payment."""
    balances_adjusted: Money
    """What `adjust_balance` added, less what it took."""


HEADER = tuple(field.name for field in fields(ClosingBalance))
LABELS = {
    **{"owed_at_start": "Owed at the start", "invoiced": "+ invoiced", "voided": "- voided", "credited": "- credited"},
    **{"paid": "- paid", "refunded": "+ refunded", "balances_imported": "- balances imported"},
    "balances_adjusted": "- balances adjusted",
    **{"owed_at_end": "Owed at the end", "difference": "Difference"},
    **{"fees": "Fees, in invoiced", "open_invoices": "Open invoices", "unpaid_fees": "Unpaid fees"},
    **{"unapplied": "Unapplied money", "balances": "Accounts' balances"},
    **{"reversed": "Reversed", "net_offline": "Net received offline"},
    "net_at_gateways": "Net received at gateways",
}
"""In the order in which a person reads them. Up to `difference` they are the equation, and then its details."""


def balances(tx: Transaction, span: Span) -> list[ClosingBalance]:
    report_unmatchable(tx.session, Invoice, Allocation, CreditNote, Reversal, Attempt, Round, Collection, BalanceEntry)
    before, after, moved = _owed(tx, span, span.start), _owed(tx, span, span.end), _moved(tx, span)
    found = []
    for currency in sorted({currency for sums in (before, after, moved) for _, currency in +sums + -sums}):
        start, end = (sum(sign * sums[name, currency] for name, sign in _OWED.items()) for sums in (before, after))
        row = {name: after[name, currency] + moved[name, currency] for name in HEADER[1:]}
        row |= {"owed_at_start": start, "owed_at_end": end, "invoiced": row["invoiced"] + row["fees"]}
        expected = start + row["invoiced"] - row["voided"] - row["credited"] - row["paid"] + row["refunded"]
        row["difference"] = end - (expected - row["balances_imported"] - row["balances_adjusted"])
        row["net_at_gateways"] = row["paid"] - row["refunded"] - row["reversed"] - row["net_offline"]
        found.append(ClosingBalance(currency, **{name: Money(minor, currency) for name, minor in row.items()}))
    return found


def _sum(span: Span, table: Any, column: Any, *conditions: Any) -> Any:
    """Rows whose sum or currency cannot be read are left out."""
    by_currency = _in_known_currencies(table.currency, column).select_from(table)
    account = func.coalesce(table.account, "") if table is RecoveredTransfer else table.account
    return by_currency.where(column == cast(column, BigInteger), span.covers(account), *conditions)


def _in_known_currencies(currency: Any, minor: Any) -> Any:
    return select(currency, func.sum(minor)).where(currency.in_(DECIMALS)).group_by(currency)


def _totals(tx: Transaction, *parts: tuple[str, int, Any]) -> Counter[tuple[str, str]]:
    """By name and currency, from each part's name, sign and query."""
    totals = Counter[tuple[str, str]]()
    for name, sign, query in parts:
        for currency, minor in tx.session.exec(query):
            totals[name, currency] += sign * int(minor)
    return totals


def _moved(tx: Transaction, span: Span) -> Counter[tuple[str, str]]:
    sum_of = partial(_sum, span)
    paid, refunded = (
        sum_of(Attempt, Attempt.minor, kind, span.contains(Attempt.decided_at)) for kind in (_CHARGES, _REFUNDS)
    )
    reversals = sum_of(Reversal, Reversal.amount, span.contains(Reversal.at))
    of_charges = with_reversed_payment(reversals)
    offline = Attempt.gateway == OFFLINE
    entries = sum_of(BalanceEntry, BalanceEntry.minor, span.contains(BalanceEntry.at))
    voided = col(Invoice.status) == "void", span.contains(Invoice.closed_at)
    return _totals(
        tx,
        ("invoiced", 1, sum_of(Invoice, Invoice.total, span.contains(Invoice.issued_at))),
        ("fees", 1, sum_of(Collection, Collection.fee, span.contains(Collection.at))),
        ("voided", 1, sum_of(Invoice, Invoice.total - Invoice.credited, *voided)),
        ("credited", 1, sum_of(CreditNote, CreditNote.total, span.contains(CreditNote.issued_at))),
        ("balances_imported", 1, entries.where(col(BalanceEntry.cause) == "import")),
        ("balances_adjusted", 1, entries.where(col(BalanceEntry.cause) == "adjustment")),
        ("paid", 1, paid),
        ("refunded", 1, refunded),
        ("reversed", 1, reversals),
        ("net_offline", 1, paid.where(offline)),
        ("net_offline", -1, refunded.where(offline)),
        ("net_offline", -1, of_charges.where(offline)),
    )


def _owed(tx: Transaction, span: Span, at: datetime) -> Counter[tuple[str, str]]:
    """Just before that instant. After a restore, money can be older than the invoice or credit note that it is for."""
    owed, sum_of = open_parts(at).c, partial(_sum, span)
    allocated = sum_of(Allocation, Allocation.minor).join(Invoice, Invoice.serial == Allocation.invoice)
    allocated = with_first_dates(allocated.join(Attempt, Attempt.id == Allocation.attempt))
    fees = sum_of(Collection, Collection.fee).outerjoin(Attempt, Attempt.id == Collection.paid_by)
    decided, money = col(Attempt.decided_at), sum_of(Attempt, Attempt.minor)
    refunds = money.outerjoin(CreditNote, CreditNote.attempt == Attempt.id).where(_REFUNDS, decided < at)
    # The attempt's sum, since the rest of a credit note went to the balance.
    notes = money.join(CreditNote, CreditNote.attempt == Attempt.id)
    return _totals(
        tx,
        ("open_invoices", 1, _in_known_currencies(owed.currency, owed.minor).where(span.covers(owed.account))),
        ("balances", 1, sum_of(BalanceEntry, BalanceEntry.minor, BalanceEntry.at < at)),
        ("unpaid_fees", 1, fees.where(Collection.at < at, not_before(decided, at))),
        ("unapplied", 1, money.where(_CHARGES, decided < at, col(Attempt.id).in_(stray_charges()))),
        ("unapplied", 1, allocated.where(at <= OWED_SINCE, decided < at)),
        ("unapplied", 1, fees.where(Collection.at >= at, decided < at)),
        ("unapplied", 1, sum_of(RecoveredTransfer, RecoveredTransfer.spare, RecoveredTransfer.at < at)),
        ("unapplied", 1, notes.where(CreditNote.issued_at < at, ~_PAID)),
        ("unapplied", -1, refunds.where(not_before(CreditNote.issued_at, at))),
    )
