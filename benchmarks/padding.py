"""Making the books large, with copies of one account."""

from sqlalchemy import Connection, text

from models.tables import metadata

_COPIED = ("accounts", "contacts", "methods", "subscriptions", "wakeups", "notices")
_COPIED += ("invoices", "rounds", "attempts", "allocations")
_NAMES = {"id", "serial", "account", "payer", "workflow", "owner", "debt", "number", "round", "primary_method"}
_NAMES |= {
    "subscription",
    "subscription_serial",
    "invoice",
    "attempt",
    "method_serial",
    "reference",
    "folded_reference",
}


def pad(database: Connection, model: str, *, subscriptions: int, events: int) -> None:
    """The copies are named `MODEL.1` and so on, and are due when it is."""
    for name in _COPIED:
        columns = metadata.tables[name].columns
        values = (
            f"t.\"{column.name}\" || '.' || n"
            if column.name in _NAMES and _is_text(column.type)
            else f't."{column.name}"'
            for column in columns
        )
        owner = "id" if name == "accounts" else "account"
        copies = f"SELECT {', '.join(values)} FROM {name} t, generate_series(1, :copies) n WHERE t.{owner} = :model"
        names = ", ".join(f'"{column.name}"' for column in columns)
        database.execute(text(f"INSERT INTO {name} ({names}) {copies}"), {"copies": subscriptions, "model": model})
    # A copy that named the model's runs would stop, as a workflow whose history Temporal has lost does.
    database.execute(text("UPDATE wakeups SET chain = NULL WHERE account LIKE :copies"), {"copies": f"{model}.%"})
    database.execute(
        text("INSERT INTO claims SELECT debt, id FROM attempts WHERE state = 'paid' ON CONFLICT DO NOTHING")
    )
    more_events = """
        INSERT INTO events (position, id, at, type, cause, account, subscription, details)
        SELECT (SELECT max(position) FROM events) + n, e.id || '.' || n, e.at, e.type, e.cause,
               e.account || '.' || (1 + n % :copies), e.subscription || '.' || (1 + n % :copies), e.details
        FROM events e, generate_series(1, :events) n WHERE e.account = :model AND e.type = 'seats.changed'"""
    database.execute(text(more_events), {"copies": subscriptions, "events": events, "model": model})
    database.execute(text("UPDATE counters SET value = (SELECT max(position) FROM events) WHERE name = 'events'"))


def _is_text(kind: object) -> bool:
    return "CHAR" in str(kind)
