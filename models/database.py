"""Connections to the books, on SQLite or PostgreSQL."""

import select
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from math import inf
from pathlib import Path
from threading import Lock
from typing import Any

from sqlalchemy import URL, Connection, Engine, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError, DBAPIError, InterfaceError, InvalidatePoolError, OperationalError
from sqlalchemy.exc import TimeoutError as PoolTimeout
from sqlalchemy.pool import ConnectionPoolEntry
from sqlmodel import Session

from duebook.errors import BadInput, Unavailable

LOST_DATABASE = (OperationalError, InterfaceError, PoolTimeout)
"""Errors that end when the database is back."""
CONNECT_SECONDS = 5
BUSY_SECONDS = 30
TRUSTED_SECONDS = 1
"""A connection that has been idle for longer is tested before it is used: the network may have dropped it."""


class Database:
    def __init__(self, url: str, *, connections: int = 5, durable: bool = True) -> None:
        """Throwaway books need not be `durable`, and then never wait for the disk."""
        self.url = _parse(url)
        self.embedded = self.url.get_backend_name() == "sqlite"
        self.engine = _sqlite(self.url, connections, durable) if self.embedded else _postgres(self.url, connections)
        self._writer = self.engine.execution_options(writes=True)
        # SQLite has one writer, and its own waiting is a coarse sleep. Threads queue here instead.
        self._turn: AbstractContextManager[Any] = Lock() if self.embedded else nullcontext()

    @property
    def place(self) -> str:
        """Where it is, without the login."""
        if self.embedded:
            return str(self.url.database)
        return f"{self.url.host or 'localhost'}:{self.url.port or 5432}/{self.url.database or ''}"

    @contextmanager
    def read(self) -> Iterator[Session]:
        with Session(self.engine) as session:
            yield session

    @contextmanager
    def write(self) -> Iterator[Session]:
        """One transaction, committed when the block ends without an error."""
        with self._turn, Session(self._writer, expire_on_commit=False) as session:
            yield session
            session.commit()

    def check_reachable(self) -> None:
        try:
            with self.engine.connect():
                pass
        except DBAPIError as error:
            raise Unavailable(f"Cannot open the database at {self.place}: {_cause(error)}.") from None

    def close(self) -> None:
        self.engine.dispose()


def _parse(url: str) -> URL:
    wrong = BadInput("DUEBOOK_DATABASE_URL: expected a URL such as postgresql://user:password@host/duebook.")
    try:
        parsed = make_url(url)
    except (ArgumentError, ValueError):
        raise wrong from None
    if parsed.get_backend_name() in ("postgres", "postgresql"):
        return parsed.set(drivername="postgresql+psycopg2")
    if parsed.get_backend_name() != "sqlite" or not parsed.database:
        raise wrong
    return parsed


def _postgres(url: URL, connections: int) -> Engine:
    engine = create_engine(
        url,
        pool_size=connections,
        max_overflow=connections,
        pool_use_lifo=True,  # A few busy connections keep their caches warm.
        hide_parameters=True,
        connect_args={"connect_timeout": CONNECT_SECONDS, "application_name": "duebook", "client_encoding": "utf8"},
    )

    @event.listens_for(engine, "checkin")
    def put_back(_: Any, record: ConnectionPoolEntry) -> None:
        record.info["put_back"] = time.monotonic()

    @event.listens_for(engine, "checkout")
    def check(connection: Any, record: ConnectionPoolEntry, _: Any) -> None:
        # SQLAlchemy's own `pool_pre_ping` would add a round trip to each transaction of a billing run.
        if time.monotonic() - record.info.get("put_back", inf) > TRUSTED_SECONDS or _hung_up(connection):
            try:
                engine.dialect.do_ping(connection)
            except engine.dialect.loaded_dbapi.Error:
                raise InvalidatePoolError from None

    return engine


def _hung_up(connection: Any) -> bool:
    """An idle connection has something to read only when the server has said goodbye."""
    socket = select.poll()
    socket.register(connection, select.POLLIN)
    return bool(socket.poll(0))


def _sqlite(url: URL, connections: int, durable: bool) -> Engine:
    folder = Path(str(url.database)).parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"Cannot make the folder {folder}: {error.strerror}.") from None
    engine = create_engine(
        url, pool_size=connections, max_overflow=-1, hide_parameters=True, connect_args={"timeout": BUSY_SECONDS}
    )

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _: Any) -> None:
        connection.isolation_level = None
        for pragma in ("journal_mode=WAL", "foreign_keys=ON", f"synchronous={'FULL' if durable else 'OFF'}"):
            connection.execute(f"PRAGMA {pragma}")

    @event.listens_for(engine, "begin")
    def begin(connection: Connection) -> None:
        # SQLite ignores FOR UPDATE, so a write takes the whole file's lock before it reads.
        connection.exec_driver_sql("BEGIN IMMEDIATE" if connection.get_execution_options().get("writes") else "BEGIN")

    return engine


def _cause(error: DBAPIError) -> str:
    """In our words, since the driver's may quote the login."""
    known = {
        "password": "the login was rejected",
        "does not exist": "there is no such database or role",
        "translate host name": "the host name is unknown",
        "timeout": f"no answer in {CONNECT_SECONDS} s",
        "refused": "nothing is listening there",
        "not a database": "the file is not an SQLite database",
        "unable to open": "the file cannot be opened",
    }
    return next((cause for hint, cause in known.items() if hint in str(error.orig)), "the connection failed")
