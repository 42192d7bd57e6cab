"""Accounts, subscriptions and invoices by the page. A cursor names the last row seen, so new rows do not shift it."""

from collections.abc import Mapping, Sequence
from datetime import UTC, date, datetime, time, timedelta
from typing import Any, Generic, NamedTuple, TypeVar

from sqlalchemy import ColumnElement
from sqlmodel import Session, col, select

from backoffice.reports import with_status
from backoffice.reports.details import AccountDetails, SubscriptionDetails, of_accounts, of_subscriptions
from backoffice.reports.search import checked, documents_matching
from billing.resources import Resources
from billing.transaction import reading
from duebook.errors import Code, Refused
from models.accounts import Account
from models.invoices import Invoice
from models.metadata import has_metadata
from models.search import SearchTerm, begins_with
from models.subscriptions import IS_LATEST, Subscription

T = TypeVar("T")
_OF_SUBSCRIPTION = col(SearchTerm.source) == "subscription"


class Page(NamedTuple, Generic[T]):
    rows: Sequence[T]
    next: str | None


def accounts_page(
    resources: Resources,
    *,
    limit: int,
    cursor: str | None = None,
    q: str = "",
    metadata: Mapping[str, str] | None = None,
    deleted: bool | None = None,
    **equal: str | None,
) -> Page[AccountDetails]:
    """By id. `equal` gives the values of columns."""
    query = select(Account).where(*has_metadata("account", Account.id, metadata or {}), *_equal(Account, equal))
    if deleted is not None:
        query = query.where(col(Account.deleted_at).is_not(None) if deleted else col(Account.deleted_at).is_(None))
    with reading(resources) as tx:
        if checked(q):
            quoted = {hit.account for hit in documents_matching(tx.session, q)}
            found = select(SearchTerm.account).where(begins_with(q))
            query = query.where(col(Account.id).in_(found.union(select(Account.id).where(col(Account.id).in_(quoted)))))
        rows, after = _by_id(tx.session, query, Account.id, cursor, limit)
        return Page(of_accounts(tx, rows), after)


def subscriptions_page(
    resources: Resources,
    *,
    limit: int,
    cursor: str | None = None,
    q: str = "",
    metadata: Mapping[str, str] | None = None,
    status: str | None = None,
    account: str | None = None,
) -> Page[SubscriptionDetails]:
    """The latest under each id, by id."""
    query = select(Subscription).where(IS_LATEST, *_equal(Subscription, {"state": status, "account": account}))
    query = query.where(*has_metadata("subscription", Subscription.serial, metadata or {}))
    with reading(resources) as tx:
        if checked(q):
            quoted = {hit.subscription for hit in documents_matching(tx.session, q)}
            query = query.where(_matching(Subscription, Subscription.id, q, col(Subscription.id).in_(quoted)))
        rows, after = _by_id(tx.session, query, Subscription.id, cursor, limit)
        return Page(of_subscriptions(tx, rows), after)


def invoices_page(
    resources: Resources,
    *,
    limit: int,
    cursor: str | None = None,
    q: str = "",
    status: str | None = None,
    since: date | None = None,
    until: date | None = None,
    **equal: str | None,
) -> Page[Invoice]:
    """Newest first. Both days are in UTC, and inclusive."""
    if since and until and until < since:
        raise Refused(Code.INVALID, "The dates end before they begin.", about="dates")
    sequence, issued_at = col(Invoice.sequence), col(Invoice.issued_at)
    query = select(Invoice).where(sequence.is_not(None), *_equal(Invoice, equal))
    if status:
        query = query.where(with_status([status]))
    if since:
        query = query.where(issued_at >= datetime.combine(since, time(), UTC))
    if until:
        query = query.where(issued_at < datetime.combine(until, time(), UTC) + timedelta(days=1))
    with resources.db.read() as session:
        if cursor:
            if (last := session.exec(select(sequence).where(Invoice.number == cursor)).first()) is None:
                raise Refused(Code.INVALID, "cursor: expected the `next` of an earlier page.", about="cursor")
            query = query.where(sequence < last)
        if checked(q):
            quoted = {hit.invoice for hit in documents_matching(session, q)}
            query = query.where(_matching(Invoice, Invoice.subscription, q, col(Invoice.number).in_(quoted)))
        rows = session.exec(query.order_by(sequence.desc()).limit(limit + 1)).all()
    return Page(rows[:limit], rows[limit - 1].number if rows[limit:] else None)


def _equal(table: Any, values: Mapping[str, str | None]) -> list[ColumnElement[bool]]:
    return [getattr(table, name) == value for name, value in values.items() if value is not None]


def _matching(
    table: type[Subscription | Invoice], subscription: Any, text: str, quoted: ColumnElement[bool]
) -> ColumnElement[bool]:
    """The rows of each account or subscription that matches. An OR in place of the union would read the whole table."""
    own = select(table.serial).join(SearchTerm, col(SearchTerm.account) == table.account).where(begins_with(text))
    own = own.where(~_OF_SUBSCRIPTION | (col(SearchTerm.text) == subscription))
    return col(table.serial).in_(own.union(select(table.serial).where(quoted)))


def _by_id(session: Session, query: Any, key: Any, cursor: str | None, limit: int) -> Page[Any]:
    rows = session.exec((query.where(key > cursor) if cursor else query).order_by(key).limit(limit + 1)).all()
    return Page(rows[:limit], rows[limit - 1].id if rows[limit:] else None)
