"""The servers that a benchmark runs on, its worker processes, and what they use."""

import asyncio
import os
import signal
import subprocess
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from itertools import count, islice
from pathlib import Path
from uuid import uuid4

import psutil
from temporalio.api.workflowservice.v1 import RegisterNamespaceRequest
from temporalio.client import Client

from runtime.temporal_server import TemporalServer
from tests.servers.postgres import PostgresServer

PATIENCE = 1800
"""Seconds that any one wait may take, so that a benchmark always ends."""
WARM_UP = 30
TRIES = 4
POLL_SECONDS = 0.1
SAMPLE_EVERY = 20


@dataclass
class Run:
    """One batch, from the instant that it fell due."""

    size: int
    seconds: float = 0
    cpu: dict[str, float] = field(default_factory=dict)
    """Milliseconds for each of the batch, by who spent them."""
    megabytes: float = 0
    """The peak resident memory of the worker and its PDF processes."""
    last_charge: float = 0
    """The seconds until then."""
    rescues: list[float] = field(default_factory=list)
    usage_waits: list[float] = field(default_factory=list)
    """The seconds that each batch of usage events took meanwhile."""

    @property
    def rate(self) -> float:
        return self.size / self.seconds

    @property
    def charge_rate(self) -> float:
        return self.size / self.last_charge

    @classmethod
    def total(cls, runs: Sequence["Run"]) -> "Run":
        size, spenders = sum(run.size for run in runs), {who for run in runs for who in run.cpu}
        return cls(
            size=size,
            seconds=sum(run.seconds for run in runs),
            cpu={who: sum(run.cpu.get(who, 0) * run.size for run in runs) / size for who in spenders},
            megabytes=max(run.megabytes for run in runs),
            last_charge=sum(run.last_charge for run in runs),
            rescues=[seconds for run in runs for seconds in run.rescues],
            usage_waits=[seconds for run in runs for seconds in run.usage_waits],
        )

    @property
    def cost(self) -> float:
        return sum(self.cpu.values())


@dataclass
class Rig:
    temporal: TemporalServer
    postgres: PostgresServer
    folder: Path

    async def namespace(self) -> Client:
        client = await Client.connect(self.temporal.address, namespace=f"bench-{uuid4().hex[:8]}")
        request = RegisterNamespaceRequest(namespace=client.namespace)
        request.workflow_execution_retention_period.FromTimedelta(timedelta(days=1))
        await client.workflow_service.register_namespace(request)
        return client

    @contextmanager
    def worker(self, command: Sequence[str | Path], settings: dict[str, str], folder: Path) -> Iterator[psutil.Process]:
        with (folder / "worker.log").open("w") as log:
            process = subprocess.Popen(command, env=os.environ | settings, stdout=log, stderr=log)
        try:
            yield psutil.Process(process.pid)
        except BaseException:
            print(*(folder / "worker.log").read_text().splitlines()[-5:], sep="\n", file=sys.stderr)
            raise
        finally:
            process.send_signal(signal.SIGTERM)
            with suppress(subprocess.TimeoutExpired):
                process.wait(30)
            process.kill()


class Meter:
    """CPU time and memory of this benchmark's own child processes."""

    def __init__(self, worker: psutil.Process) -> None:
        self.worker = worker
        self.megabytes = 0.0
        self._latest: dict[int, tuple[str, float]] = {}
        self.sample()
        self._start = dict(self._latest)

    def sample(self) -> None:
        processes = self.worker.children()
        resident = 0
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                ours = process == self.worker or process in processes
                who = "worker" if process == self.worker else "PDF" if ours else process.name()
                who = "idle rivals" if who.startswith("python") else who
                self._latest[process.pid] = (who, sum(process.cpu_times()[:2]))
                resident += process.memory_info().rss if ours else 0
        self.megabytes = max(self.megabytes, resident / 2**20)

    def per(self, size: int) -> dict[str, float]:
        spent: dict[str, float] = {}
        for pid, (who, seconds) in self._latest.items():
            spent[who] = spent.get(who, 0) + (seconds - self._start.get(pid, (who, 0))[1]) * 1000 / size
        return {who: cost for who, cost in spent.items() if cost >= 0.05}


async def until(condition: Callable[[], Awaitable[bool]], *, every: float = 0.25) -> None:
    async with asyncio.timeout(PATIENCE):
        while not await condition():
            await asyncio.sleep(every)


async def each(call: Callable[[str], Awaitable[object]], names: Iterable[str], *, at_once: int = 16) -> None:
    queue = iter(names)

    async def go_on() -> None:
        for name in queue:
            await call(name)

    await asyncio.gather(*(go_on() for _ in range(at_once)))


def after(seconds: float) -> datetime:
    return (datetime.now(UTC) + timedelta(seconds=seconds + 1)).replace(microsecond=0)


class Contestant(ABC):
    """A worker that stays up for a whole part, and is timed on batches that each fall due in one second."""

    def __init__(self, worker: psutil.Process) -> None:
        self.worker = worker
        self._names = (f"due{n}" for n in count())
        self._seconds_to_start = 0.1

    @abstractmethod
    async def prepare(self, name: str, size: int, due: datetime) -> None:
        """Returns when all of the batch is asleep."""

    @abstractmethod
    def finished(self, name: str) -> int:
        """How many of the batch have done their last activity."""

    async def warm_up(self) -> None:
        await self._prepare_timed(name := next(self._names), WARM_UP, after(6))
        await self.wait_for(name, WARM_UP)

    async def wait_for(self, name: str, size: int, meter: Meter | None = None) -> None:
        polls = count(1)

        async def all_finished() -> bool:
            if self.worker.status() == psutil.STATUS_ZOMBIE:
                raise SystemExit("A worker stopped.")
            if meter and next(polls) % SAMPLE_EVERY == 0:
                meter.sample()
            return self.finished(name) >= size

        await until(all_finished, every=POLL_SECONDS)

    async def batch(self, size: int) -> Run:
        for name in islice(self._names, TRIES):
            due = after(2 + 1.2 * size * self._seconds_to_start)
            await self._prepare_timed(name, size, due)
            if time.time() < due.timestamp() - 0.3:
                return await self.measure(name, Run(size), due)
            print("    A batch fell due before it was set up, and is left out.", flush=True)
            await self.wait_for(name, size)
        raise SystemExit("No batch could be set up in time; is the machine busy with something else?")

    async def measure(self, name: str, run: Run, due: datetime) -> Run:
        await asyncio.sleep(due.timestamp() - time.time() - 0.2)
        meter = Meter(self.worker)
        await self.wait_for(name, run.size, meter)
        run.seconds = time.time() - due.timestamp()
        meter.sample()
        run.cpu, run.megabytes = meter.per(run.size), meter.megabytes
        return run

    async def _prepare_timed(self, name: str, size: int, due: datetime) -> None:
        began = time.time()
        await self.prepare(name, size, due)
        self._seconds_to_start = (time.time() - began) / size


async def take_turns(batches: dict[str, Callable[[], Awaitable[Run]]], rounds: int) -> dict[str, list[Run]]:
    """One batch of each in every round. The order is reversed each time, so that a steady drift favours none."""
    runs: dict[str, list[Run]] = {name: [] for name in batches}
    for turn in range(rounds):
        for name in reversed(batches) if turn % 2 else batches:
            runs[name].append(await batches[name]())
        rates = ", ".join(f"{name} {made[-1].rate:.1f}" for name, made in runs.items())
        print(f"Round {turn + 1}, a second: {rates}; load {os.getloadavg()[0]:.1f}", flush=True)
    return runs
