"""The statements that store a batch of usage events. Each takes all its rows as one JSON parameter."""

from collections.abc import Collection, Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

from pydantic_core import to_json
from sqlalchemy import CursorResult, TextClause, text
from sqlmodel import Session


class Metered(NamedTuple):
    """What recording needs of a live subscription."""

    id: str
    serial: str
    generation: int
    state: str
    metering: str | None
    """As JSON, which the caller parses only if it has not seen it before."""
    clock: str | None


class EventRow(NamedTuple):
    subscription: str
    id: str
    generation: int
    meter: str
    quantity: str
    used_at: int
    value: str | None
    received_at: int
    arrival: int
    closings: int


_TYPES = {
    **dict.fromkeys(("subscription", "id", "meter", "value"), "text"),
    **dict.fromkeys(("quantity", "total", "highest", "latest"), "numeric"),
}
_TALLY = "subscription starts_at meter events total highest latest latest_at"
_VALUE = "subscription month meter value starts_at"
_EVENT = " ".join(EventRow._fields)

_LOCK = """SELECT s.id, s.serial, s.generation, s.state, s.metering, (SELECT clock FROM accounts WHERE id = s.account)
    FROM subscriptions s WHERE s.ended_at IS NULL AND s.id IN (SELECT id FROM {rows}) ORDER BY s.id {locked}"""
_ADD_EVENTS = """INSERT INTO usage_events ({columns}, voided) SELECT {columns}, false FROM {rows} WHERE true
    ON CONFLICT DO NOTHING RETURNING subscription, id"""
_STORED = """SELECT e.subscription, e.id, e.meter, e.quantity, e.used_at, e.value
    FROM {rows} JOIN usage_events e ON e.subscription = r.subscription AND e.id = r.id"""
_ADD_TALLIES = """INSERT INTO usage_tallies AS t ({columns}) SELECT {columns} FROM {rows} WHERE true
    ON CONFLICT (subscription, starts_at, meter) DO UPDATE SET
        events = t.events + excluded.events,
        total = numeric_add(t.total, excluded.total),
        highest = numeric_larger(t.highest, excluded.highest),
        latest = CASE WHEN excluded.latest_at >= t.latest_at THEN excluded.latest ELSE t.latest END,
        latest_at = CASE WHEN excluded.latest_at >= t.latest_at THEN excluded.latest_at ELSE t.latest_at END"""
_ADD_VALUES = """INSERT INTO usage_values AS v ({columns}) SELECT {columns} FROM {rows} WHERE true
    ON CONFLICT (subscription, month, meter, value) DO UPDATE SET starts_at = excluded.starts_at
    WHERE excluded.starts_at < v.starts_at"""
_NEAR_ALERT = """SELECT r.subscription, r.month, r.meter FROM {rows}
    LEFT JOIN usage_alerts a ON a.subscription = r.subscription AND a.month = r.month AND a.meter = r.meter
    WHERE ({next_percent}) * 0.009999 * r.included <= CASE r.way
        WHEN 0 THEN (SELECT sum(CAST(total AS double precision)) / 1e6 FROM usage_tallies t
            WHERE t.subscription = r.subscription AND t.starts_at >= r.month AND t.meter = r.meter)
        WHEN 1 THEN (SELECT count(*) FROM usage_values v
            WHERE v.subscription = r.subscription AND v.month = r.month AND v.meter = r.meter)
        ELSE r.included * 100.0 END"""


def lock_metered(session: Session, ids: Iterable[str]) -> dict[str, Metered]:
    """Locks in order of id, so that two batches cannot wait for each other."""
    return {row[0]: Metered(*row) for row in _run(session, _LOCK, "id", [(name,) for name in ids]).fetchall()}


def add_events(session: Session, rows: Sequence[EventRow]) -> list[Any]:
    """Returns the subscription and id of each that was new."""
    return list(_run(session, _ADD_EVENTS, _EVENT, rows).fetchall()) if rows else []


def stored_events(session: Session, keys: Collection[tuple[str, str]]) -> dict[tuple[str, str], Any]:
    """By subscription and id."""
    return {(row[0], row[1]): row for row in _run(session, _STORED, "subscription id", list(keys)).fetchall()}


def add_tallies(session: Session, tallies: Sequence[Sequence[object]], values: Sequence[Sequence[object]]) -> None:
    for statement, columns, rows in ((_ADD_TALLIES, _TALLY, tallies), (_ADD_VALUES, _VALUE, values)):
        if rows:
            _run(session, statement, columns, rows)


def near_alert(session: Session, months: Sequence[Sequence[object]], percents: Iterable[int]) -> list[Any]:
    """Which of these may have reached their next alert. It errs towards too many, so the caller counts exactly.

    Each is a subscription's serial, a month, a meter, its allowance, and 0 to add quantities, 1 to count values, or 2
    if the caller has already compared.
    """
    cases = " ".join(f"WHEN coalesce(a.percent, 0) < {percent:d} THEN {percent:d}" for percent in sorted(percents))
    statement = _NEAR_ALERT.replace("{next_percent}", f"CASE {cases} END")
    return list(_run(session, statement, "subscription month meter included way", months).fetchall())


def _run(
    session: Session, statement: str, columns: str, rows: Sequence[Sequence[object]]
) -> CursorResult[*tuple[Any, ...]]:
    connection, names = session.connection(), columns.split()
    as_json = to_json([dict(zip(names, row, strict=True)) for row in rows]).decode()
    return connection.execute(_compiled(statement, columns, connection.dialect.name), {"rows": as_json})


@cache
def _compiled(statement: str, columns: str, dialect: str) -> TextClause:
    names = columns.split()
    if dialect == "sqlite":
        fields = ", ".join(f"json_extract(j.value, '$.{name}') AS {name}" for name in names)
        rows, locked = f"(SELECT {fields} FROM json_each(:rows) j) r", ""
    else:
        fields = ", ".join(f"{name} {_TYPES.get(name, 'bigint')}" for name in names)
        rows, locked = f"json_to_recordset(:rows) r ({fields})", "FOR NO KEY UPDATE OF s"
    return text(statement.format(rows=rows, columns=", ".join(names), locked=locked))
