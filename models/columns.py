"""Column types that mean the same on SQLite and PostgreSQL."""

import os
import time
from datetime import UTC, datetime
from threading import Lock
from typing import Any

from pydantic import TypeAdapter
from sqlalchemy import BigInteger, Column, DateTime, Dialect, ForeignKey, Index, String, Text, TypeDecorator, text
from sqlmodel import Field, SQLModel

SQLModel.metadata.naming_convention = {
    "ix": "ix_%(table_name)s_%(column_0_N_name)s",
    "uq": "uq_%(table_name)s_%(column_0_N_name)s",
    "ck": "ck_%(table_name)s_%(constraint_name)s",
    "fk": "fk_%(table_name)s_%(column_0_name)s",
    "pk": "pk_%(table_name)s",
}


class UtcInstant(TypeDecorator[datetime]):
    impl = DateTime(timezone=True)
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and (value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC))


class Stored(TypeDecorator[Any]):
    """An immutable value as JSON text, checked against its type on every read."""

    impl = Text
    cache_ok = True

    def __init__(self, shape: Any) -> None:
        super().__init__()
        self.shape = shape
        self._adapter = TypeAdapter(shape)

    def process_bind_param(self, value: Any, dialect: Dialect) -> str | None:
        return None if value is None else self._adapter.dump_json(value, exclude_none=True).decode()

    def process_result_value(self, value: str | None, dialect: Dialect) -> Any:
        return None if value is None else self._adapter.validate_json(value)


_REQUIRED: Any = object()


def _column(kind: Any, default: Any, *rules: Any, **options: Any) -> Any:
    column = Column(kind, *rules, nullable=default is None, **options)
    return Field(sa_column=column) if default is _REQUIRED else Field(default, sa_column=column)


def instant(default: Any = _REQUIRED) -> Any:
    return _column(UtcInstant, default)


def big(default: Any = _REQUIRED, **options: Any) -> Any:
    """A 64-bit integer. Sums are in the currency's smallest unit."""
    return _column(BigInteger, default, **options)


def stored(shape: Any, default: Any = _REQUIRED) -> Any:
    return _column(Stored(shape), default)


def word(default: Any = _REQUIRED) -> Any:
    """Text with a few known values. Not a database enum, which would need a migration for each new one."""
    return _column(String, default)


def account_id(**options: Any) -> Any:
    return _column(String, _REQUIRED, ForeignKey("accounts.id", deferrable=True, initially="DEFERRED"), **options)


def index_where(name: str, *columns: str, where: str, unique: bool = False) -> Index:
    return Index(name, *columns, unique=unique, sqlite_where=text(where), postgresql_where=text(where))


_last_tick = 0
_ticking = Lock()


def new_id(prefix: str) -> str:
    """Sorts by creation. Its random part keeps it from being used again after a backup is restored."""
    global _last_tick
    with _ticking:
        tick = _last_tick = max(_last_tick + 1, time.time_ns() // 1000)
    return f"{prefix}_{tick:014x}{os.urandom(6).hex()}"
