"""The seller's own ids for accounts and subscriptions."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, Literal

from sqlalchemy import ColumnElement, Index
from sqlmodel import Field, Session, SQLModel, col, select

from models.columns import account_id, word

Owner = Literal["account", "subscription"]


class MetadataEntry(SQLModel, table=True):
    __tablename__ = "metadata_entries"
    __table_args__ = (Index("ix_metadata_entries_value", "kind", "name", "value", "owner"),)

    kind: Owner = word(primary_key=True)
    owner: str = Field(primary_key=True)
    """An account's id, or a subscription's serial."""
    name: str = Field(primary_key=True)
    value: str
    account: str = account_id()


def entries_of(session: Session, kind: Owner, owners: Iterable[str]) -> list[MetadataEntry]:
    query = select(MetadataEntry).where(MetadataEntry.kind == kind, col(MetadataEntry.owner).in_(owners))
    return sorted(session.exec(query), key=lambda entry: entry.name)


def metadata_of(session: Session, kind: Owner, owners: Iterable[str]) -> dict[str, dict[str, str]]:
    """By owner, for those that have any."""
    found = defaultdict[str, dict[str, str]](dict)
    for entry in entries_of(session, kind, owners):
        found[entry.owner][entry.name] = entry.value
    return dict(found)


def has_metadata(kind: Owner, owner: Any, wanted: Mapping[str, str]) -> list[ColumnElement[bool]]:
    """Conditions on the column `owner`."""
    owners = select(MetadataEntry.owner)
    return [col(owner).in_(owners.filter_by(kind=kind, name=name, value=value)) for name, value in wanted.items()]


def has_any(kind: Owner, owner: Any) -> ColumnElement[bool]:
    return select(MetadataEntry.name).where(MetadataEntry.kind == kind, MetadataEntry.owner == owner).exists()
