"""Conditions that find one account's rows in a table."""

from collections.abc import Callable
from typing import Any

from sqlalchemy import ColumnElement, Table, Text, func, tuple_, type_coerce
from sqlmodel import col, select

from duebook.addresses import account_workflow, subscription_workflow
from duebook.events import EventType
from models.feed import EventRow
from models.payments import Attempt
from models.subscriptions import Subscription

Condition = ColumnElement[bool]
Owned = Callable[[Table, str], Condition]


def has_member(column: Any, name: str, value: str | None = None) -> Condition:
    """Whether stored JSON has this member anywhere. Unlike SQLite's LIKE, it heeds the letter case."""
    text = type_coerce(column, Text)
    return func.replace(text, f'"{name}":"{value}"' if value else f'"{name}":', "") != text


def itself(table: Table, account: str) -> Condition:
    return table.c.id == account


def by_account(table: Table, account: str) -> Condition:
    return table.c.account == account


def by_scope(table: Table, account: str) -> Condition:
    return table.c.scope == account


def by_subscription(table: Table, account: str) -> Condition:
    return table.c.subscription.in_(select(Subscription.serial).where(Subscription.account == account))


def usage_events(table: Table, account: str) -> Condition:
    """Another account may have had a subscription's id before or since."""
    own = select(Subscription.id, Subscription.generation).where(Subscription.account == account)
    ids = table.c.subscription.in_(own.with_only_columns(col(Subscription.id)))
    return ids & tuple_(table.c.subscription, table.c.generation).in_(own)


def events(table: Table, account: str) -> Condition:
    """A command that was refused because its subscription did not exist yet has an event with no account."""
    own = select(Subscription.id).where(Subscription.account == account)
    return by_account(table, account) | (table.c.account.is_(None) & table.c.subscription.in_(own))


def _attempts(account: str, column: Any) -> Any:
    return select(column).where(Attempt.account == account)


def claims(table: Table, account: str) -> Condition:
    return table.c.attempt.in_(_attempts(account, Attempt.id))


def reported_reversals(table: Table, account: str) -> Condition:
    return table.c.charge.in_(_attempts(account, Attempt.id))


def dispute_entries(table: Table, account: str) -> Condition:
    return table.c.charge.in_(_attempts(account, Attempt.reference))


def _workflows(account: str, *others: str) -> Any:
    """Of its subscriptions, and these."""
    own = select(subscription_workflow("") + col(Subscription.id)).where(Subscription.account == account)
    return own.union(*(select(type_coerce(name, Text)) for name in (account_workflow(account), *others)))


def interrupted_runs(table: Table, account: str) -> Condition:
    record = f"record/{account}/"
    return table.c.workflow.in_(_workflows(account)) | (func.substr(table.c.workflow, 1, len(record)) == record)


def results(table: Table, account: str) -> Condition:
    """A result names no account. An answer has it in its state, and a refusal has an event with the same message."""
    refused = select(EventRow.at).where(EventRow.account == account, EventRow.type == EventType.COMMAND_REFUSED.value)
    same = refused.where(EventRow.at == table.c.at, _says(table.c.message)).exists()
    own = has_member(table.c.state, "account", account) | (table.c.at.in_(refused) & same)
    to_account = table.c.target == account_workflow(account)
    return table.c.target.in_(_workflows(account, "delivery")) & (to_account | own)


def _says(message: Any) -> Condition:
    details = type_coerce(EventRow.details, Text)
    as_json = func.replace(func.replace(message, "\\", "\\\\"), '"', '\\"')
    return func.replace(details, as_json, "") != details
