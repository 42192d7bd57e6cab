"""The floor, and its worker: a workflow that wakes from a timer, runs three empty activities and then stays open."""

import asyncio
import signal
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import datetime, timedelta
from pathlib import Path

import psutil
from temporalio import activity, workflow
from temporalio.client import Client
from temporalio.worker import Worker

from benchmarks.rig import Contestant, Rig, each, until
from duebook.client import connect_temporal
from tests.runtime.processes import reaching
from worker import workflow_runner

QUEUE = "floor"
TIMEOUT = timedelta(minutes=5)
ASLEEP = 5
"""The length of a history that has reached its timer."""


@workflow.defn
class Floor:
    @workflow.run
    async def run(self, due: float, tally: str) -> None:
        await workflow.sleep(max(due - workflow.time(), 0.001))
        for _ in range(2):
            await workflow.execute_activity(nothing, start_to_close_timeout=TIMEOUT)
        await workflow.execute_activity(last, tally, start_to_close_timeout=TIMEOUT)
        # Closing costs Temporal much, and a subscription does not close.
        await workflow.wait_condition(lambda: False)


@activity.defn
async def nothing() -> None:
    pass


@activity.defn
async def last(tally: str) -> None:
    _add_one(Path(tally))


def _add_one(tally: Path) -> None:
    with tally.open("ab") as file:
        file.write(b".")


class FloorRival(Contestant):
    def __init__(self, worker: psutil.Process, temporal: Client, folder: Path) -> None:
        super().__init__(worker)
        self.temporal, self.folder = temporal, folder

    async def prepare(self, name: str, size: int, due: datetime) -> None:
        (tally := self.folder / name).touch()
        arguments, workflows = [due.timestamp(), str(tally)], [f"{name}.{n}" for n in range(size)]
        await each(
            lambda id: self.temporal.start_workflow(Floor.run, args=arguments, id=id, task_queue=QUEUE), workflows
        )

        async def last_is_asleep() -> bool:
            return (await self.temporal.get_workflow_handle(workflows[-1]).describe()).history_length >= ASLEEP

        await until(last_is_asleep)

    def finished(self, name: str) -> int:
        return (self.folder / name).stat().st_size


@asynccontextmanager
async def floor(rig: Rig) -> AsyncIterator[FloorRival]:
    temporal = await rig.namespace()
    (folder := rig.folder / temporal.namespace).mkdir()
    with rig.worker([sys.executable, "-m", __name__], reaching(temporal), folder) as worker:
        rival = FloorRival(worker, temporal, folder)
        await rival.warm_up()
        yield rival


async def work() -> None:
    stop = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stop.set)
    temporal, runner = await connect_temporal(), workflow_runner()
    async with Worker(
        temporal, task_queue=QUEUE, workflows=[Floor], activities=[nothing, last], workflow_runner=runner
    ):
        await stop.wait()


if __name__ == "__main__":
    asyncio.run(work())
