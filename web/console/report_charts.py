"""How each finance report is shown: its columns' names, and its charts."""

from collections.abc import Sequence
from datetime import UTC, datetime

from adapters import formats
from backoffice.finance.receivables import AGES
from backoffice.finance.report import Cell, Report
from duebook.money import Money
from web.console.charts import Chart, Series, chart

Rows = Sequence[dict[str, Cell]]
_LABELS = {
    **{"current": "Not late", "days_1_30": "1–30 days", "days_31_60": "31–60 days", "days_61_90": "61–90 days"},
    **{"days_over_90": "Over 90 days", "backup": "By a backup", "retry": "By a retry", "customer": "By the customer"},
    "open": "Still open",
}
_BY_MONTH: dict[str, dict[str, dict[str, int | None]]] = {
    "mrr": {
        "MRR at each month's end": {"closing": 0},
        "What moved it": dict.fromkeys(("new", "expansion", "reactivation", "contraction", "churn"), 0),
    },
    "revenue": {"Invoiced, earned and deferred": {"invoiced": 0, "earned": 1, "deferred": None}},
    "dunning": {
        "What failed, and what was recovered": {"failed": 0, "backup": 1, "retry": 1, "customer": 1, "lost": 1}
    },
}
"""Each report's charts by title, with their columns and the bar that each is in."""
_TAKEN_OFF = ("contraction", "churn")


def label_of(column: str) -> str:
    return _LABELS.get(column, column.capitalize())


def month_start(month: object) -> datetime:
    return datetime.strptime(str(month), "%Y-%m").replace(tzinfo=UTC)


def rows_in(report: Report, currency: str | None) -> Rows:
    return [row for row in report.rows if row["currency"] == currency]


def sum_in(row: dict[str, Cell], column: str) -> Money:
    return Money.parse(str(row[column]), str(row["currency"]))


def charts_of(report: Report, currency: str | None) -> list[Chart]:
    """Of a report that is not divided. There are none where it has no sum in that currency."""
    if not (rows := rows_in(report, currency)):
        return []
    if report.name == "receivables":
        ages = [(label_of(age).removesuffix(" days"), label_of(age)) for age in AGES]
        owed = Series("total", "Open", [sum_in(rows[0], age) for age in AGES])
        return [chart(f"Open, by days past the due date, in {currency}", ages, [owed])]
    months = [(f"{at:%b} ’{at:%y}", formats.month(at)) for at in (month_start(row["month"]) for row in rows)]
    found = []
    for title, columns in _BY_MONTH[report.name].items():
        series = [Series(name, label_of(name), _sums(rows, name), bar) for name, bar in columns.items()]
        if any(any(each.sums) for each in series):
            found.append(chart(f"{title}, in {currency}", months, series))
    return found


def _sums(rows: Rows, column: str) -> list[Money]:
    return [sum_in(row, column).times(-1 if column in _TAKEN_OFF else 1) for row in rows]
