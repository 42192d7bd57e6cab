"""All that `duebook reconcile` checks. It only reads."""

from collections.abc import Callable, Iterator
from datetime import datetime

from sqlmodel import select

from backoffice.reconcile.compare import compare, left_for_a_person
from backoffice.reconcile.invariants import Difference, broken_invariants
from backoffice.reconcile.usage import usage_differences
from billing.resources import Resources
from models.feed import EventRow
from models.tables import metadata
from models.unreadable import collecting_unreadable, event_in, readable, report_unreadable
from models.usage import UsageEvent, UsageValue

_DATES = ("at", "issued_at", "created_at")
_TOO_LONG = (UsageEvent.__tablename__, UsageValue.__tablename__)
"""These grow with every usage event, so only `usage_differences` reads events, and only up to its limit."""


def differences(
    resources: Resources, since: datetime | None = None, advance: Callable[[int], None] = lambda by: None
) -> Iterator[Difference]:
    """`advance` is told how many more of the gateways' movements have been read."""
    with collecting_unreadable() as unreadable:
        _read_every_value(resources, since)
        yield from broken_invariants(resources, since)
        yield from usage_differences(resources, since)
        yield from compare(resources, since, advance)
        yield from left_for_a_person(resources)
    for error in unreadable:
        message = f"{error} Checks that need it were left out."
        yield Difference(kind="unreadable", of=error.key or error.table, account=error.account, message=message)


def _read_every_value(resources: Resources, since: datetime | None) -> None:
    """With `since`, a table of dated rows is read from then on."""
    with resources.db.read() as session:
        for table in metadata.sorted_tables:
            recent = [table.c[name] >= since for name in _DATES if since and name in table.c]
            if table.name == EventRow.__tablename__:
                for row in readable(session, select(EventRow).where(*recent)):
                    event_in(row)
            elif table.name not in _TOO_LONG:
                report_unreadable(session, table, *recent)
