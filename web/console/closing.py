"""Closing a month: its balance, and the files that an accountant needs of it."""

from collections.abc import Callable
from datetime import datetime
from typing import BinaryIO, Literal, NamedTuple

from fastapi import APIRouter, HTTPException
from starlette.responses import Response

from adapters.files.dates import read_month
from adapters.files.spreadsheet import write_spreadsheet
from backoffice.exporting import balance, balance_entries, invoices, tax, transactions
from backoffice.exporting.table import OnClock, Rows, Span, consistent_read, with_caveats
from backoffice.finance.journal import export as journal
from backoffice.finance.journal.beancount import check_names, write_beancount
from backoffice.finance.registry import REPORTS
from billing.transaction import Transaction
from duebook.errors import BadInput
from duebook.fields import FIRST_YEAR, LAST_YEAR
from models.unreadable import collecting_unreadable
from rules.calendar import DAY, month_of
from web.console.books import Books, ChosenBooks
from web.console.report_charts import month_start
from web.downloads import download, spreadsheet_download

router = APIRouter()


class _Export(NamedTuple):
    title: str
    summary: str
    header: tuple[str, ...]
    rows: Callable[[Transaction, Span], Rows]


_EXPORTS = {
    "journal": _Export(
        "Journal",
        "Balanced entries for your general ledger",
        journal.HEADER,
        lambda tx, span: journal.rows(journal.journal(tx, span)),
    ),
    "balance": _Export(
        "Closing balance",
        "The table on this page",
        balance.HEADER,
        lambda tx, span: (list(vars(each).values()) for each in balance.balances(tx, span)),
    ),
    "tax": _Export("Tax", "By place and rate, for a return", tax.HEADER, tax.tax),
    "transactions": _Export(
        "Transactions", "Every payment, refund and reversal", transactions.HEADER, transactions.transactions
    ),
    "invoices": _Export("Invoices", "With credit notes, as they stood", invoices.HEADER, invoices.invoices),
    "balance-entries": _Export(
        "Customers' balances", "Every change to one", balance_entries.HEADER, balance_entries.balance_entries
    ),
}


@router.get("/close")
def close(books: ChosenBooks) -> Response:
    page = {"books": books, "reports": REPORTS}
    try:
        span = _month(books)
    except BadInput as error:
        return books.staff.render("close", 422, problem=str(error), month=books.staff.values["month"], **page)

    def work() -> list[balance.ClosingBalance]:
        with consistent_read(books.staff.resources) as tx:
            return balance.balances(tx, span)

    return books.staff.render(
        "close",
        problem=None,
        month=f"{span.start:%Y-%m}",
        span=span,
        days={"from": span.start.date(), "to": (span.end - DAY).date()},
        found=books.read(work, "balance", span, span.end <= books.now),
        labels=balance.LABELS,
        exports=_EXPORTS,
        **page,
    )


@router.get("/close/{name}")
def export_month(name: str, books: ChosenBooks, format: Literal["csv", "xlsx", "beancount"] = "csv") -> Response:
    if name not in _EXPORTS or (format == "beancount" and name != "journal"):
        raise HTTPException(404)
    span, export = _month(books), _EXPORTS[name]

    def write(file: BinaryIO) -> None:
        with consistent_read(books.staff.resources) as tx, collecting_unreadable() as unreadable:
            if format == "beancount":
                check_names(tx.policy.journal)
                write_beancount(file, journal.journal(tx, span), unreadable)
            else:
                rows = with_caveats(export.rows(tx, span), unreadable, len(export.header))
                write_spreadsheet(file, format, export.header, rows, title=name.capitalize())

    stem = "-".join(filter(None, (name, books.clock, f"{span.start:%Y-%m}")))
    if format == "beancount":
        return download(f"{stem}.beancount", "text/plain; charset=utf-8", write)
    return spreadsheet_download(stem, format, write)


def _month(books: Books) -> Span:
    """Without `?month=` it is the last that has ended."""
    start: datetime = month_of(month_of(books.now).start - DAY).start
    if asked := books.staff.values.get("month"):
        try:
            start = month_start(read_month(asked))
        except ValueError:
            raise BadInput("Month: expected a year and month, such as 2027-03.") from None
    if not FIRST_YEAR <= start.year <= LAST_YEAR:
        raise BadInput(f"Month: expected one in the years {FIRST_YEAR} to {LAST_YEAR}.")
    return Span(start, month_of(start).end, OnClock(books.clock))
