"""The finance reports, each as a chart, a table and a file."""

from datetime import date
from decimal import Decimal
from functools import partial

from fastapi import APIRouter, HTTPException
from starlette.responses import Response

from adapters import formats
from adapters.files.spreadsheet import Format
from backoffice.finance.registry import REPORTS, check_scope, run_report, scope_of, write_report
from backoffice.finance.report import Cell, Report, Scope
from duebook.errors import Code, Refused
from duebook.money import Money
from models.unreadable import collecting_unreadable
from web.console.books import Books, ChosenBooks
from web.console.report_charts import charts_of, label_of, month_start, rows_in, sum_in
from web.downloads import spreadsheet_download

router = APIRouter()
PAGE = 100


@router.get("/reports")
def first_report(books: ChosenBooks) -> Response:
    return report("mrr", books)


@router.get("/reports/{name}")
def report(name: str, books: ChosenBooks) -> Response:
    if name not in REPORTS:
        raise HTTPException(404)
    staff, page = books.staff, {"books": books, "name": name, "reports": REPORTS}
    try:
        scope = _scope(books, name)
    except Refused as refusal:
        days = {field: staff.values.get(field, "") for field in ("from", "to")}
        return staff.render("report", 422, problem=refusal.message, days=days, **page)

    def work() -> tuple[Report, Report]:
        whole = run_report(staff.resources, name, Scope(scope.first_day, scope.last_day, scope.clock))
        return whole, run_report(staff.resources, name, scope) if scope.by else whole

    found = books.read(work, name, scope)
    page |= {"problem": None, "days": {"from": scope.first_day, "to": scope.last_day}, "found": found}
    if found.value:
        page |= _shown(books, *found.value)
    return staff.render("report", **page)


def _shown(books: Books, whole: Report, divided: Report) -> dict[str, object]:
    # Fees may be in a currency that no account has.
    currencies = list(dict.fromkeys([*books.accounts, *(str(row["currency"]) for row in whole.rows)]))
    currency = asked if (asked := books.staff.values.get("currency")) in currencies else books.currency
    rows, skip = rows_in(divided, currency), (books.staff.page_number - 1) * PAGE
    columns = [column for column in divided.columns if column != "currency"]
    return {
        "currencies": currencies,
        "currency": currency,
        "charts": charts_of(whole, currency),
        "columns": {column: label_of(column) for column in columns},
        "rows": [{column: _cell(row, column) for column in columns} for row in rows[skip : skip + PAGE]],
        "count": len(rows),
        "size": PAGE,
        "notes": divided.notes,
    }


def _cell(row: dict[str, Cell], column: str) -> Cell | Money:
    if column == "month":
        return formats.month(month_start(row[column]))
    return sum_in(row, column) if isinstance(row[column], Decimal) else row[column]


@router.get("/reports/{name}/export")
def export_report(name: str, books: ChosenBooks, format: Format = "csv") -> Response:
    scope = _scope(books, name)
    with collecting_unreadable() as unreadable:
        found = run_report(books.staff.resources, name, scope)
    write = partial(write_report, found, kind=format, unreadable=unreadable)
    return spreadsheet_download("-".join(filter(None, (name, books.clock, str(scope.last_day)))), format, write)


def _scope(books: Books, name: str) -> Scope:
    values = books.staff.values
    first, last = (_day(values.get(field, ""), field) for field in ("from", "to"))
    scope = scope_of(books.staff.resources, first, last, books.clock, values.get("by") or None)
    check_scope(name, scope)
    return scope


def _day(text: str, field: str) -> date | None:
    try:
        return date.fromisoformat(text.strip()) if text else None
    except ValueError:
        raise Refused(Code.INVALID, f"{field.capitalize()}: expected a day such as 2027-03-31.") from None
