"""The `revenue` report: what each month invoiced and earned, and what it left for later months. All is without tax."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime

from backoffice.exporting.table import consistent_read
from backoffice.finance.months import first_uses, month_edges, month_notes, time_on
from backoffice.finance.report import Cell, Report, Scope
from backoffice.finance.sales import Sale, sales
from billing.resources import Resources
from duebook.money import Money
from rules.recognition import steps

_SUMS = ("invoiced", "earned", "deferred")
_Totals = dict[tuple[str, ...], dict[int, list[int]]]
"""What was invoiced and earned, by currency and perhaps product, and then by slot. Slot 0 is all before the scope."""


def revenue(resources: Resources, scope: Scope) -> Report:
    keys = ("currency", "product") if scope.by else ("currency",)
    with consistent_read(resources) as tx:
        now = time_on(tx.session, scope.clock)
        edges = month_edges(scope, now)
        totals = _totals(sales(tx.session, scope.clock, edges[-1]), edges, by_product=bool(scope.by))
        for currency, since in () if scope.by else first_uses(tx.session, scope.clock).items():
            totals[currency,].setdefault(bisect_right(edges, since), [0, 0])
    return Report("revenue", ("month", *keys, *_SUMS), list(_rows(totals, edges, keys)), month_notes(scope, edges, now))


def _totals(sold: Iterable[Sale], edges: Sequence[datetime], *, by_product: bool) -> _Totals:
    totals: _Totals = defaultdict(lambda: defaultdict(lambda: [0, 0]))
    for _, currency, parts, entries in sold:
        for slot, _, product, invoiced, earned in steps(parts, entries, edges):
            sums = totals[(currency, product) if by_product else (currency,)][slot]
            sums[0] += invoiced
            sums[1] += earned
    return totals


def _rows(totals: _Totals, edges: Sequence[datetime], keys: Sequence[str]) -> Iterator[dict[str, Cell]]:
    """A currency or a product has a row in every month from its first slot on."""
    deferred: dict[tuple[str, ...], int] = {}
    for slot in range(len(edges)):
        for key, by_slot in sorted(totals.items()):
            if slot in by_slot or key in deferred:
                invoiced, earned = by_slot.get(slot, (0, 0))
                deferred[key] = deferred.get(key, 0) + invoiced - earned
                if slot:
                    sums = (Money(minor, key[0]).amount for minor in (invoiced, earned, deferred[key]))
                    cells: tuple[Cell, ...] = (f"{edges[slot - 1]:%Y-%m}", *key, *sums)
                    yield dict(zip(("month", *keys, *_SUMS), cells, strict=True))
