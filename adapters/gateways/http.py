"""HTTP to a provider: paced under its rate limit, and cut off when the call's time is spent."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import timedelta
from typing import Any

import httpx

from adapters.gateways.base import Outcome, Reply, Transfer
from duebook.errors import Unavailable

Json = dict[str, Any]
Call = Callable[[], AbstractContextManager[None]]

_UNREADABLE = (AttributeError, LookupError, TypeError, ValueError)
"""What reading a reply of an unexpected shape raises."""


class Failure(Exception):
    """A request did not succeed. It keeps the provider's code and never its message, which may quote a secret."""

    def __init__(self, outcome: Outcome, code: str, status: int | None = None) -> None:
        super().__init__(code)
        self.outcome = outcome
        self.code = code
        self.status = status


def too_precise(transfer: Transfer) -> Failure:
    """For a charge this is the seller's fault, and another gateway may take the sum. For a refund it is final."""
    return Failure(Outcome.HARD if transfer.refund_of else Outcome.FAULT, "amount_too_precise")


class HttpClient:
    """Sends a provider's requests. All those of one gateway call share one deadline."""

    def __init__(self, provider: str, rate: int, timeout: timedelta) -> None:
        self._provider = provider
        self._gap = 1 / rate
        self._timeout = timeout.total_seconds()
        self._client = httpx.Client(limits=httpx.Limits(max_connections=None))
        self._thread = threading.local()
        self._pacing = threading.Lock()
        self._free_at: dict[str, float] = {}
        # Below this level they log addresses, bodies and error messages, which hold tokens and personal details.
        for library in ("httpx", "httpcore", "stripe"):
            logging.getLogger(library).setLevel(logging.WARNING)

    def answer(self, ask: Callable[[], Reply], reference: str | None = None) -> Reply:
        """Make one call under the deadline, and return any failure as a `Reply`."""
        try:
            with self.deadline():
                return ask()
        except Failure as failure:
            return Reply(failure.outcome, reference, failure.code)

    @contextmanager
    def call(self) -> Iterator[None]:
        """Make one call under the deadline, and raise any failure as `Unavailable`."""
        try:
            with self.deadline():
                yield
        except Failure as failure:
            problem = "refused a request" if failure.outcome is Outcome.FAULT else "gave no usable answer"
            raise Unavailable(f"{self._provider} {problem} ({failure.code}).") from None

    def send(self, method: str, url: str, bucket: str = "", **request: Any) -> httpx.Response:
        """Send within `answer`, `call` or `deadline`. The rate limit applies to each bucket separately."""
        self._throttle(bucket)
        left = self.time_left()
        connecting = min(3, left / 4)
        timeout = httpx.Timeout(left - connecting, connect=connecting)
        try:
            return self._client.request(method, url, timeout=timeout, **request)
        except httpx.TimeoutException:
            raise Failure(Outcome.UNKNOWN, "timeout") from None
        except httpx.HTTPError:
            raise Failure(Outcome.UNKNOWN, "unreachable") from None

    def time_left(self) -> float:
        left: float = self._thread.deadline - time.monotonic()
        if left <= 0:
            raise Failure(Outcome.UNKNOWN, "timeout")
        return left

    def close(self) -> None:
        self._client.close()

    @contextmanager
    def deadline(self) -> Iterator[None]:
        """Make one call under the deadline, and raise any failure as it is."""
        self._thread.deadline = time.monotonic() + self._timeout
        try:
            yield
        except _UNREADABLE:
            raise Failure(Outcome.UNKNOWN, "unreadable_reply") from None

    def _throttle(self, bucket: str) -> None:
        with self._pacing:
            now = time.monotonic()
            wait = max(0, self._free_at.get(bucket, now) - now)
            # A request sent with no time left for its response would only leave the outcome unknown.
            if wait > self.time_left() / 2:
                raise Failure(Outcome.UNKNOWN, "rate_limited")
            self._free_at[bucket] = now + wait + self._gap
        time.sleep(wait)
