"""The runbook's upgrade from a release, on large books and with renewals that fall due while no worker runs."""

import asyncio
import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

from sqlalchemy import text

from benchmarks.billing_run import Shape, Site, site
from benchmarks.padding import pad
from benchmarks.renewals import RELEASE
from benchmarks.rig import PATIENCE, Rig, after, until
from benchmarks.verdicts import judge
from models.database import Database
from tests.released.installation import Installation
from tests.runtime.processes import ROOT, reaching

DUE_MEANWHILE = 20
_COPY = "split_part(account, '.', 2)"
_MAKE_WHOLE = (
    f"""UPDATE invoices SET sequence = sequence + {_COPY}::int,
        number = 'INV-' || lpad((sequence + {_COPY}::int)::text, 6, '0') WHERE account LIKE 'first.%'""",
    "UPDATE counters SET value = value + :copies WHERE name = 'invoices'",
    """UPDATE attempts a SET invoices = json_build_array(i.number)::text FROM invoices i
        WHERE i.paid_by = a.id AND a.account LIKE 'first.%'""",
    """INSERT INTO sandbox_transfers
            (reference, attempt, serial, account, method, minor, currency, debt, invoices, sent_at, outcome)
        SELECT a.reference, a.id, a.method_serial, a.account, a.method, a.minor, a.currency, a.debt, a.invoices::json,
            t.sent_at, t.outcome
        FROM attempts a, sandbox_transfers t WHERE t.account = 'first' AND a.account LIKE 'first.%'""",
    """INSERT INTO sandbox_movements (reference, at)
        SELECT reference, sent_at FROM sandbox_transfers WHERE account LIKE 'first.%'""",
    """INSERT INTO events (position, id, at, type, cause, account, subscription, details)
        SELECT (SELECT max(position) FROM events) + row_number() OVER (ORDER BY n, position), id || '.' || n, at, type,
            cause, account || '.' || n, subscription || '.' || n, details
        FROM events, generate_series(1, :copies) n WHERE account = 'first'""",
    "UPDATE counters SET value = (SELECT max(position) FROM events) WHERE name = 'events'",
    "ANALYZE",
)
"""Gives each copy its own invoice number, events and charge at the gateway, so that the books reconcile."""
_RECEIPTS = """(SELECT count(*) FROM accounts a JOIN events e ON e.account = a.id
    WHERE starts_with(a.id, 'meanwhile') AND type = 'notice.receipt')"""


@contextmanager
def _timed(step: str) -> Iterator[None]:
    began = time.monotonic()
    yield
    print(f"{step}: {time.monotonic() - began:.0f} s", flush=True)


async def _fill(old: Site, copies: int) -> None:
    old.subscribe("first", after(3))
    await old.wait_for("first", 1)
    with old.books.begin() as database:
        pad(database, "first", subscriptions=copies, events=0)
        for statement in _MAKE_WHOLE:
            database.execute(text(statement), {"copies": copies})
    counts = (
        f"{old.ask(f'SELECT count(*) FROM {table}'):,} {table}" for table in ("subscriptions", "invoices", "events")
    )
    print(f"Release {RELEASE} has {', '.join(counts)}", flush=True)


async def upgrade(rig: Rig, subscriptions: int) -> list[bool]:
    async with site(rig, Shape(release=RELEASE)) as old:
        await _fill(old, subscriptions)
        await old.prepare("meanwhile", DUE_MEANWHILE, due := after(12))
    url, home = old.settings.books_url, old.settings.home
    new = Installation(ROOT, home, reaching(old.temporal) | {"DUEBOOK_DATABASE_URL": url, "DUEBOOK_HOME": str(home)})

    def run(subcommand: str) -> int:
        with _timed(f"duebook {subcommand}"):
            done = subprocess.run([*new.command, subcommand], env=os.environ | new.env, timeout=PATIENCE, check=False)
        return done.returncode

    with _timed("pg_dump"):
        rig.postgres.dump(url)
    if run("migrate"):
        raise SystemExit("The books could not be migrated.")
    await asyncio.sleep(due.timestamp() - time.time())
    with closing(Database(url)) as books, rig.worker([*new.command, "worker"], new.env, home):

        async def caught_up() -> bool:
            return bool(books.ask(_RECEIPTS) == DUE_MEANWHILE)

        with _timed(f"Starting a worker, and the {DUE_MEANWHILE} renewals that fell due meanwhile"):
            await until(caught_up, every=0.5)
        return [judge("The exit code of reconcile", run("reconcile"), most=0)]
