"""Connections to the books, on SQLite or PostgreSQL."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from datetime import timedelta
from pathlib import Path
from threading import Lock
from typing import Any

from sqlalchemy import URL, Connection, Engine, create_engine, event, make_url
from sqlalchemy.engine import ExceptionContext
from sqlalchemy.exc import ArgumentError, DBAPIError, InterfaceError, OperationalError
from sqlalchemy.exc import TimeoutError as PoolTimeout
from sqlmodel import Session

from duebook.errors import BadInput, Unavailable
from models.clock import DATABASE_CLOCK, MOST_SKEW_SECONDS, ClocksDisagree, RemoteClock, unix_seconds

LOST_DATABASE = (OperationalError, InterfaceError, PoolTimeout, ClocksDisagree)
"""Errors that end when the database is back, a lock is free or a clock is set right."""
CONNECT_SECONDS = 5
BUSY_SECONDS = 30
IDLE_SECONDS = 20
"""PostgreSQL ends a write transaction whose process is silent for this long, and so frees its locks."""
LOCK_SECONDS = 5
"""The longest wait for a lock. It is well under `IDLE_SECONDS`, so that a frozen process's waiting transactions
have given up by then. Otherwise each in turn would get the lock and hold it for as long again."""
KEEPALIVES = {
    "keepalives": 1,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "keepalives_count": 3,
    "tcp_user_timeout": 25_000,
}
"""A database host that has vanished is noticed in 25 s. The URL's query may set other values."""
_IDLE_TOO_LONG = "25P03"


def timeouts() -> str:
    """SQL expressions that limit one transaction. A pooler such as PgBouncer would hand a session's settings on."""
    limits = {
        "lock_timeout": LOCK_SECONDS,
        "idle_in_transaction_session_timeout": IDLE_SECONDS,
        "tcp_user_timeout": IDLE_SECONDS,  # A process that froze while it was sent rows does not count as idle.
    }
    return ", ".join(f"set_config('{name}', '{round(seconds * 1000)}', true)" for name, seconds in limits.items())


class Database:
    def __init__(self, url: str, *, connections: int = 5, durable: bool = True) -> None:
        """Throwaway books need not be `durable`, and then never wait for the disk."""
        self.url = _parse(url)
        self.embedded = self.url.get_backend_name() == "sqlite"
        self.engine = _sqlite(self.url, connections, durable) if self.embedded else _postgres(self.url, connections)
        if self.embedded:
            DATABASE_CLOCK.forget()
        self.temporal_clock = RemoteClock()
        """A worker reads it regularly, and writes nothing while the database's clock disagrees with it."""
        self._writer = self.engine.execution_options(writes=True)
        # SQLite has one writer, and its own waiting is a coarse sleep. Threads queue here instead.
        self._write_lock: AbstractContextManager[Any] = Lock() if self.embedded else nullcontext()

    @property
    def place(self) -> str:
        """Where it is, without the login."""
        if self.embedded:
            return str(self.url.database)
        return f"{self.url.host or 'localhost'}:{self.url.port or 5432}/{self.url.database or ''}"

    @contextmanager
    def read(self) -> Iterator[Session]:
        """A reader holds up no billing, so it has no timeouts, and an export may wait on a slow pipe."""
        with Session(self.engine) as session:
            yield session

    @contextmanager
    def write(self, ask: str = "NULL") -> Iterator[Session]:
        """One transaction, committed when the block ends without an error.

        Its first statement sets the timeouts and reads the clock. The SQL expression `ask` goes with it, to save a
        round trip, and its value is `session.info["answer"]`.
        """
        with self._write_lock, Session(self._writer, expire_on_commit=False) as session:
            session.info["answer"] = self._begin(session.connection(), ask)
            self.check_clock()
            yield session
            if session.in_transaction():
                session.commit()

    def ask(self, expression: str) -> Any:
        """The value of an SQL expression. The clock is read too."""
        with self.engine.connect() as connection:
            return self._begin(connection, expression)

    def _begin(self, connection: Connection, ask: str) -> Any:
        if self.embedded:
            return connection.exec_driver_sql(f"SELECT {ask}").scalar()
        asked_at, clock = time.monotonic(), "date_part('epoch', clock_timestamp())"
        answer, seconds, *_ = connection.exec_driver_sql(f"SELECT {ask}, {clock}, {timeouts()}").one()
        DATABASE_CLOCK.note(seconds, asked_at=asked_at)
        return answer

    def clock_fault(self) -> str | None:
        """A sentence, if the books' time and Temporal's are too far apart."""
        if (theirs := self.temporal_clock.seconds()) is None:
            return None
        if abs(ahead := unix_seconds() - theirs) <= MOST_SKEW_SECONDS:
            return None
        whose, way = "This host's" if self.embedded else "The database's", "ahead of" if ahead > 0 else "behind"
        gap = timedelta(seconds=round(abs(ahead)))
        return f"{whose} clock is {gap} {way} Temporal's, so nothing is billed; set the wrong one right."

    def check_clock(self) -> None:
        if fault := self.clock_fault():
            raise ClocksDisagree(fault)

    def check_reachable(self) -> None:
        try:
            self.engine.connect().close()
        except DBAPIError as error:
            raise Unavailable(f"Cannot open the database at {self.place}: {_cause(error)}.") from None

    def compact(self) -> bool:
        """Write SQLite's file anew and empty its log, since both keep old values. False if a reader was in the way."""
        if not self.embedded:
            return True
        with self._write_lock, closing(sqlite3.connect(self.place, timeout=1, isolation_level=None)) as books:
            books.execute("VACUUM")
            busy, *_ = books.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
        return not busy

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
        with_keepalives(url),
        pool_size=connections,
        max_overflow=connections,
        pool_use_lifo=True,  # A few busy connections keep their caches warm.
        pool_pre_ping=True,
        hide_parameters=True,
        connect_args={"connect_timeout": CONNECT_SECONDS, "application_name": "duebook", "client_encoding": "utf8"},
    )
    event.listen(engine, "handle_error", as_lost_connection)
    return engine


def with_keepalives(url: URL) -> URL:
    return url.update_query_dict({name: str(value) for name, value in KEEPALIVES.items() if name not in url.query})


def as_lost_connection(context: ExceptionContext) -> OperationalError | None:
    """The driver calls a transaction that PostgreSQL ended an internal error, which would be taken for a bug."""
    error = context.original_exception
    if getattr(error, "pgcode", None) == _IDLE_TOO_LONG:
        context.is_disconnect = True
    if context.is_disconnect and isinstance(context.sqlalchemy_exception, DBAPIError) and not context.is_pre_ping:
        return OperationalError(None, None, error, connection_invalidated=True)
    return None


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
        # PostgreSQL has these two. SQLite's own arithmetic is not exact beyond 64 bits.
        connection.create_function("numeric_add", 2, lambda a, b: str(int(a) + int(b)))
        connection.create_function("numeric_larger", 2, lambda a, b: max(a, b, key=int))

    @event.listens_for(engine, "begin")
    def begin(connection: Connection) -> None:
        # SQLite ignores FOR UPDATE, so a write takes the whole file's lock before it reads.
        connection.exec_driver_sql("BEGIN IMMEDIATE" if connection.get_execution_options().get("writes") else "BEGIN")

    return engine


def _cause(error: DBAPIError) -> str:
    """A fixed sentence, since the driver's may quote the login."""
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
