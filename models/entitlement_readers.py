"""Reading entitlements through the bare drivers: SQLAlchemy, a thread or planning would each cost more than the query.

Nothing is cached. The connections are these readers' own, so a read never waits behind a slower route.
"""

import asyncio
import sqlite3
from collections.abc import Sequence
from typing import Any

import psycopg2
from psycopg2.extensions import POLL_OK, POLL_READ
from sqlalchemy.dialects.postgresql.psycopg2 import dialect as postgresql

from duebook.errors import Unavailable
from models.database import CONNECT_SECONDS, Database
from models.entitlement import QUERY

CONNECTIONS = 4
_OUT_OF_REACH = "The database is out of reach."
_POOLER_ERRORS = ("26000", "42P05")
"""A prepared statement is missing, or is already there: a pooler such as PgBouncer is sharing sessions."""


class _SqliteReader:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._query = QUERY.compile(dialect=db.engine.dialect)
        self._connection: Any = None

    async def read(self, account: str, user: str | None) -> Sequence[Any]:
        """It blocks the loop, briefly: in WAL mode a reader never waits for a writer."""
        if self._connection is None:
            self._connection = self._db.engine.raw_connection()
        values = {"account": account, "user": user}
        try:
            in_order = [values[name] for name in self._query.positiontup or ()]
            return list(self._connection.cursor().execute(self._query.string, in_order))
        except sqlite3.Error:
            raise Unavailable(_OUT_OF_REACH) from None

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()


class _PostgresReader:
    def __init__(self, db: Database) -> None:
        self._login = dict(db.engine.dialect.create_connect_args(db.url)[1])
        self._login |= {"application_name": "duebook", "client_encoding": "utf8", "async_": True}
        self._slots = asyncio.Semaphore(CONNECTIONS)
        self._idle: list[Any] = []
        numbered = QUERY.compile(dialect=postgresql(paramstyle="numeric_dollar"))  # type: ignore[no-untyped-call]
        self._plain = str(QUERY.compile(dialect=db.engine.dialect))
        self._prepare = f"PREPARE entitlement AS {numbered}"
        self._execute = f"EXECUTE entitlement({', '.join(f'%({name})s' for name in numbered.positiontup or ())})"
        self._prepared = True

    async def read(self, account: str, user: str | None) -> Sequence[Any]:
        # A connection may only have gone stale. Testing it first would double the cost of every read.
        for _ in range(2):
            try:
                async with asyncio.timeout(CONNECT_SECONDS), self._slots:
                    return await self._rows({"account": account, "user": user})
            except psycopg2.Error as error:
                self._prepared = self._prepared and error.pgcode not in _POOLER_ERRORS
                self.close()
            except TimeoutError:
                self.close()
                break
        raise Unavailable(_OUT_OF_REACH)

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()

    async def _rows(self, values: dict[str, str | None]) -> Sequence[Any]:
        new = not self._idle
        # Even an asynchronous connection blocks while its host's name is resolved.
        connection = await asyncio.to_thread(psycopg2.connect, **self._login) if new else self._idle.pop()
        try:
            if new:
                await _until_done(connection)
            cursor = connection.cursor()
            if new and self._prepared:
                cursor.execute(self._prepare)
                await _until_done(connection)
            cursor.execute(self._execute if self._prepared else self._plain, values)
            await _until_done(connection)
            rows: Sequence[Any] = cursor.fetchall()
        except BaseException:
            connection.close()
            raise
        self._idle.append(connection)
        return rows


async def _until_done(connection: Any) -> None:
    loop = asyncio.get_running_loop()
    while (needs := connection.poll()) != POLL_OK:
        watch, forget = (
            (loop.add_reader, loop.remove_reader) if needs == POLL_READ else (loop.add_writer, loop.remove_writer)
        )
        ready, socket = asyncio.Event(), connection.fileno()
        watch(socket, ready.set)
        try:
            await ready.wait()
        finally:
            forget(socket)


EntitlementReader = _SqliteReader | _PostgresReader


def open_entitlements(db: Database) -> EntitlementReader:
    """Its `read` gives the rows of `QUERY`: none if there is no such account."""
    return _SqliteReader(db) if db.embedded else _PostgresReader(db)
