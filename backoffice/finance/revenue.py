"""The `revenue` report: what each month invoiced and earned, and what it left for later months. All is without tax."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime

from backoffice.exporting.table import consistent_read
from backoffice.finance.report import Cell, Report, Scope
from backoffice.finance.sales import Sale, month_edges, sales
from billing.resources import Resources
from duebook.errors import BadInput, Code, Refused
from duebook.money import Money
from models import clock
from models.timing import clock_times
from rules.calendar import month_of
from rules.recognition import steps

_SUMS = ("invoiced", "earned", "deferred")
_Totals = dict[tuple[str, ...], dict[int, list[int]]]
"""What was invoiced and earned, by currency and perhaps product, and then by slot. Slot 0 is all before the scope."""


def revenue(resources: Resources, scope: Scope) -> Report:
    if scope.by not in (None, "product"):
        raise BadInput("The revenue report can be divided only by product.")
    keys = ("currency", "product") if scope.by else ("currency",)
    with consistent_read(resources) as tx:
        if (now := clock_times(tx.session, clock.now()).get(scope.clock)) is None:
            raise Refused(Code.NOT_FOUND, f"There is no test clock {scope.clock}.")
        edges = month_edges(scope, now)
        totals = _totals(sales(tx.session, scope.clock, edges[-1]), edges, by_product=bool(scope.by))
    notes = [f"{now:%Y-%m} has not ended: its figures are up to {now:%Y-%m-%d %H:%M} UTC."] if edges[-1] > now else []
    if len(edges) == 1:
        notes = [f"It is only {now:%Y-%m-%d}, so these days have no figures yet."]
    elif edges[0].day != 1 or (edges[-1] <= now and edges[-1] != month_of(edges[-1]).start):
        notes.append(f"Only the days from {scope.first_day} to {scope.last_day} count, so not every month is whole.")
    return Report("revenue", ("month", *keys, *_SUMS), list(_rows(totals, edges, keys)), tuple(notes))


def _totals(sold: Iterable[Sale], edges: Sequence[datetime], *, by_product: bool) -> _Totals:
    totals: _Totals = defaultdict(lambda: defaultdict(lambda: [0, 0]))
    for _, currency, parts, entries in sold:
        for slot, _, product, invoiced, earned in steps(parts, entries, edges):
            sums = totals[(currency, product) if by_product else (currency,)][slot]
            sums[0] += invoiced
            sums[1] += earned
    return totals


def _rows(totals: _Totals, edges: Sequence[datetime], keys: Sequence[str]) -> Iterator[dict[str, Cell]]:
    """A currency or a product has a row in every month from its first invoice on."""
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
