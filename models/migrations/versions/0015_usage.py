"""Metered usage. Each live subscription's months count from its anchor, and none of its usage has a price yet."""

import json
from datetime import UTC
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0015"
down_revision = "0014"

_HUGE = sa.Numeric(40, 0).with_variant(sa.Text(), "sqlite")
_PAGE = sa.text("""SELECT serial, schedule, started_at FROM subscriptions
    WHERE ended_at IS NULL AND state <> 'pending' AND serial > :after ORDER BY serial LIMIT 2000""")
_UPDATE = sa.text("UPDATE subscriptions SET metering = :metering WHERE serial = :serial")


def upgrade() -> None:
    text, big, whole, flag = sa.String(), sa.BigInteger(), sa.Integer(), sa.Boolean()
    month = {"subscription": text, "month": big, "meter": text}
    _table(
        "usage_events",
        {"subscription": text, "id": text},
        {"generation": whole, "meter": text, "quantity": _HUGE, "used_at": big, "received_at": big, "arrival": big}
        | {"closings": whole, "voided": flag},
        sa.Column("value", text),
        sa.Index("ix_usage_events_used_at", "subscription", "used_at"),
    )
    sums = {"events": big, "total": _HUGE, "highest": _HUGE, "latest": _HUGE, "latest_at": big}
    room: sa.Column[float] = sa.Column("room", sa.Double(), nullable=False, server_default="0")
    room_for = sa.Column("room_for", text, nullable=False, server_default="")
    _table("usage_tallies", {"subscription": text, "starts_at": big, "meter": text}, sums, room, room_for)
    _table("usage_values", month | {"value": text}, {"starts_at": big})
    _table("usage_alerts", month, {"percent": whole})
    charged = {"month_end": big, "late": flag, "events": big, "quantity": _HUGE, "minor": big}
    _table("usage_charges", month | {"closing": whole}, charged, sa.Column("invoice", text, index=True))
    op.add_column("subscriptions", sa.Column("metering", sa.Text()))
    connection, after = op.get_bind(), ""
    while page := connection.execute(_PAGE, {"after": after}).all():
        if rows := [{"serial": row.serial, "metering": stored} for row in page if (stored := _metering(row))]:
            connection.execute(_UPDATE, rows)
        after = page[-1].serial
    if connection.dialect.name == "postgresql":
        op.execute("ALTER TABLE usage_tallies SET (fillfactor = 70)")  # Room for each row's next version beside it.
        op.execute("SET CONSTRAINTS ALL IMMEDIATE")


def _table(name: str, key: dict[str, Any], required: dict[str, Any], *more: Any) -> None:
    columns = (
        sa.Column(each, kind, primary_key=each in key, nullable=False) for each, kind in (key | required).items()
    )
    op.create_table(name, *columns, *more)


def _metering(row: Any) -> str | None:
    try:
        schedule = json.loads(row.schedule)
        at = row.started_at
        since = f"{at[:10]}T{at[11:19]}Z" if isinstance(at, str) else at.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        months = (
            {"anchor": schedule["began"], "trial": True} if schedule.get("trial") else {"anchor": schedule["anchor"]}
        )
    except (ValueError, TypeError, KeyError, AttributeError):
        return None  # A damaged value stays as it is, and stops only its own subscription.
    return json.dumps({"stretches": [{"since": since, **months}], "billed_to": since})
