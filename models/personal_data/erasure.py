"""Blanking one account's rows as `columns.py` says, a limited number at a time."""

from collections import defaultdict
from collections.abc import Container, Sequence
from functools import cached_property
from typing import Any

from sqlalchemy import Row, delete, select, tuple_, update
from sqlmodel import Session, col

from duebook.events import EventType
from models.accounts import Account, ErasureProgress, Method
from models.columns import name_unreadable
from models.feed import EventRow
from models.invoices import Invoice
from models.outbox import Notice
from models.payments import Round
from models.personal_data.columns import NOBODY, TABLES, Held, erased_origin
from models.personal_data.ownership import Condition, has_member

ERASED_TABLES = {held.name: held for held in TABLES if held.is_erased}
_IDS_IN_A_STATEMENT = 5_000


class _Invoiced(Container[str]):
    """The descriptions on an account's invoices. Few accounts need them, so they are read on first use."""

    def __init__(self, session: Session, account: str) -> None:
        self._session, self._account = session, account

    @cached_property
    def _descriptions(self) -> set[str]:
        contents = self._session.scalars(select(col(Invoice.content)).where(col(Invoice.account) == self._account))
        return {line.description for content in contents for line in content.bill.lines}

    def __contains__(self, description: object) -> bool:
        return description in self._descriptions


def erase_rows(session: Session, account: str, progress: ErasureProgress, *, limit: int) -> ErasureProgress:
    """Goes on from `progress`, and returns how far it came."""
    names, invoiced, after = list(ERASED_TABLES), _Invoiced(session, account), progress.after
    for name in names[names.index(progress.table) :] if progress.table else ():
        held = ERASED_TABLES[name]
        keys = _erase_page(session, held, account, after, limit, invoiced)
        if not (limit := limit - len(keys)):
            # The key of a deleted row is personal, and is not needed to find the rest.
            return progress.but(table=name, after=() if held.deleted else keys[-1])
        after = ()
    return progress.but(table=None, after=())


def _erase_page(
    session: Session, held: Held, account: str, after: Sequence[object], limit: int, invoiced: Container[str]
) -> list[tuple[Any, ...]]:
    """Returns the keys of the rows."""
    assert held.owned
    table, connection, key = held.table, session.connection(), list(held.table.primary_key)
    wanted = [held.owned(table, account), held.only, *([tuple_(*key) > tuple(after)] if after else [])]
    read = table.c if held.rewritten else key
    rows = connection.execute(select(*read).where(*wanted).order_by(*key).limit(limit)).all()
    if not (keys := [tuple(row._mapping[column] for column in key) for row in rows]):
        return keys
    page = [*wanted, tuple_(*key) <= keys[-1]]
    connection.execute(delete(table).where(*page) if held.deleted else update(table).where(*page).values(held.blanked))
    for column in held.rewritten:
        _rewrite(session, held, column, rows, invoiced)
    return keys


def _rewrite(session: Session, held: Held, column: str, rows: Sequence[Row[Any]], invoiced: Container[str]) -> None:
    """Most rows come out alike, so each distinct value is written once."""
    (key,), values, keys = held.table.primary_key, {}, defaultdict[str, list[object]](list)
    for row in rows:
        name_unreadable([key], row._mapping)
        if (value := held.rewritten[column](row, invoiced)) != row._mapping[column]:
            values[repr(value)] = value
            keys[repr(value)].append(row._mapping[key])
    for name, value in values.items():
        for start in range(0, len(keys[name]), _IDS_IN_A_STATEMENT):
            chosen = key.in_(keys[name][start : start + _IDS_IN_A_STATEMENT])
            session.connection().execute(update(held.table).where(chosen).values({column: value}))


def erase_from_related(session: Session, account: str) -> None:
    """A manager and the accounts that it pays for appear in each other's rows. Call it before `erase_rows`."""
    if not (others := _related(session, account)):
        return
    acts = _acts(session, account)
    labels = set(session.scalars(select(col(Method.label)).where(col(Method.account) == account)))
    for other in others:
        # Someone who sent the same command to the other account too is known there in their own right.
        foreign = acts - _acts(session, other)
        for cause, by, actor in foreign:
            theirs = update(EventRow).filter_by(account=other, cause=cause, by=by, actor=actor)
            session.connection().execute(theirs.values(NOBODY))
        refunds = select(Round).where(col(Round.account) == other, col(Round.purpose) == "refund")
        for round_ in session.scalars(refunds).all() if foreign else ():
            if (round_.origin.cause, round_.origin.by, round_.origin.actor) in foreign:
                round_.origin = erased_origin(round_.origin)
        for notice in session.scalars(select(Notice).filter_by(account=other, name="refund")).all():
            if notice.facts.method and notice.facts.method in labels:
                notice.facts = notice.facts.but(method="the paying account's method")


def _acts(session: Session, account: str) -> set[tuple[str, str | None, str | None]]:
    """Each command that was sent to it, with who sent that."""
    sent = select(col(EventRow.cause), col(EventRow.by), col(EventRow.actor)).distinct()
    sent = sent.where(_of(account, EventType.COMMAND_ACCEPTED, EventType.COMMAND_REFUSED))
    return {(cause, by, actor) for cause, by, actor in session.connection().execute(sent) if by or actor}


def _of(account: str, *kinds: EventType) -> Condition:
    return (col(EventRow.account) == account) & col(EventRow.type).in_([kind.value for kind in kinds])


def _related(session: Session, account: str) -> set[str]:
    """Its managers and the accounts that it has managed, at any time."""

    def details(kind: EventType) -> Sequence[dict[str, Any]]:
        return session.scalars(select(col(EventRow.details)).where(_of(account, kind))).all()

    # One account pays for another only if both consolidate. No index finds those that have left a manager.
    if not any("consolidate" in each["fields"] for each in details(EventType.ACCOUNT_UPDATED)):
        return set()
    named = col(EventRow.type) == EventType.INVOICE_SCHEDULED.value, has_member(EventRow.details, "payer", account)
    paid_for = session.scalars(select(col(EventRow.account)).where(*named).distinct())
    managed = session.scalars(select(col(Account.id)).where(col(Account.managed_by) == account))
    payers = (each["payer"] for each in details(EventType.INVOICE_SCHEDULED))
    return {name for name in (*paid_for, *managed, *payers) if name and name != account}
