"""The index by which accounts and subscriptions are found. It is written in the transaction that changes them."""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

from sqlalchemy import ColumnElement, Connection, delete
from sqlalchemy.dialects import postgresql, sqlite
from sqlmodel import Field, Session, SQLModel, col

from models.columns import word
from rules.search import term_of, terms_of

Source = Literal["account", "name", "email", "subscription", "customer"]
"""`account` and `subscription` are their ids, and `customer` is a gateway's id for the account."""


class Findable(NamedTuple):
    account: str
    source: Source
    text: str


class SearchTerm(SQLModel, table=True):
    """The key's order is the order of hits, so a search reads no more rows than it returns."""

    __tablename__ = "search_terms"
    __table_args__ = ({"sqlite_with_rowid": False},)

    term: bytes = Field(primary_key=True)
    partial: bool = Field(primary_key=True)
    account: str = Field(primary_key=True)
    source: Source = word(primary_key=True)
    text: str = Field(primary_key=True)


_INSERTS: dict[str, Any] = {
    "postgresql": postgresql.insert(SearchTerm).on_conflict_do_nothing(),
    "sqlite": sqlite.insert(SearchTerm).on_conflict_do_nothing(),
}


def add_terms(connection: Connection, texts: Iterable[Findable]) -> None:
    rows = [{"term": term, "partial": part, **each._asdict()} for each in texts for term, part in terms_of(each.text)]
    if rows:
        connection.execute(_INSERTS[connection.dialect.name], rows)


def remove_terms(session: Session, gone: Findable) -> None:
    terms = col(SearchTerm.term).in_([term for term, _ in terms_of(gone.text)])
    session.exec(delete(SearchTerm).where(terms).filter_by(**gone._asdict()))


def begins_with(text: str) -> ColumnElement[bool]:
    term = term_of(text)
    return (col(SearchTerm.term) >= term) & (col(SearchTerm.term) < term + b"\xff")  # UTF-8 never has this byte.
