"""The `mrr` and `dunning` reports. Each month opens with a sum, and its recorded movements lead to the next."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import pairwise
from typing import Any, NamedTuple, get_args

from sqlalchemy import case, func, select
from sqlmodel import Session

from backoffice.exporting.table import consistent_read
from backoffice.finance.months import first_uses, month_edges, month_notes, time_on
from backoffice.finance.report import Cell, Report, Scope
from billing.resources import Resources
from duebook.money import Money
from models.movements import DunningMovement, DunningOutcome, MrrMovement
from models.unreadable import readable, report_unmatchable
from rules.mrr import Movement

_EARLIER = ""
"""Stands for the month of all that lies before the first day."""
_Sums = dict[str, dict[tuple[str, ...], dict[str, int]]]
"""By month, then by currency and perhaps account, then by kind."""


class _Shape(NamedTuple):
    name: str
    table: Any
    kinds: tuple[str, ...]
    closing: str


def mrr(resources: Resources, scope: Scope) -> Report:
    return _report(resources, scope, _Shape("mrr", MrrMovement, get_args(Movement), "closing"))


def dunning(resources: Resources, scope: Scope) -> Report:
    return _report(resources, scope, _Shape("dunning", DunningMovement, ("failed", *get_args(DunningOutcome)), "open"))


def _report(resources: Resources, scope: Scope, shape: _Shape) -> Report:
    keys = ("currency", "account") if scope.by else ("currency",)
    with consistent_read(resources) as tx:
        now = time_on(tx.session, scope.clock)
        edges = month_edges(scope, now)
        sums = _sums(tx.session, shape.table, scope.clock, keys, edges)
        currencies = {} if scope.by else first_uses(tx.session, scope.clock)
    columns = ("month", *keys, "opening", *shape.kinds, shape.closing)
    rows = [dict(zip(columns, cells, strict=True)) for cells in _rows(sums, currencies, shape.kinds, edges)]
    only = ("An account is listed only for the months in which it has a movement.",) if scope.by else ()
    return Report(shape.name, columns, rows, month_notes(scope, edges, now) + only)


def _sums(session: Session, table: Any, clock: str | None, keys: Sequence[str], edges: Sequence[datetime]) -> _Sums:
    report_unmatchable(session, table)
    month = case((table.at < edges[0], _EARLIER), else_=table.month).label("slot")
    groups = month, table.kind, *(getattr(table, key) for key in keys)
    query = select(func.sum(table.minor), *groups).where(table.clock == clock, table.at < edges[-1]).group_by(*groups)
    sums: _Sums = defaultdict(lambda: defaultdict(dict))
    for minor, slot, kind, *key in readable(session, query):
        sums[slot][tuple(key)][kind] = int(minor)
    return sums


def _rows(
    sums: _Sums, currencies: dict[str, datetime], kinds: Sequence[str], edges: Sequence[datetime]
) -> Iterator[tuple[Cell, ...]]:
    balances = {key: sum(moved.values()) for key, moved in sums[_EARLIER].items()}
    for start, end in pairwise(edges):
        month = f"{start:%Y-%m}"
        for key in sorted({*sums[month], *((currency,) for currency, since in currencies.items() if since < end)}):
            moved, opening = sums[month][key], balances.get(key, 0)
            balances[key] = opening + sum(moved.values())
            minors = opening, *(abs(moved.get(kind, 0)) for kind in kinds), balances[key]
            yield month, *key, *(Money(minor, key[0]).amount for minor in minors)
