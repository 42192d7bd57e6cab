"""What a user may use. A seller's application asks on every request, so this route is kept short."""

import asyncio
import re
import threading
from concurrent.futures import ThreadPoolExecutor

from fastapi import FastAPI, Request, Response
from pydantic import TypeAdapter, ValidationError
from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from duebook.errors import Code, Refused, Unavailable
from duebook.fields import ID_PATTERN, Text, describe
from duebook.state import Entitlement
from models.database import CONNECT_SECONDS, Database
from models.entitlement import entitlement
from web.api.requests import only_parameters

THREADS = 4
_USER = TypeAdapter[str](Text)
_PARAMETERS = [
    {"name": "account", "in": "path", "required": True, "schema": {"type": "string", "pattern": ID_PATTERN}},
    {"name": "user", "in": "query", "description": "As in `assign_seat`.", "schema": _USER.json_schema()},
]


class Entitlements:
    """Nothing is cached. The connections and threads are its own, so it never waits behind a slower route."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self._threads = ThreadPoolExecutor(THREADS, "access")
        self._connections: dict[int, Connection] = {}

    async def read(self, account: str, user: str | None) -> Entitlement | None:
        if self._db.embedded:
            # An SQLite reader never waits for a writer, and is done before a thread would have woken.
            return self._read(account, user)
        try:
            async with asyncio.timeout(CONNECT_SECONDS):
                return await asyncio.get_running_loop().run_in_executor(self._threads, self._read, account, user)
        except TimeoutError:
            raise Unavailable("The database is out of reach.") from None

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        for connection in self._connections.values():
            connection.close()

    def _read(self, account: str, user: str | None) -> Entitlement | None:
        thread = threading.get_ident()
        if kept := self._connections.get(thread):
            try:
                return _once(kept, account, user)
            except DBAPIError:
                # It may only have gone stale. Testing it first would double the cost of every read.
                self._connections.pop(thread).close()
        fresh = self._connections[thread] = self._db.engine.connect()
        if not self._db.embedded:
            fresh.execution_options(isolation_level="AUTOCOMMIT")
        fresh.detach()  # The pool keeps its full size for other work.
        return _once(fresh, account, user)


def _once(connection: Connection, account: str, user: str | None) -> Entitlement | None:
    try:
        return entitlement(connection, account, user)
    finally:
        connection.rollback()


def add_access(app: FastAPI, entitlements: Entitlements) -> None:
    @app.get(
        "/v1/accounts/{account}/access",
        tags=["Reads"],
        response_model=Entitlement,
        openapi_extra={"parameters": _PARAMETERS},
    )
    async def get_access(request: Request) -> Response:
        """The best access among the account's subscriptions, and the products that the user is entitled to."""
        only_parameters(request, "user")
        account, user = request.path_params["account"], request.query_params.get("user")
        if not re.fullmatch(ID_PATTERN, account):
            raise Refused(Code.INVALID, "account: expected an id of 1 to 128 letters, digits, '_', '.' or '-'.")
        try:
            user = _USER.validate_python(user) if user else None
        except ValidationError as error:
            raise Refused(Code.INVALID, f"user: {describe(error)}.") from None
        if (found := await entitlements.read(account, user)) is None:
            raise Refused(Code.NOT_FOUND, f"There is no account {account}.")
        return Response(found.model_dump_json(), media_type="application/json")
