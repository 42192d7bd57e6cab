"""The whole journal, in order of time, and its rows in a spreadsheet."""

from collections.abc import Iterable, Iterator
from heapq import merge
from operator import attrgetter

from sqlmodel import select

from backoffice.exporting.table import Rows, Span
from backoffice.finance.journal.entries import JournalEntry
from backoffice.finance.journal.invoicing import invoicing
from backoffice.finance.journal.money import MoneyEntries
from backoffice.finance.months import month_edges, time_on
from backoffice.finance.report import Scope
from backoffice.finance.sales import sales
from billing.transaction import Transaction
from duebook.money import Money
from models.accounts import Account
from models.balances import BalanceEntry
from models.invoices import Reversal
from models.payments import Attempt, Round
from models.unreadable import report_unmatchable
from rules.calendar import DAY

HEADER = (
    *("date", "entry", "type", "account", "debit", "credit", "currency"),
    *("product", "customer", "document", "reference"),
)


def journal(tx: Transaction, span: Span) -> Iterator[JournalEntry]:
    """Each account is taken up to the present on its own clock. The span is of whole days."""
    report_unmatchable(tx.session, Attempt, Round, Reversal, BalanceEntry)
    names, streams = tx.policy.journal, []
    days = Scope(span.start.date(), (span.end - DAY).date())
    for each in [span.only.clock] if span.only else sorted(tx.session.exec(select(Account.clock).distinct()), key=str):
        edges = month_edges(days, time_on(tx.session, each))
        streams.append(invoicing(sales(tx.session, each, edges[-1]), edges, names))
    money = MoneyEntries(tx.session, span, names)
    streams += [money.payments(), money.refunds(), money.failed_refunds(), money.reversals(), money.balance_changes()]
    return _without_zeros(merge(*streams, key=attrgetter("at")))


def _without_zeros(entries: Iterable[JournalEntry]) -> Iterator[JournalEntry]:
    for entry in entries:
        if postings := [posting for posting in entry.postings if posting.minor]:
            yield entry._replace(postings=postings)


def rows(entries: Iterable[JournalEntry]) -> Rows:
    """One for each posting. Those of an entry share its number, which counts from 1 in each file."""
    for number, entry in enumerate(entries, 1):
        day, about = entry.at.date(), (entry.customer, entry.document, entry.reference)
        for account, minor, product in sorted(entry.postings, key=lambda posting: posting.minor < 0):
            amount = Money(abs(minor), entry.currency)
            sides = (amount, None) if minor > 0 else (None, amount)
            yield day, number, entry.kind, account, *sides, entry.currency, product, *about
