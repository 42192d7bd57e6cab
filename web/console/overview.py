"""The console's home, and its lists of who is overdue, who will be charged and who needs a person."""

from collections import defaultdict
from datetime import timedelta
from typing import Any

from fastapi import APIRouter
from starlette.responses import Response

from backoffice.exporting.table import OnClock
from backoffice.finance.registry import run_report, scope_of
from backoffice.reports.attention import needing_a_person
from backoffice.reports.charges import ComingCharge, DayTotals, by_day, charges_ahead
from backoffice.reports.overdue import Order, last_reason, overdue_on, owed_by_currency
from backoffice.webhooks.endpoints import disabled_endpoints
from billing.transaction import reading
from duebook.money import Money
from models.unreadable import collecting_unreadable
from web.console.books import Books, ChosenBooks
from web.console.report_charts import charts_of, sum_in
from web.console.slow_reads import Reading

router = APIRouter()
WEEK = timedelta(days=7)
GLIMPSE, PAGE = 5, 50
"""Rows of a list on the overview, and on its own page."""


@router.get("/")
def overview(books: ChosenBooks) -> Response:
    resources = books.staff.resources
    with collecting_unreadable() as unreadable:
        mrr = run_report(resources, "mrr", scope_of(resources, None, None, books.clock))
        with reading(resources) as tx:
            overdue = overdue_on(tx, books.clock)
        attention = _attention(books, limit=GLIMPSE)
    week = _week(books)
    days = by_day(week.value or [])
    latest = {str(row["currency"]): row for row in mrr.rows}
    return books.staff.render(
        "overview",
        books=books,
        mrr={currency: sum_in(row, "closing") for currency, row in latest.items()},
        moved={currency: sum_in(row, "closing") - sum_in(row, "opening") for currency, row in latest.items()},
        charts=charts_of(mrr, books.currency),
        overdue=overdue[:GLIMPSE],
        owed=owed_by_currency(overdue),
        debtors=len({each.account for each in overdue}),
        week=week,
        days=days,
        to_charge=_to_charge(days),
        unreadable=unreadable,
        **attention,
    )


def _week(books: Books) -> Reading[list[ComingCharge]]:
    def work() -> list[ComingCharge]:
        charges = charges_ahead(books.staff.resources, WEEK, OnClock(books.clock))
        return sorted((each for each in charges if each.kind != "past_due"), key=lambda each: (each.at, each.account))

    return books.read(work, "week")


def _to_charge(days: list[DayTotals]) -> dict[str, Money]:
    sums = defaultdict(list)
    for day in days:
        sums[day.currency].append(day.sum("due"))
    return {currency: Money.total(sums[currency], currency) for currency in sorted(sums)}


def _attention(books: Books, *, skip: int = 0, limit: int) -> dict[str, Any]:
    with reading(books.staff.resources) as tx:
        count, flagged = needing_a_person(tx.session, books.clock, skip=skip, limit=limit)
        holds = tx.holds(None)
    endpoints = disabled_endpoints(books.staff.resources)
    return {"flagged": flagged, "flagged_count": count, "holds": holds, "endpoints": endpoints}


@router.get("/charges")
def charges(books: ChosenBooks) -> Response:
    week, skip = _week(books), (books.staff.page_number - 1) * PAGE
    return books.staff.render("charges", books=books, week=week, rows=(week.value or [])[skip : skip + PAGE], size=PAGE)


@router.get("/attention")
def attention(books: ChosenBooks) -> Response:
    with collecting_unreadable() as unreadable:
        found = _attention(books, skip=(books.staff.page_number - 1) * PAGE, limit=PAGE)
    return books.staff.render("attention", books=books, size=PAGE, unreadable=unreadable, **found)


@router.get("/dunning")
def dunning(books: ChosenBooks) -> Response:
    order: Order = "sum" if books.staff.values.get("order") == "sum" else "deadline"
    skip = (books.staff.page_number - 1) * PAGE
    with collecting_unreadable() as unreadable, reading(books.staff.resources) as tx:
        everyone = overdue_on(tx, books.clock, order)
        only = books.currency if books.currency == books.staff.values.get("currency") else None
        listed = [each for each in everyone if only in (None, each.owed.currency)]
        rows = [(each, last_reason(tx, each)) for each in listed[skip : skip + PAGE]]
    return books.staff.render(
        "dunning",
        books=books,
        rows=rows,
        count=len(listed),
        size=PAGE,
        order=order,
        only=only,
        owed=owed_by_currency(listed),
        debtors=len({each.account for each in listed}),
        unreadable=unreadable,
    )
