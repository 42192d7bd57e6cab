"""Books with metered subscriptions, and with many events that SQL has put there."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from uuid import uuid4

from pydantic import SecretStr
from sqlalchemy import text

from adapters.settings import Settings
from benchmarks.crowds import send
from benchmarks.rig import Rig
from billing.resources import Resources
from models.usage import seconds
from runtime.clocks import create_clock

CLOCK = "bench"
COUNTS = ("sum", "max", "last", "unique")
"""Each is the name of a meter that counts in that way, and of a plan that prices only that meter."""
ALLOWANCE = 1_000_000
_PLAN = """
[meters.{count}]
name = "Calls"
count = "{count}"

[plans.{count}]
name = "Metered"
monthly = {{ USD = "49.00" }}
annual = {{ USD = "490.00" }}
usage.{count}.USD = {{ included = {allowance}, each = "0.50" }}
"""

_INDEXES = """SELECT indexname, indexdef FROM pg_indexes WHERE tablename = 'usage_events' ORDER BY indexname"""
_EVENTS = """
    INSERT INTO usage_events
        (subscription, id, generation, meter, quantity, used_at, value, received_at, arrival, closings, voided)
    SELECT s.id, md5(s.id || ':' || n), s.generation, m.meter, (1 + n % 9) * 1000000, t.at,
        CASE m.meter WHEN 'unique' THEN 'user-' || n END, t.at, n, 0, false
    FROM generate_series(0, CAST(:each AS bigint) - 1) n, LATERAL (SELECT :start + n * :span / :each AS at) t,
        subscriptions s, LATERAL (SELECT split_part(s.id, '.', 1) AS meter) m"""
_TALLIES = """
    INSERT INTO usage_tallies (subscription, starts_at, meter, events, total, highest, latest, latest_at)
    SELECT s.serial, day, meter, events, total, highest, (1 + last % 9) * 1000000, latest_at
    FROM (SELECT subscription, used_at / 86400 * 86400 AS day, meter, count(*) AS events, sum(quantity) AS total,
            max(quantity) AS highest, max(arrival) AS last, max(used_at) AS latest_at
        FROM usage_events GROUP BY 1, 2, 3) t
    JOIN subscriptions s ON s.id = t.subscription ORDER BY day"""
_VALUES = """
    INSERT INTO usage_values (subscription, month, meter, value, starts_at)
    SELECT s.serial, :start, meter, value, used_at / 86400 * 86400
    FROM usage_events e JOIN subscriptions s ON s.id = e.subscription WHERE value IS NOT NULL"""


def write_policy(folder: Path, allowance: int = ALLOWANCE, more: str = "") -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    plans = "".join(_PLAN.format(count=count, allowance=allowance) for count in COUNTS)
    (path := folder / "billing.toml").write_text(plans + more, encoding="utf-8")
    return path


@contextmanager
def metered_books(rig: Rig, began: datetime, plans: tuple[str, ...], allowance: int = ALLOWANCE) -> Iterator[Resources]:
    """With a yearly subscription to each plan, which has that plan's name and is on the test clock."""
    home, url = rig.folder / uuid4().hex, SecretStr(rig.postgres.new_books())
    settings = Settings(home=home, database_url=url, smtp_url=None, config=write_policy(home, allowance))
    with Resources(settings, rehearsal=CLOCK) as resources:
        create_clock(resources, CLOCK, began)
        for plan in plans:
            who = {"account": plan, "email": "ada@acme.test", "method": {"id": "visa", "token": "ok"}}
            send(resources, "subscribe", subscription=plan, plan=plan, cycle="annual", **who)
        yield resources


def fill(resources: Resources, start: datetime, days: int, each: int, *, keep_events: bool = True) -> None:
    """Gives every subscription `each` events, with random ids and distinct values, evenly from a midnight on."""
    values = {"start": seconds(start), "span": int(timedelta(days=days).total_seconds()), "each": each}
    with resources.db.engine.begin() as database:
        run = database.exec_driver_sql
        run("SET LOCAL maintenance_work_mem = '512MB'; SET LOCAL work_mem = '64MB'")
        # Building an index takes a small part of the time that growing it does.
        indexes = run(_INDEXES).all()
        run("ALTER TABLE usage_events DROP CONSTRAINT pk_usage_events; DROP INDEX ix_usage_events_used_at")
        for statement in (_EVENTS, _TALLIES, _VALUES):
            database.execute(text(statement), values)
        if not keep_events:
            run("TRUNCATE usage_events")
        for _, definition in indexes:
            run(definition)
        run("ALTER TABLE usage_events ADD PRIMARY KEY USING INDEX pk_usage_events")
    with resources.db.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as database:
        database.exec_driver_sql("VACUUM ANALYZE")  # As autovacuum would have, over those days.
        database.exec_driver_sql("CHECKPOINT")
