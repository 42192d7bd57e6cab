"""Column types that mean the same on SQLite and PostgreSQL."""

import os
from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, datetime
from threading import Lock
from typing import Any, NoReturn, TypeVar, get_args

import sqlalchemy as sa
from pydantic import TypeAdapter
from sqlalchemy import Dialect, TypeDecorator, event
from sqlalchemy.orm import InstanceState, Mapper, QueryContext
from sqlmodel import Field, SQLModel

from duebook.errors import DuebookError
from duebook.money import DECIMALS
from models.clock import unix_seconds

T = TypeVar("T")
KEEP_UNREADABLE = "keep_unreadable"
"""An execution option. With it, a row that has an unreadable value is loaded, and raises when that value is used."""
_PERSONAL_KEYS = ("folded", "user", "term", "text")

SQLModel.metadata.naming_convention = {
    "ix": "ix_%(table_name)s_%(column_0_N_name)s",
    "uq": "uq_%(table_name)s_%(column_0_N_name)s",
    "ck": "ck_%(table_name)s_%(constraint_name)s",
    "fk": "fk_%(table_name)s_%(column_0_name)s",
    "pk": "pk_%(table_name)s",
}


class UnreadableValue(DuebookError):
    """A stored value does not fit its type. The message says where it is, and never what it holds."""

    def __init__(self, table: str, column: str, key: str | None = None, account: str | None = None) -> None:
        super().__init__(table, column, key, account)
        self.table, self.column, self.key, self.account = table, column, key, account

    @property
    def place(self) -> dict[str, str]:
        """Where it is, as fields for logs and JSON."""
        place = {"table": self.table, "column": self.column, "row": self.key, "account": self.account}
        return {name: value for name, value in place.items() if value}

    def __str__(self) -> str:
        row = f" in row {self.key}" if self.key else ""
        owner = f" of account {self.account}" if self.account and self.account != self.key else ""
        return f"The stored value {self.table}.{self.column}{row}{owner} cannot be read."


class Unreadable:
    """Stands in for such a value until its row, and so its key, is known. Any use of it raises the error."""

    def __init__(self, error: UnreadableValue) -> None:
        self.error = error

    def _fail(self, *_: object) -> NoReturn:
        raise UnreadableValue(*self.error.args)

    __getattr__ = __getitem__ = __iter__ = __len__ = __bool__ = __int__ = __str__ = __format__ = __hash__ = _fail
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = __add__ = __radd__ = __sub__ = __rsub__ = __neg__ = _fail


class Checked(TypeDecorator[T]):
    """A type whose values are checked on every read."""

    place = ("?", "?")
    """Its table and column."""

    def result_processor(self, dialect: Dialect, coltype: Any) -> Callable[[Any], Any]:
        parse, check = self.impl_instance.result_processor(dialect, coltype), self.process_result_value

        def read(value: Any) -> Any:
            try:
                return None if value is None else check(parse(value) if parse else value, dialect)
            except Exception:  # A validator may raise anything, and its message quotes the value.
                return Unreadable(UnreadableValue(*self.place))

        return read

    def compare_values(self, x: Any, y: Any) -> bool:
        return not (isinstance(x, Unreadable) or isinstance(y, Unreadable)) and bool(x == y)


class UtcInstant(Checked[datetime]):
    impl = sa.DateTime(timezone=True)
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and (value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC))


class Stored(Checked[Any]):
    """An immutable value as JSON text."""

    impl = sa.Text
    cache_ok = True

    def __init__(self, shape: Any) -> None:
        super().__init__()
        self.shape = shape
        self._adapter = TypeAdapter(shape)

    def process_bind_param(self, value: Any, dialect: Dialect) -> str | None:
        return None if value is None else self._adapter.dump_json(value, exclude_none=True).decode()

    def process_result_value(self, value: str | None, dialect: Dialect) -> Any:
        return None if value is None else self._adapter.validate_json(value)


class Word(Checked[str]):
    """A string from a fixed set."""

    impl = sa.String
    cache_ok = True

    def __init__(self, known: frozenset[str] = frozenset()) -> None:
        super().__init__()
        self.known = known

    def process_result_value(self, value: str | None, dialect: Dialect) -> str | None:
        if self.known and value not in self.known:
            raise ValueError
        return value


class Whole(Checked[int]):
    """An integer. It is checked because SQLite lets any column hold text or a fraction."""

    impl = sa.BigInteger
    cache_ok = True

    def process_result_value(self, value: int | None, dialect: Dialect) -> int | None:
        if isinstance(value, str | bytes | float):
            raise TypeError
        return value


class Huge(Checked[int]):
    """An integer of up to 40 digits. SQLite holds it as text, and `models/database.py` gives it sums of such text."""

    impl = sa.Numeric(40, 0).with_variant(sa.Text, "sqlite")
    cache_ok = True

    def process_bind_param(self, value: int | None, dialect: Dialect) -> str | None:
        return None if value is None else str(value)

    def process_result_value(self, value: Any, dialect: Dialect) -> int:
        return int(value)


def is_bad(column: sa.Column[Any], embedded: bool) -> Any:
    """An SQL condition for the unreadable values that the database can tell by itself."""
    match column.type:
        case Word(known=known) if known:
            return column.not_in(sorted(known))
        case UtcInstant() if embedded:
            return column.is_not(None) & (sa.func.datetime(column).is_(None) | (sa.func.typeof(column) != "text"))
        case Whole() if embedded:
            return sa.func.typeof(column).not_in(["integer", "null"])
    return sa.false()


@event.listens_for(SQLModel, "after_mapper_constructed", propagate=True)
def _name_columns(mapper: Mapper[Any], model: type[SQLModel]) -> None:
    for column in mapper.columns:
        if isinstance(column.type, Checked):
            column.type.place = column.table.name, column.name
        if isinstance(column.type, Word) and not column.type.known:
            words = get_args(model.model_fields[column.name].annotation)
            column.type.known = frozenset(word for word in words if isinstance(word, str))


@event.listens_for(SQLModel, "load", propagate=True, raw=True)
@event.listens_for(SQLModel, "refresh", propagate=True, raw=True)
def _check_row(state: InstanceState[Any], context: QueryContext | None, *_: object) -> None:
    if Unreadable not in map(type, state.dict.values()):
        return
    errors = name_unreadable(state.mapper.primary_key, state.dict)
    if not (context and context.execution_options.get(KEEP_UNREADABLE)):
        raise UnreadableValue(*errors[0].args)


def name_unreadable(primary_key: Iterable[Any], row: Mapping[Any, Any]) -> list[UnreadableValue]:
    """Give each unreadable value of a row that row's key and account."""
    key = "/".join("*" if column.name in _PERSONAL_KEYS else str(row[column.name]) for column in primary_key)
    found = [value for value in row.values() if isinstance(value, Unreadable)]
    for value in found:
        table = value.error.table
        value.error = UnreadableValue(table, value.error.column, key, row.get(account_column(table)))
    return [value.error for value in found]


def account_column(table: str) -> str:
    """The column that names a row's account, if the table has it."""
    return "id" if table == "accounts" else "account"


_REQUIRED: Any = object()


def _column(kind: Any, default: Any, *rules: Any, **options: Any) -> Any:
    column = sa.Column(kind, *rules, nullable=default is None, **options)
    return Field(sa_column=column) if default is _REQUIRED else Field(default, sa_column=column)


def instant(default: Any = _REQUIRED) -> Any:
    return _column(UtcInstant, default)


def big(default: Any = _REQUIRED, **options: Any) -> Any:
    """A 64-bit integer. Sums are in the currency's smallest unit."""
    return _column(Whole, default, **options)


def huge() -> Any:
    return _column(Huge, _REQUIRED)


def stored(shape: Any, default: Any = _REQUIRED) -> Any:
    return _column(Stored(shape), default)


def word(default: Any = _REQUIRED, *, of: Iterable[str] = (), **options: Any) -> Any:
    """One of the field's `Literal` values, or else `of` these. A database enum would need a migration for each."""
    return _column(Word(frozenset(of)), default, **options)


def currency_code() -> Any:
    return word(of=DECIMALS)


def account_id(**options: Any) -> Any:
    return _column(sa.String, _REQUIRED, sa.ForeignKey("accounts.id", deferrable=True, initially="DEFERRED"), **options)


def index_where(name: str, *columns: str, where: str, unique: bool = False) -> sa.Index:
    return sa.Index(name, *columns, unique=unique, sqlite_where=sa.text(where), postgresql_where=sa.text(where))


_last_tick = 0
_ticking = Lock()


def ticks(count: int) -> range:
    """Microseconds of the books' time, none of which this process has given out before."""
    global _last_tick
    with _ticking:
        first = max(_last_tick + 1, int(unix_seconds() * 1_000_000))
        _last_tick = first + count - 1
    return range(first, first + count)


def new_id(prefix: str) -> str:
    """Sorts by creation. Its random part keeps it from being used again after a backup is restored."""
    return f"{prefix}_{ticks(1)[0]:014x}{os.urandom(6).hex()}"
