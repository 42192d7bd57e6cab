"""The finance reports by name: choosing their days, running one, and writing one as a spreadsheet."""

from collections.abc import Callable, Sequence
from datetime import date
from typing import BinaryIO, NamedTuple

from adapters.files.spreadsheet import Format, write_spreadsheet
from backoffice.exporting.table import with_caveats
from backoffice.finance.months import time_on
from backoffice.finance.movements import dunning, mrr
from backoffice.finance.receivables import receivables
from backoffice.finance.report import Report, Scope
from backoffice.finance.revenue import revenue
from billing.resources import Resources
from duebook.errors import Code, Refused
from duebook.fields import FIRST_YEAR, LAST_YEAR
from models.columns import UnreadableValue

MOST_MONTHS = 600
"""The longest range of a report."""


class ReportKind(NamedTuple):
    title: str
    summary: str
    run: Callable[[Resources, Scope], Report]
    by: tuple[str, ...] = ()
    """What its rows can be divided by."""


REPORTS = {
    "mrr": ReportKind("MRR", "Monthly recurring revenue, and what moved it.", mrr, ("account",)),
    "revenue": ReportKind("Revenue", "What was invoiced, earned and deferred, without tax.", revenue, ("product",)),
    "receivables": ReportKind("Receivables", "What is open on the last day, by age.", receivables, ("account",)),
    "dunning": ReportKind("Dunning", "What became of the payments that failed.", dunning, ("account",)),
}


def scope_of(
    resources: Resources, first_day: date | None, last_day: date | None, clock: str | None = None, by: str | None = None
) -> Scope:
    """Without a last day it ends today on that clock, and without a first day it covers twelve calendar months."""
    if last_day is None:
        with resources.read() as session:
            last_day = max(time_on(session, clock).date(), first_day or date.min)
    year, month = divmod(max(_month_number(last_day) - 11, FIRST_YEAR * 12), 12)
    return Scope(first_day or date(year, month + 1, 1), last_day, clock, by)


def run_report(resources: Resources, name: str, scope: Scope) -> Report:
    """An unknown name or clock is refused as `not_found`, and any other fault of the scope as `invalid`."""
    check_scope(name, scope)
    return REPORTS[name].run(resources, scope)


def check_scope(name: str, scope: Scope) -> None:
    if (kind := REPORTS.get(name)) is None:
        raise Refused(Code.NOT_FOUND, f"There is no such report; there are {', '.join(REPORTS)}.")
    if scope.by not in (None, *kind.by):
        ways = f"can be divided only by {' or '.join(kind.by)}" if kind.by else "cannot be divided"
        raise Refused(Code.INVALID, f"by: the {name} report {ways}.")
    if not all(FIRST_YEAR <= day.year <= LAST_YEAR for day in (scope.first_day, scope.last_day)):
        raise Refused(Code.INVALID, f"Expected days in the years {FIRST_YEAR} to {LAST_YEAR}.")
    if scope.last_day < scope.first_day:
        raise Refused(Code.INVALID, f"The last day, {scope.last_day}, is before the first, {scope.first_day}.")
    if _month_number(scope.last_day) - _month_number(scope.first_day) >= MOST_MONTHS:
        raise Refused(Code.INVALID, f"A report covers at most {MOST_MONTHS} months.")


def write_report(report: Report, file: BinaryIO, kind: Format, unreadable: Sequence[UnreadableValue] = ()) -> int:
    """Returns the number of rows."""
    cells = ([row[column] for column in report.columns] for row in report.rows)
    rows = with_caveats(cells, unreadable, len(report.columns))
    return write_spreadsheet(file, kind, report.columns, rows, title=REPORTS[report.name].title)


def _month_number(day: date) -> int:
    return day.year * 12 + day.month - 1
