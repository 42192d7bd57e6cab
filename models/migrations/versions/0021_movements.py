"""The movements of MRR and of dunning, with their history rebuilt from the events, invoices and attempts."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from fractions import Fraction
from itertools import groupby
from typing import Any, NamedTuple

import sqlalchemy as sa
from alembic import op

from duebook.commands.base import COMMANDS
from duebook.money import Money
from rules.billing_schedule import BillingSchedule
from rules.mrr import counted, monthly_value, movement

revision = "0021"
down_revision = "0020"

_DAMAGED = (ValueError, TypeError, KeyError, AttributeError, ArithmeticError)
"""A damaged value is left out, and stops nothing."""
_COUNTED = ("active", "grace", "suspended", "paused")
"""A paused subscription has no seats, so it counts at zero."""
_MONTHS = {"monthly": 1, "quarterly": 3, "semiannual": 6, "annual": 12}
_EVENTS = """SELECT subscription, account, position, at, type, details FROM events WHERE subscription IS NOT NULL
    AND type IN ('subscription.status', 'seats.changed', 'invoice.issued') ORDER BY subscription, position"""
_DECLINES = """SELECT a.invoices, a.decided_at FROM attempts a JOIN rounds r ON r.id = a.round
    WHERE a.state = 'declined' AND r.purpose IN ('renewal', 'closing', 'auto_pay')"""
_UNPAYABLE = """SELECT i.number, r.opened_at FROM rounds r JOIN invoices i ON i.debt = r.debt WHERE r.state = 'failed'
    AND r.refusal = 'no_payment_method' AND r.purpose IN ('renewal', 'closing', 'auto_pay')"""
_INVOICES = """SELECT i.number, i.serial, i.account, i.status, i.due, i.issued_at, i.failed_at, i.closed_at,
    l.minor, a.decided_at, r.purpose, r.origin, r.passed
    FROM invoices i LEFT JOIN allocations l ON l.invoice = i.serial LEFT JOIN attempts a ON a.id = l.attempt
    LEFT JOIN rounds r ON r.id = a.round WHERE i.status IN ('open', 'paid', 'void') ORDER BY i.serial"""


class _Point(NamedTuple):
    """What a subscription was worth from an event on. It has no `value` once it has ended."""

    position: int
    at: datetime
    account: str
    subscription: str
    value: int | None


def upgrade() -> None:
    if op.get_bind().dialect.name == "postgresql":
        op.execute("SET CONSTRAINTS ALL IMMEDIATE")  # It cannot alter a table whose rows wait to be checked.
    op.add_column("subscriptions", sa.Column("mrr", sa.BigInteger()))
    op.add_column("accounts", sa.Column("mrr_subscriptions", sa.BigInteger()))
    op.add_column("invoices", sa.Column("unrecovered", sa.BigInteger()))
    accounts = {each.id: each for each in _read("SELECT id, clock, currency FROM accounts")}
    for name, about, rows in (("mrr", "subscription", _mrr(accounts)), ("dunning", "invoice", _dunning())):
        whole = [
            {"id": f"mov_{number:026x}", "account": account, "at": at, "month": f"{at:%Y-%m}", about: subject}
            | {"clock": accounts[account].clock, "currency": accounts[account].currency, "kind": kind, "minor": minor}
            for number, (account, at, subject, kind, minor) in enumerate(rows)
        ]
        op.bulk_insert(_create(f"{name}_movements", about), whole)


def _create(name: str, about: str) -> sa.Table:
    account = sa.ForeignKey("accounts.id", name=f"fk_{name}_account", deferrable=True, initially="DEFERRED")
    return op.create_table(
        name,
        sa.Column("id", sa.String(), primary_key=True),
        sa.Column("account", sa.String(), account, nullable=False),
        sa.Column("clock", sa.String()),
        sa.Column("at", sa.DateTime(True), nullable=False),
        *(sa.Column(column, sa.String(), nullable=False) for column in ("currency", "month", about, "kind")),
        sa.Column("minor", sa.BigInteger(), nullable=False),
    )


def _read(query: str) -> Iterator[Any]:
    yield from op.get_bind().execute(sa.text(query), execution_options={"yield_per": 2000})


def _set(statement: str, values: dict[str, Any]) -> None:
    if rows := [{"key": key, "value": value} for key, value in values.items() if value is not None]:
        op.get_bind().execute(sa.text(statement), rows)


def _instant(stored: Any) -> datetime:
    return datetime.fromisoformat(stored).replace(tzinfo=UTC) if isinstance(stored, str) else stored.astimezone(UTC)


def _mrr(accounts: dict[str, Any]) -> Iterator[tuple[Any, ...]]:
    values: dict[str, int | None] = {}
    counts: dict[str, int] = {}
    for _, at, account, subscription, value in sorted(_points(accounts), key=lambda point: point.position):
        before = values.get(subscription)
        if (after := counted(before, value)) != before:
            if change := (after or 0) - (before or 0):
                yield account, at, subscription, movement(before, after, counts.get(account)), change
            values[subscription] = after
            counts[account] = counts.get(account, 0) + (before is None) - (after is None)
    _set("UPDATE subscriptions SET mrr = :value WHERE id = :key AND ended_at IS NULL", values)
    _set("UPDATE accounts SET mrr_subscriptions = :value WHERE id = :key", counts)


def _points(accounts: dict[str, Any]) -> Iterator[_Point]:
    today: dict[str, int | None] = {}
    prices: dict[str, dict[str, Fraction]] = {}
    for row in _read("SELECT id, state, schedule FROM subscriptions ORDER BY generation"):
        with suppress(*_DAMAGED):
            today.pop(row.id, None)
            schedule = BillingSchedule.model_validate_json(row.schedule)
            worth = 0 if row.state == "paused" else monthly_value(schedule).minor
            today[row.id] = worth if row.state in (*_COUNTED, "trialing") else None
            phase = schedule.current
            prices[row.id] = {
                name: item.price(phase.cycle).cost(1) / phase.months for name, item in phase.items.items()
            }
    for name, events in groupby(_read(_EVENTS), key=lambda event: event.subscription):
        points = _replay(list(events), prices.get(name, {}), accounts)
        if points and name in today:
            points[-1] = points[-1]._replace(value=today[name])
        yield from points


def _replay(events: Sequence[Any], stored: dict[str, Fraction], accounts: dict[str, Any]) -> list[_Point]:
    """Seats that had not been invoiced yet take the price of their first invoice, or else today's."""
    invoiced = list(_invoiced_prices(events))
    prices = stored | {
        product: price for added, ahead in reversed(invoiced) for product, price in (ahead | added).items()
    }
    points: dict[tuple[datetime, str], _Point] = {}
    seats: dict[str, int] = {}
    counts = False
    for event, (_, ahead) in zip(events, invoiced, strict=True):
        with suppress(*_DAMAGED):
            prices |= ahead
            if event.type == "subscription.status":
                counts = json.loads(event.details)["status"] in _COUNTED
            elif event.type == "seats.changed":
                details = json.loads(event.details)
                seats[details["product"]] = details["usable"]
            cost = sum((prices.get(product, 0) * count for product, count in seats.items()), Fraction())
            value = Money.parse("1", accounts[event.account].currency).times(cost).minor if counts else None
            at = _instant(event.at)
            # The events of one instant are one change.
            points[at, event.account] = _Point(event.position, at, event.account, event.subscription, value)
    return list(points.values())


def _invoiced_prices(events: Sequence[Any]) -> Iterator[tuple[dict[str, Fraction], dict[str, Fraction]]]:
    """For each event, a month's price by product: of seats that were added before it, and for the period it begins."""
    months = None
    for event in events:
        added: dict[str, Fraction] = {}
        ahead = {}
        with suppress(*_DAMAGED):
            lines = json.loads(event.details)["lines"] if event.type == "invoice.issued" else ()
            if months:
                prorated = (line for line in lines if line["kind"] == "proration")
                added = {line["product"]: Fraction(line["unit_price"]) / months for line in prorated}
            for line in (line for line in lines if line["kind"] == "seats"):
                months = _MONTHS[line["description"].rpartition(", ")[2]]
                ahead[line["product"]] = Fraction(line["unit_price"]) / months
        yield added, ahead


def _dunning() -> Iterator[tuple[Any, ...]]:
    failures: dict[str, list[Any]] = defaultdict(list)
    for numbers, at in _read(_DECLINES):
        with suppress(*_DAMAGED):
            for number in json.loads(numbers):
                failures[number].append(at)
    for number, at in _read(_UNPAYABLE):
        failures[number].append(at)
    unrecovered = {}
    for serial, payments in groupby(_read(_INVOICES), key=lambda row: row.serial):
        invoice, *others = payments
        if instants := [at for at in (*failures.get(invoice.number, ()), invoice.failed_at) if at]:
            with suppress(*_DAMAGED):
                # An imported debt failed before it was invoiced here.
                since = max(min(map(_instant, instants)), _instant(invoice.issued_at))
                movements = _of_invoice([invoice, *others], since)
                unrecovered[serial] = sum(minor for *_, minor in movements)
                yield from ((invoice.account, at, serial, kind, minor) for at, kind, minor in movements if minor)
    _set("UPDATE invoices SET unrecovered = :value WHERE serial = :key", unrecovered)


def _of_invoice(payments: Sequence[Any], since: datetime) -> list[tuple[datetime, str, int]]:
    invoice = payments[0]
    paid = [(_instant(each.decided_at), _recovered_by(each), -each.minor) for each in payments if each.minor]
    paid = [each for each in paid if each[0] >= since]
    lost = [(_instant(invoice.closed_at), "lost", -invoice.due)] if invoice.status == "void" else []
    return [(since, "failed", invoice.due - sum(minor for *_, minor in paid)), *paid, *lost]


def _recovered_by(payment: Any) -> str:
    if payment.purpose in (None, "pay_invoice"):
        return "customer"
    if payment.failed_at and json.loads(payment.origin)["cause"] in COMMANDS:
        return "customer"
    return "backup" if json.loads(payment.passed) else "retry"
