"""The servers that a benchmark runs on, its worker processes, and what they use."""

import asyncio
import os
import signal
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from uuid import uuid4

import psutil
from temporalio.api.workflowservice.v1 import RegisterNamespaceRequest
from temporalio.client import Client

from runtime.temporal_server import TemporalServer
from tests.servers.postgres import PostgresServer

PATIENCE = 1800
"""Seconds that any one wait may take, so that a benchmark always ends."""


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
    rescues: list[float] = field(default_factory=list)
    usage_waits: list[float] = field(default_factory=list)
    """The seconds that each batch of usage events took meanwhile."""

    @property
    def rate(self) -> float:
        return self.size / self.seconds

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
    def worker(self, module: str, client: Client, **settings: str) -> Iterator[psutil.Process]:
        # None of the caller's own settings: they may name live gateways.
        inherited = {
            name: value for name, value in os.environ.items() if not name.startswith(("DUEBOOK_", "TEMPORAL_"))
        }
        places = {"TEMPORAL_ADDRESS": self.temporal.address, "TEMPORAL_NAMESPACE": client.namespace}
        with (self.folder / f"{client.namespace}.log").open("w") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", module], env=inherited | places | settings, stdout=log, stderr=log
            )
        try:
            yield psutil.Process(process.pid)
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

    async def take_turns() -> None:
        for name in queue:
            await call(name)

    await asyncio.gather(*(take_turns() for _ in range(at_once)))


def after(seconds: float) -> datetime:
    return (datetime.now(UTC) + timedelta(seconds=seconds + 1)).replace(microsecond=0)


async def measure(run: Run, worker: psutil.Process, due: datetime, finished: Callable[[], Awaitable[bool]]) -> Run:
    if time.time() > due.timestamp():
        raise SystemExit("The batch fell due before it was set up; is the machine busy with something else?")
    await asyncio.sleep(due.timestamp() - time.time() - 0.2)
    meter, polls = Meter(worker), 0

    async def done() -> bool:
        nonlocal polls
        polls += 1
        if polls % 6 == 0:
            meter.sample()
        return await finished()

    await until(done, every=0.5)
    run.seconds = time.time() - due.timestamp()
    meter.sample()
    run.cpu, run.megabytes = meter.per(run.size), meter.megabytes
    return run
