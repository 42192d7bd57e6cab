"""The statements that store a batch of usage events. Each takes all its rows at once, as JSON."""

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
    **dict.fromkeys(("subscription", "id", "meter", "value", "room_for"), "text"),
    **dict.fromkeys(("quantity", "total", "highest", "latest"), "numeric"),
    "room": "double precision",
}
_TALLY = "subscription starts_at meter events total highest latest latest_at room room_for"
_VALUE = "subscription month meter value starts_at"
_EVENT = " ".join(EventRow._fields)

_LOCK = """SELECT s.id, s.serial, s.generation, s.state, s.metering,
        CASE WHEN EXISTS (SELECT 1 FROM clocks) THEN (SELECT clock FROM accounts WHERE id = s.account) END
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
        latest_at = CASE WHEN excluded.latest_at >= t.latest_at THEN excluded.latest_at ELSE t.latest_at END,
        room = excluded.room + CASE WHEN t.room_for = excluded.room_for THEN t.room ELSE 0 END,
        room_for = excluded.room_for
    RETURNING CASE WHEN room <= 0 THEN subscription || ' ' || meter END"""
_ADD_VALUES = """INSERT INTO usage_values AS v ({columns}) SELECT {columns} FROM {rows} WHERE true
    ON CONFLICT (subscription, month, meter, value) DO UPDATE SET starts_at = excluded.starts_at
    WHERE excluded.starts_at < v.starts_at"""
_ROOM = """SELECT r.subscription, r.month, r.meter, CASE
        WHEN r.included = 0 OR ({next_percent}) IS NULL THEN 1e30
        WHEN r.way = 0 THEN {next_alert} - (SELECT {sum}(total) / 1e6 FROM usage_tallies t
            WHERE t.subscription = r.subscription AND t.starts_at >= r.month AND t.meter = r.meter)
        WHEN r.way = 1 THEN {next_alert} - (SELECT count(*) FROM usage_values v
            WHERE v.subscription = r.subscription AND v.month = r.month AND v.meter = r.meter)
        ELSE 0 END
    FROM {rows} LEFT JOIN usage_alerts a ON a.subscription = r.subscription AND a.month = r.month AND a.meter = r.meter
    """.replace("{next_alert}", "({next_percent}) * 0.009999 * r.included")
_GIVE_ROOM = """UPDATE usage_tallies AS t SET room = CASE WHEN t.starts_at = r.starts_at THEN r.room ELSE 0 END
    FROM {rows} WHERE t.subscription = r.subscription AND t.starts_at >= r.month AND t.meter = r.meter
        AND (t.starts_at = r.starts_at OR t.room > 0)"""


def lock_metered(session: Session, ids: Iterable[str]) -> dict[str, Metered]:
    """Locks in order of id, so that two batches cannot wait for each other."""
    return {row[0]: Metered._make(row) for row in _run(session, _LOCK, "id", [(name,) for name in ids]).fetchall()}


def add_events(session: Session, rows: Sequence[EventRow]) -> list[Any]:
    """Returns the subscription and id of each that was new."""
    return list(_run(session, _ADD_EVENTS, _EVENT, rows).fetchall()) if rows else []


def stored_events(session: Session, keys: Collection[tuple[str, str]]) -> dict[tuple[str, str], Any]:
    """By subscription and id."""
    return {(row[0], row[1]): row for row in _run(session, _STORED, "subscription id", list(keys)).fetchall()}


def add_tallies(
    session: Session, tallies: Sequence[Sequence[object]], values: Sequence[Sequence[object]]
) -> set[tuple[str, ...]]:
    """A tally's `room` is the change to it. Returns the subscription and meter of each that has none left."""
    if values:
        _run(session, _ADD_VALUES, _VALUE, values)
    full = _run(session, _ADD_TALLIES, _TALLY, tallies).scalars().all() if tallies else ()
    return {tuple(each.rsplit(" ", 1)) for each in full if each}


def room_to_alert(
    session: Session, months: Sequence[Sequence[object]], percents: Iterable[int]
) -> dict[tuple[str, int, str], float]:
    """How far each is from its next alert. It errs towards too little, so at 0 or less the caller counts exactly.

    Each is a subscription's serial, a month, a meter, its allowance, and 0 to add quantities, 1 to count values, or 2
    if the caller has already compared.
    """
    cases = " ".join(f"WHEN coalesce(a.percent, 0) < {percent:d} THEN {percent:d}" for percent in sorted(percents))
    statement = _ROOM.replace("{next_percent}", f"CASE {cases} END" if cases else "CAST(NULL AS integer)")
    found = _run(session, statement, "subscription month meter included way", months).fetchall()
    return {(serial, month, meter): float(room) for serial, month, meter, room in found}


def give_room(session: Session, rooms: Sequence[Sequence[object]]) -> None:
    """Each is a serial, a month, a meter, one tally's start and its room. The month's other tallies lose theirs."""
    _run(session, _GIVE_ROOM, "subscription month meter starts_at room", rooms)


def _run(
    session: Session, statement: str, columns: str, rows: Sequence[Sequence[object]]
) -> CursorResult[*tuple[Any, ...]]:
    connection = session.connection()
    if embedded := connection.dialect.name == "sqlite":
        values = {"rows": to_json(rows).decode()}
    else:
        # PostgreSQL reads a list for each column much faster than an object for each row.
        lists = zip(*rows, strict=True) if rows else [() for _ in columns.split()]
        values = {name: to_json(each).decode() for name, each in zip(columns.split(), lists, strict=True)}
    return connection.execute(_compiled(statement, columns, embedded), values)


@cache
def _compiled(statement: str, columns: str, embedded: bool) -> TextClause:
    names = columns.split()
    listed = ", ".join(names)
    if embedded:
        fields = ", ".join(f"json_extract(j.value, '$[{n}]') AS {name}" for n, name in enumerate(names))
        # SQLite's `sum` fails beyond 64 bits.
        parts = {"rows": f"(SELECT {fields} FROM json_each(:rows) j) r", "locked": "", "sum": "total"}
    else:
        fields = ", ".join(f"CAST({name} AS {_TYPES.get(name, 'bigint')})" for name in names)
        lists = ", ".join(f"json_array_elements_text(:{name})" for name in names)
        rows = f"(SELECT {fields} FROM ROWS FROM ({lists}) j ({listed})) r"
        parts = {"rows": rows, "locked": "FOR NO KEY UPDATE OF s", "sum": "sum"}
    return text(statement.format(columns=listed, **parts))
