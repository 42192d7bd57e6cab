"""The loop in each worker that delivers webhooks."""

import asyncio
import threading
import time
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from fnmatch import fnmatchcase

import structlog

from backoffice.webhooks.endpoints import MAX_ENDPOINTS, list_endpoints, seal_secrets
from backoffice.webhooks.leases import PAGE, Failure, due_endpoints, end_lease, take_lease
from backoffice.webhooks.signing_secrets import sealed_with
from billing.resources import Resources

POLL_SECONDS = 0.5
IDLE_SECONDS = 3.0
"""Between polls while there is no endpoint."""
BATCH_SECONDS = 5
"""A sender begins deliveries for this long before it saves its position. A crash repeats at most these."""
log = structlog.get_logger()


@asynccontextmanager
async def delivering_webhooks(resources: Resources) -> AsyncIterator[None]:
    """It has a thread, a loop and a pool of its own, so that a slow endpoint cannot delay billing."""
    await asyncio.to_thread(_seal_or_warn, resources)
    loop, stop = asyncio.new_event_loop(), asyncio.Event()

    def run() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            # Each endpoint may keep a thread waiting on DNS.
            loop.set_default_executor(ThreadPoolExecutor(2 * MAX_ENDPOINTS, "webhooks"))
            runner.run(Dispatcher(resources).run(stop))

    thread = threading.Thread(target=run, name="webhooks", daemon=True)
    thread.start()
    try:
        yield
    finally:
        loop.call_soon_threadsafe(stop.set)
        await asyncio.to_thread(thread.join)


def _seal_or_warn(resources: Resources) -> None:
    if resources.settings.keyring:
        seal_secrets(resources)
    elif clear := [each.id for each in list_endpoints(resources)[0] if not sealed_with(each.secret)]:
        log.warning("webhook secrets are stored in the clear; set DUEBOOK_PAYLOAD_KEYS to seal them", endpoints=clear)


class Dispatcher:
    """Polls for endpoints that are behind the feed, and runs one sender for each."""

    def __init__(self, resources: Resources) -> None:
        self.resources = resources
        self._keyring = resources.settings.keyring
        self._sending: dict[str, asyncio.Task[None]] = {}
        self._database = asyncio.Lock()
        """However many endpoints there are, they use one of the database's connections at a time."""

    async def run(self, stop: asyncio.Event) -> None:
        while not stop.is_set():
            pause = await self._start_senders()
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), pause)
        for task in self._sending.values():
            task.cancel()
        await asyncio.gather(*self._sending.values(), return_exceptions=True)

    async def _start_senders(self) -> float:
        try:
            async with self._database:
                due = await asyncio.to_thread(due_endpoints, self.resources)
        except Exception as error:
            log.warning("webhook endpoints could not be read", error=error)
            return IDLE_SECONDS
        self._sending = {name: task for name, task in self._sending.items() if not task.done()}
        for name in set(due or ()) - self._sending.keys():
            self._sending[name] = asyncio.create_task(self._send_all(name))
        return IDLE_SECONDS if due is None else POLL_SECONDS

    async def _send_all(self, name: str) -> None:
        try:
            while await self._send_batch(name):
                pass
        except Exception:
            log.exception("webhooks could not be sent", endpoint=name)
            await asyncio.sleep(IDLE_SECONDS)

    async def _send_batch(self, name: str) -> bool:
        """Send events in order, up to the first that fails. True if more are waiting."""
        from backoffice.webhooks.posting import open_http, post  # Workers without an endpoint need no HTTP client.

        async with self._database:
            leased = await asyncio.to_thread(take_lease, self.resources, name)
        if leased is None:
            return False
        endpoint, page = leased
        position, failure, until = endpoint.position, None, time.monotonic() + BATCH_SECONDS
        try:
            async with open_http() as http:
                for event in page.events:
                    wanted = any(fnmatchcase(event.type, pattern) for pattern in endpoint.types)
                    if wanted and (failure := await post(http, endpoint, event, self._keyring)):
                        return False
                    position = event.position
                    if time.monotonic() > until:
                        return True
            position = page.last
            return len(page.events) == PAGE
        except Exception as error:
            # It counts as the endpoint's failure, so that it shows in the list and is not tried for ever.
            failure = Failure(f"an unexpected {type(error).__name__}")
            raise
        finally:
            async with self._database:
                await asyncio.to_thread(end_lease, self.resources, endpoint, position, failure)
