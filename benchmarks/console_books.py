"""Books with a year of invoices for each subscription: a few customers are really billed, and SQL copies them."""

from datetime import timedelta
from pathlib import Path

from pydantic import SecretStr
from sqlalchemy import Connection, text

from adapters.settings import Settings
from billing.resources import Resources
from billing.transaction import real_now
from models.feed import last_position
from models.tables import metadata
from rules.calendar import billing_date
from rules.search import terms_of
from runtime.clocks import steer_method
from tests.in_process import InProcess

MONTHS, CROWD, BATCH = 12, 5_000, 2_000
PAYING = [f"model-{n}" for n in range(7)]
"""Their billing dates are four days apart. `acme` and `giant` are not copied, and `late` is in grace."""
ONE_LATE_IN = 50
_FIRST = ("Ærø", "Birch", "Cedar", "Müller", "North", "Ромашка", "Summit", "Vale")
_ACCOUNT, _SUBSCRIPTION, _SERIAL = "'cus-' || n", "'sub-' || n || '-main'", "'s' || n"
_EACH = f"(n * {MONTHS} + k)"
"""Numbers the copies of a table that has a row for each month: `n` is the customer, and `k` the model's row."""
_OWN = {"account": _ACCOUNT, "payer": _ACCOUNT, "subscription": _SUBSCRIPTION, "subscription_serial": _SERIAL}
_MONTHLY = {"id": f"'x' || {_EACH}", "debt": f"'d' || {_EACH}"}
_REFERENCE = f"'pi_' || {_EACH}"
_CHANGES = {
    "accounts": {"id": _ACCOUNT, "primary_method": "'m' || n"},
    "contacts": {},
    "methods": {"serial": "'m' || n"},
    "subscriptions": {"serial": _SERIAL, "id": _SUBSCRIPTION},
    "seats": {"subscription": _SERIAL},
    "wakeups": {
        "workflow": f"replace(workflow, account, CASE WHEN workflow LIKE 's%' THEN {_SUBSCRIPTION} ELSE {_ACCOUNT} END)"
    },
    "mrr_movements": _MONTHLY,
    "dunning_movements": _MONTHLY,
    "invoices": _MONTHLY
    | {"serial": f"'i' || {_EACH}", "number": f"'INV-' || (1000000 + {_EACH})", "sequence": f"1000000 + {_EACH}"},
    "attempts": _MONTHLY | {"round": "NULL", "reference": _REFERENCE, "folded_reference": _REFERENCE},
    "allocations": {"invoice": f"'i' || {_EACH}", "attempt": f"'x' || {_EACH}"},
}
_ONE_EACH = {"rounds": _MONTHLY, "notices": _MONTHLY}
"""No report reads these or the events, so a copy has only the first row of each."""


def name_of(n: int) -> str:
    return f"{_FIRST[n % len(_FIRST)]} Works {n} Ltd"


def settings_for(url: str, folder: Path) -> Settings:
    return Settings(home=folder, database_url=SecretStr(url))


def bill_the_models(settings: Settings) -> None:
    """On a test clock up to the present. Then they are moved to real time."""
    now = real_now()
    ages = {"acme": 28, "giant": 27.5, "late": 3} | {name: 4 * n + 2 for n, name in enumerate(PAYING)}
    starts = {name: billing_date(now - timedelta(days=days), 1 - MONTHS) for name, days in ages.items()}
    with Resources(settings, rehearsal="bench") as resources:
        resources.keep_layout()
        billing = InProcess(resources, min(starts.values()))
        for name in sorted(starts, key=starts.__getitem__):
            billing.advance(starts[name])
            buyer = {"email": f"ada@{name}.test", "method": {"id": "visa", "token": "ok"}}
            billing.send("subscribe", account=name, subscription=name, seats={"meetings": 3}, **buyer)
            billing.send("assign_seat", subscription=name, product="meetings", user="ada")
        billing.advance(now - timedelta(days=10))
        steer_method(resources, "late", "visa", "declined")
        billing.advance(now)
        with resources.db.write() as session:
            for table in ("accounts", "wakeups", "mrr_movements", "dunning_movements"):
                session.connection().execute(text(f"UPDATE {table} SET clock = NULL"))


def fill(resources: Resources, size: int) -> None:
    """The copies are `cus-0` and so on. `giant` gets thousands more invoices, seats and events."""
    for start in range(0, size, BATCH):
        with resources.db.write() as session:
            books, customers = session.connection(), range(start, min(start + BATCH, size))
            books.execute(text("SET LOCAL session_replication_role = replica"))  # Skips the foreign keys' checks.
            for table, changes in _CHANGES.items():
                _copy(books, table, customers, _OWN | changes)
            for table, changes in (
                _ONE_EACH | {"events": {"position": f"{last_position(session) + 2 * CROWD} + n"}}
            ).items():
                _copy(books, table, customers, _OWN | changes, rows=1)
            _add_terms(books, customers)
    with resources.db.write() as session:
        books, crowd = session.connection(), {"numbers": range(CROWD), "rows": 1, "model": "'giant'"}
        invoice = {"serial": "'g' || n", "debt": "'g' || n", "number": "'G-' || n", "sequence": "100000000 + n"}
        _copy(books, "invoices", changes=invoice | {"issued_at": "issued_at + n * interval '1h'"}, **crowd)
        _copy(books, "seats", changes={"user": "'user-' || n"}, **crowd)
        _copy(books, "events", changes={"position": f"{last_position(session) + 1} + n"}, **crowd)
        books.execute(text("ANALYZE"))  # As autovacuum soon would.


def _add_terms(books: Connection, customers: range) -> None:
    rows = []
    for n in customers:
        texts = {
            "account": f"cus-{n}",
            "name": name_of(n),
            "email": f"ada@firm{n}.test",
            "subscription": f"sub-{n}-main",
        }
        rows += [(*term, f"cus-{n}", source, each) for source, each in texts.items() for term in terms_of(each)]
    columns = dict(zip("abcde", map(list, zip(*rows, strict=True)), strict=True))
    insert = "INSERT INTO search_terms (term, partial, account, source, text) SELECT * FROM unnest(:a, :b, :c, :d, :e)"
    books.execute(text(insert), columns)


def _copy(
    books: Connection,
    table: str,
    numbers: range,
    changes: dict[str, str],
    *,
    rows: int = MONTHS,
    model: str = f"CASE WHEN n % {ONE_LATE_IN} = 0 THEN 'late' ELSE 'model-' || n % {len(PAYING)} END",
) -> None:
    """For each number `n`, copy its model's first rows, with these SQL expressions in place of some columns."""
    columns, owner = metadata.tables[table].columns, "id" if table == "accounts" else "account"
    key = ", ".join(f'"{column.name}"' for column in metadata.tables[table].primary_key)
    ranked = f"SELECT *, row_number() OVER (PARTITION BY {owner} ORDER BY {key}) - 1 AS k FROM {table}"
    models = f"WITH models AS MATERIALIZED ({ranked} WHERE {owner} = ANY(:models))"
    values = ", ".join(changes.get(column.name, f'"{column.name}"') for column in columns)
    names = ", ".join(f'"{column.name}"' for column in columns)
    copies = f"SELECT {values} FROM generate_series({numbers[0]}, {numbers[-1]}) n JOIN models ON {owner} = {model}"
    statement = f"{models} INSERT INTO {table} ({names}) {copies} WHERE k < {rows}"
    books.execute(text(statement), {"models": [*PAYING, "late", "giant"]})
