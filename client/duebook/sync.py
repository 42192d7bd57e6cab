"""The client for code that is not async."""

import asyncio
import os
import threading
from collections.abc import Coroutine
from datetime import timedelta
from typing import Any, Self, TypeVar

from duebook.client import Client
from duebook.commands import Command
from duebook.errors import Unavailable
from duebook.state import Answer, SubscriptionState, Upcoming, UsageAnswer
from duebook.usage_batches import UsageEvents, in_batches, total_of

T = TypeVar("T")


class SyncClient:
    """`Client`'s calls, blocking. Threads may share one. A process that forks makes its own after the fork."""

    def __init__(
        self, address: str | None = None, *, timeout: timedelta = timedelta(seconds=60), **options: Any
    ) -> None:
        """Connects as `Client.connect` does, or raises `Unavailable`."""
        self._process = os.getpid()
        self._loop, self._stop = asyncio.new_event_loop(), asyncio.Event()
        self._thread = threading.Thread(target=self._run_loop, name="duebook-client", daemon=True)
        self._thread.start()
        try:
            self._client = self._wait(Client.connect(address, timeout=timeout, **options))
        except BaseException:
            self.close()
            raise

    @classmethod
    def connect(cls, address: str | None = None, *, timeout: timedelta = timedelta(seconds=60), **options: Any) -> Self:
        return cls(address, timeout=timeout, **options)

    def send(self, command: Command) -> Answer:
        """Answers, raises `Refused`, or raises `Unavailable`, after which the same key is safe to send again."""
        return self._wait(self._client.send(command))

    def record_usage(self, events: UsageEvents) -> UsageAnswer:
        """Store any number of events, in batches. They are read in the caller's thread, as a database cursor needs."""
        return total_of([self._wait(self._client._record_batch(batch)) for batch in in_batches(events)])

    def signal(self, command: Command) -> None:
        """Send a command without waiting for it. It is durable once this returns."""
        self._wait(self._client.signal(command))

    def state(self, subscription: str) -> SubscriptionState:
        return self._wait(self._client.state(subscription))

    def forecast(self, subscription: str) -> list[Upcoming]:
        return self._wait(self._client.forecast(subscription))

    def close(self) -> None:
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._stop.set)
            self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run_loop(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._stop.wait())

    def _wait(self, call: Coroutine[Any, Any, T]) -> T:
        if os.getpid() != self._process or not self._thread.is_alive():
            call.close()
            raise Unavailable("This client was closed, or was made before its process forked; make a new one.")
        future = asyncio.run_coroutine_threadsafe(call, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()  # After Ctrl-C, it must not go on repeating in the background.
