"""Opening the settings, the books and Temporal for a subcommand, with each failure as a one-sentence error.

SQLAlchemy and Temporal's SDK are slow to import, so each is loaded only by the function that needs it.
"""

import asyncio
import logging
import signal
import sys
import threading
from collections.abc import Awaitable, Coroutine, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import ValidationError

from adapters.settings import Settings
from cli.output import note
from duebook.errors import BadInput, DuebookError, Unavailable
from duebook.fields import describe
from runtime.dev_home import dev_server_address

if TYPE_CHECKING:
    from billing.resources import Resources
    from duebook.client import Client
    from rules.policy import Policy

WORKER_SECONDS = 6
"""Long enough for a worker that is just starting, or that takes over from one that died."""
WATCH_SECONDS = 3
T = TypeVar("T")


def open_settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        name, _, fault = describe(error).partition(": ")
        raise BadInput(f"DUEBOOK_{name.upper()}: {fault}.") from None


@contextmanager
def open_resources(
    settings: Settings | None = None, *, create: bool = False, policy: "Policy | None" = None
) -> Iterator["Resources"]:
    """The books, with only warnings logged. Without `create`, embedded books that are not there yet are an error."""
    settings = settings or open_settings()
    if not create and not settings.database_url and not (settings.home / "books.db").exists():
        raise Unavailable(
            f"There are no books in {settings.home.absolute()}; "
            "start `duebook dev` here, or set DUEBOOK_HOME or DUEBOOK_DATABASE_URL."
        )
    from billing.resources import Resources

    log_quietly(settings)
    with Resources(settings, policy) as resources:
        _warn_of_unused_policy_file(resources)
        yield resources


def _warn_of_unused_policy_file(resources: "Resources") -> None:
    from adapters.policy_file import PolicyFile, changed_settings

    file, record = resources.own_policy, resources.active.record
    if not (isinstance(file, PolicyFile) and file.path and record and record.toml):
        return
    if differing := changed_settings(record.toml, file.toml):
        more = f" and {len(differing) - 3} more" if len(differing) > 3 else ""
        note(
            f"{file.path} is not the policy in force, and is not used: it differs in {', '.join(differing[:3])}{more}. "
            f"This uses policy {record.id}, which `duebook policy show` prints."
        )


def log_quietly(settings: Settings) -> None:
    """A short command logs only warnings, unless DUEBOOK_LOG_LEVEL asks for more."""
    from adapters.logs import configure_logging

    configure_logging(settings.log_level if "log_level" in settings.model_fields_set else "warning")


async def open_client(*, needs_worker: bool = False) -> "Client":
    import structlog

    from duebook.client import Client
    from runtime.core_logs import relay_core_logs

    settings = open_settings()
    if needs_worker or not structlog.is_configured():
        log_quietly(settings)
        if "log_level" not in settings.model_fields_set:
            # The SDK logs each retry and each abandoned call, which the command will explain in one sentence.
            for library in ("temporalio", "asyncio"):
                logging.getLogger(library).setLevel(logging.CRITICAL)
    relay_core_logs()
    client = await Client.connect(dev_server_address(settings.home), payload_keys=settings.keyring)
    if needs_worker:
        # Check before sending, so that no command is left waiting for a worker.
        if not await _worker_is_running(client):
            raise Unavailable("No worker is running, so nothing was sent; start `duebook dev` or `duebook worker`.")
        await asyncio.to_thread(_check_database)
    return client


async def wait_for_workers(client: "Client", work: Awaitable[T]) -> T:
    """Wait for `work` with no time limit, but raise as soon as the workers, Temporal or the database stop answering."""
    task = asyncio.ensure_future(work)
    try:
        while not (await asyncio.wait([task], timeout=WATCH_SECONDS))[0]:
            watch = asyncio.create_task(_worker_is_running(client))
            try:
                await asyncio.wait([task, watch], return_when=asyncio.FIRST_COMPLETED)
                if not task.done() and not watch.result():
                    raise Unavailable("Duebook's worker stopped answering.")
                if not task.done():
                    await asyncio.to_thread(_check_database)
            finally:
                watch.cancel()
                await asyncio.gather(watch, return_exceptions=True)
        return task.result()
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


async def _worker_is_running(client: "Client") -> bool:
    """It asks the seller's own workflow, which is started if there is none."""
    from duebook.addresses import ALL_ACCOUNTS, Workflow
    from duebook.presence import worker_responds

    seller = Workflow.parse(ALL_ACCOUNTS)
    return await worker_responds(client.temporal, seller.id, WORKER_SECONDS, start=lambda: client.tick(seller))


def _check_database() -> None:
    """A worker waits silently for a lost database, so check it from here if its URL is set."""
    if url := open_settings().database_url:
        from models.database import Database

        with closing(Database(url.get_secret_value())) as database:
            database.check_reachable()


def run(work: Coroutine[Any, Any, T]) -> T:
    """Ctrl-C, SIGTERM and a closed terminal all cancel it, so that it cleans up, and then end the command."""

    async def stoppable() -> T:
        if (task := asyncio.current_task()) and threading.current_thread() is threading.main_thread():
            for stop in (signal.SIGTERM, signal.SIGHUP):
                if signal.getsignal(stop) != signal.SIG_IGN:
                    asyncio.get_running_loop().add_signal_handler(stop, task.cancel)
        return await work

    try:
        return asyncio.run(stoppable())
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """As `run` does, for work that is not a coroutine: SIGTERM and a closed terminal act as Ctrl-C."""
    with ExitStack() as stack:
        for stop in (signal.SIGTERM, signal.SIGHUP) if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(stop) != signal.SIG_IGN:
                stack.callback(signal.signal, stop, signal.signal(stop, signal.default_int_handler))
        yield


def as_duebook_error(error: BaseException) -> DuebookError | None:
    """Translate a failure of the database, Temporal or a file. Only libraries that are already loaded are tested."""
    if "sqlalchemy" in sys.modules:
        from sqlalchemy import exc

        from models.database import LOST_DATABASE

        if isinstance(error, LOST_DATABASE):
            return Unavailable("The database stopped answering; try again once it is back.")
        if type(error) is exc.DatabaseError:
            return Unavailable("The database cannot be read; it is damaged, or it has just gone away.")
    if "temporalio" in sys.modules:
        from temporalio.service import RPCError, RPCStatusCode

        if isinstance(error, RPCError):
            if error.status in (RPCStatusCode.UNAVAILABLE, RPCStatusCode.DEADLINE_EXCEEDED, RPCStatusCode.CANCELLED):
                return Unavailable("Temporal stopped answering; try again once it is back.")
            return Unavailable(f"Temporal turned the call down: {error.message}")
    if isinstance(error, OSError) and error.strerror:
        return BadInput(f"{error.filename or 'Cannot read or write'}: {error.strerror}.")
    return None
