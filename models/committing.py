"""On PostgreSQL, takes a transaction's numbers, writes its events and commits it, all in one request.

Every write waits for the counters, so their locks must not be held while the network or this process is slow.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from sqlalchemy.orm.attributes import set_committed_value
from sqlmodel import Session, SQLModel

from models.clock import unix_milliseconds
from models.feed import EventRow
from models.invoices import CreditNote, Invoice
from models.payloads import FeedCursor
from rules.policy import DIGITS, Series

_EVENT_COLUMNS = [
    column for column in SQLModel.metadata.tables[str(EventRow.__tablename__)].c if column.name != "position"
]
_NAMES = ", ".join(f'"{column.name}"' for column in _EVENT_COLUMNS)
_NUMBER = """
WITH taken AS (UPDATE counters SET value = greatest(value + 1, %s) WHERE name = '{table}' RETURNING value)
UPDATE {table} SET sequence = value, number = %s || lpad(value::text, greatest(length(value::text), %s), '0')
FROM taken WHERE serial = %s;"""
_DIGITS_OF = "(SELECT substr(number, %s) FROM {table} WHERE serial = %s)"
# What is taken is also put in a setting, since the driver gives only the last statement's result.
_APPEND = """
WITH taken AS (
    UPDATE counters SET value = value + %s WHERE name = 'events'
    RETURNING value, set_config('duebook.position', value::text, false)
)
INSERT INTO events (position, {names}) SELECT value + back, {cells} FROM taken, (VALUES {rows}) new (back, {names});"""
# A new transaction follows, since the driver believes that one is still open.
_COMMIT = """
COMMIT AND CHAIN;
SELECT current_setting('duebook.position')::bigint, {digits}"""


class Unnumbered(NamedTuple):
    """A document that gets its number from the server."""

    document: Invoice | CreditNote
    series: Series

    @property
    def stand_in(self) -> str:
        """Takes the place of its digits in the events' details."""
        return f"<digits of {self.document.serial}>"


def commit_with_events(session: Session, events: Sequence[dict[str, Any]], new: Unnumbered | None) -> FeedCursor:
    """There is at least one event, and the session has been flushed."""
    connection = session.connection()
    # Foreign keys are otherwise checked at the commit, under the counters' locks.
    request, values = "SET CONSTRAINTS ALL IMMEDIATE;", list[Any]()
    cells, digits, of_document = _NAMES, "NULL", list[Any]()
    if new:
        table = new.document.__tablename__
        request += _NUMBER.format(table=table)
        values += [new.series.first, new.series.prefix, DIGITS, new.document.serial]
        digits, of_document = _DIGITS_OF.format(table=table), [len(new.series.prefix) + 1, new.document.serial]
        cells = cells.replace('"details"', f"replace(details, %s, {digits})")
    row = f"({', '.join(['%s'] * (1 + len(_EVENT_COLUMNS)))})"
    request += _APPEND.format(names=_NAMES, cells=cells, rows=", ".join([row] * len(events)))
    values += [len(events), *([new.stand_in, *of_document] if new else [])]
    stores = [(each.name, each.type.bind_processor(connection.dialect)) for each in _EVENT_COLUMNS]
    for back, event in enumerate(events, 1 - len(events)):
        values += [back, *(store(event[name]) if store else event[name] for name, store in stores)]
    request, values = request + _COMMIT.format(digits=digits), [*values, *of_document]
    position, taken = connection.exec_driver_sql(request, tuple(values)).one()
    if new:
        set_committed_value(new.document, "sequence", int(taken))
        set_committed_value(new.document, "number", new.series.prefix + taken)
    return FeedCursor(position=position, event=events[-1]["id"], seen_at=unix_milliseconds())
