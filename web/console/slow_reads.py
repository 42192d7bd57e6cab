"""Figures that take too long to wait for. A page shows the last result with its time, and asks again."""

import time
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass, replace
from datetime import datetime
from threading import Lock, Thread
from typing import Any, Generic, TypeVar

from billing.transaction import real_now
from models.columns import UnreadableValue
from models.unreadable import collecting_unreadable

PATIENCE = 0.75
"""Seconds that a request waits for the work that it began."""
KEPT_FOR = 20
"""A result is used for this many times as long as it took, so that one page cannot keep the server busy."""
MOST_RUNNING, MOST_KEPT = 3, 12
T = TypeVar("T")


@dataclass(frozen=True)
class Reading(Generic[T]):
    """A result, if there is one yet."""

    value: T | None = None
    unreadable: Sequence[UnreadableValue] = ()
    at: datetime | None = None
    """When it was read, in real time, unless that was for this request."""
    pending: bool = False
    """A newer one is on its way."""


def read_now(work: Callable[[], T]) -> Reading[T]:
    with collecting_unreadable() as unreadable:
        return Reading(work(), unreadable)


@dataclass
class _Job:
    outcome: Future[Reading[Any]]
    earlier: Reading[Any]
    good_until: float = float("inf")


class SlowReads:
    """One for each server process. Requests for the same figures share one thread."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._jobs: dict[Hashable, _Job] = {}

    def read(self, key: Hashable, work: Callable[[], T]) -> Reading[T]:
        """An error of the work is raised once, and the next request tries again."""
        with self._lock:
            job = self._jobs.get(key)
            if begun := job is None or (job.outcome.done() and job.good_until < time.monotonic()):
                earlier = job.outcome.result() if job else Reading()
                if sum(not each.outcome.done() for each in self._jobs.values()) >= MOST_RUNNING:
                    return replace(earlier, pending=True)
                job = self._begin(key, work, earlier)
        assert job
        if not wait([job.outcome], PATIENCE if begun else 0).done:
            return replace(job.earlier, pending=True)
        if job.outcome.exception():
            with self._lock:
                self._jobs.pop(key, None)
        return replace(job.outcome.result(), at=None) if begun else job.outcome.result()

    def _begin(self, key: Hashable, work: Callable[[], Any], earlier: Reading[Any]) -> _Job:
        self._jobs.pop(key, None)
        if len(self._jobs) >= MOST_KEPT:
            del self._jobs[next(name for name, each in self._jobs.items() if each.outcome.done())]
        job = self._jobs[key] = _Job(Future(), earlier)
        # An executor's threads would hold up the server's shutdown.
        Thread(target=_run, args=(job, work), name="slow read", daemon=True).start()
        return job


def _run(job: _Job, work: Callable[[], Any]) -> None:
    began = time.monotonic()
    try:
        at, reading = real_now(), read_now(work)
    except Exception as error:
        job.outcome.set_exception(error)
    else:
        took = time.monotonic() - began
        job.good_until = began + (took * KEPT_FOR if took > PATIENCE else 0)
        job.outcome.set_result(replace(reading, at=at))
