"""Plans, trials, coupons and the balance. An invoice that collects a balance has more due than its total."""

import json
from collections import defaultdict
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0014"
down_revision = "0013"

_DUE = "CONSTRAINT ck_invoices_due CHECK (due >= 0 AND due <= total - from_balance AND (due = 0 OR status <> 'paid'))"
_NEW_CHECK = {
    "postgresql": (f"ALTER TABLE invoices DROP CONSTRAINT ck_invoices_due, ADD {_DUE}",),
    # SQLite drops a check only with its column.
    "sqlite": (
        "DROP INDEX ix_invoices_monthly",
        "ALTER TABLE invoices RENAME COLUMN due TO old_due",
        f"ALTER TABLE invoices ADD COLUMN due BIGINT NOT NULL DEFAULT 0 {_DUE}",
        "UPDATE invoices SET due = old_due",
        "ALTER TABLE invoices DROP COLUMN old_due",
        """CREATE INDEX ix_invoices_monthly
        ON invoices (payer, consolidated, batch, pay_at, account, serial, due, status, round)
        WHERE status = 'open' AND pay_at IS NOT NULL AND round IS NULL""",
    ),
}
_SUMS = ("accounts.balance", "invoices.from_balance", "invoices.to_balance", "rounds.to_balance")
_PRICES_SET = sa.text("""SELECT s.serial, e.details FROM events e JOIN subscriptions s ON s.id = e.subscription
    WHERE e.type = 'subscription.price' AND s.ended_at IS NULL AND e.at >= s.started_at""")
_PAGE = sa.text("""SELECT serial, schedule FROM subscriptions WHERE ended_at IS NULL AND serial > :after
    ORDER BY serial LIMIT 2000""")
_UPDATE = sa.text("UPDATE subscriptions SET schedule = :schedule, grants = :grants WHERE serial = :serial")


def upgrade() -> None:
    dialect = op.get_bind().dialect.name
    for table, column in (name.split(".") for name in _SUMS):
        op.add_column(table, sa.Column(column, sa.BigInteger(), nullable=False, server_default="0"))
    op.add_column("accounts", sa.Column("has_had_trial", sa.Boolean(), nullable=False, server_default=sa.false()))
    op.add_column("subscriptions", sa.Column("grants", sa.Text()))
    for statement in _NEW_CHECK[dialect]:
        op.execute(statement)
    _create_tables()
    _upgrade_schedules()
    if dialect == "postgresql":
        op.execute("SET CONSTRAINTS ALL IMMEDIATE")  # A later migration cannot alter a table that has checks pending.


def _account(**options: Any) -> sa.Column[str]:
    owner = sa.ForeignKey("accounts.id", deferrable=True, initially="DEFERRED")
    return sa.Column("account", sa.String(), owner, nullable=False, **options)


def _create_tables() -> None:
    op.create_table(
        "balance_entries",
        sa.Column("id", sa.String(), primary_key=True),
        _account(),
        sa.Column("at", sa.DateTime(True), nullable=False, index=True),
        sa.Column("cause", sa.String(), nullable=False),
        sa.Column("currency", sa.String(), nullable=False),
        sa.Column("minor", sa.BigInteger(), nullable=False),
        sa.Column("invoice", sa.String()),
        sa.Index("ix_balance_entries_account", "account", "id"),
    )
    uses = sa.Column("uses", sa.BigInteger(), nullable=False)
    op.create_table("coupons", sa.Column("code", sa.String(), primary_key=True), uses)
    op.create_table("coupon_uses", _account(primary_key=True), sa.Column("code", sa.String(), primary_key=True))


def _upgrade_schedules() -> None:
    """Copy each one's usable seats, and mark the prices that `set_price` gave, which only the feed knows."""
    connection, prices_set, after = op.get_bind(), defaultdict(list), ""
    for serial, details in connection.execute(_PRICES_SET):
        prices_set[serial].append(details)
    while page := connection.execute(_PAGE, {"after": after}).all():
        if rows := [row for serial, stored in page if (row := _upgraded(serial, stored, prices_set[serial]))]:
            connection.execute(_UPDATE, rows)
        after = page[-1].serial


def _upgraded(serial: str, stored: str, prices_set: list[str]) -> dict[str, str] | None:
    try:
        schedule = json.loads(stored)
        old = "holdings" in schedule
        phases = [schedule["holdings"]] if old else [schedule[name]["items"] for name in ("current", "next")]
        seats = {name: count for name, item in phases[0].items() if (count := item["usable" if old else "quantity"])}
        for price in map(json.loads, prices_set):
            for item in (items[price["product"]] for items in phases if price["product"] in items):
                item["own"] = sorted({*item.get("own", ()), price["cycle"]})
    except (ValueError, TypeError, KeyError, AttributeError):
        return None  # A damaged value stays as it is, and stops only its own subscription.
    return {
        "serial": serial,
        "schedule": json.dumps(schedule) if prices_set else stored,
        "grants": json.dumps({"seats": seats}),
    }
