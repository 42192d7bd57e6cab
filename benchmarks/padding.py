"""Making the books large, with copies of one account. It reads the schema, so it pads a release's books too."""

from sqlalchemy import Connection, inspect, text

_COPIED = ("accounts", "contacts", "methods", "subscriptions", "wakeups", "alarms", "notices", "invoices", "rounds")
_COPIED += ("attempts", "allocations", "usage_events", "usage_tallies")
"""0.1.0 has `alarms` for `wakeups`, and lacks the last three."""
_NAMES = {"id", "serial", "account", "payer", "workflow", "owner", "debt", "number", "round", "primary_method"}
_NAMES |= {"subscription", "subscription_serial", "invoice", "attempt", "method_serial", "life", "paid_by"}
_NAMES |= {"reference", "folded_reference"}
_OF_THE_MODEL = {
    "accounts": "t.id = :model",
    "usage_events": "t.subscription = :model",
    "usage_tallies": "t.subscription IN (SELECT serial FROM subscriptions WHERE account = :model)",
}
_MORE_EVENTS = """
    WITH taken AS (UPDATE counters SET value = value + :events WHERE name = 'events' RETURNING value)
    INSERT INTO events (position, id, at, type, cause, account, subscription, details)
    SELECT taken.value - :events + n, e.id || '.' || n, e.at, e.type, e.cause,
           e.account || '.' || (1 + n % :copies), e.subscription || '.' || (1 + n % :copies), e.details
    FROM taken, generate_series(1, :events) n,
        (SELECT * FROM events WHERE account = :model AND subscription IS NOT NULL ORDER BY position LIMIT 1) e"""


def pad(database: Connection, model: str, *, subscriptions: int, events: int) -> None:
    """The copies are named `MODEL.1` and so on, and are due when it is."""
    schema, values = inspect(database), {"copies": subscriptions, "events": events, "model": model}
    for table in filter(schema.has_table, _COPIED):
        copied = {column["name"]: _copy_of(column["name"], column["type"]) for column in schema.get_columns(table)}
        names, whose = ", ".join(f'"{name}"' for name in copied), _OF_THE_MODEL.get(table, "t.account = :model")
        copies = f"SELECT {', '.join(copied.values())} FROM {table} t, generate_series(1, :copies) n WHERE {whose}"
        database.execute(text(f"INSERT INTO {table} ({names}) {copies}"), values)
    database.execute(
        text("INSERT INTO claims SELECT debt, id FROM attempts WHERE state = 'paid' ON CONFLICT DO NOTHING")
    )
    database.execute(text(_MORE_EVENTS), values)


def _copy_of(column: str, kind: object) -> str:
    if column == "chain":
        return "NULL"  # A copy that named the model's runs would stop, as one whose history Temporal has lost does.
    return f"t.\"{column}\" || '.' || n" if column in _NAMES and "CHAR" in str(kind) else f't."{column}"'
