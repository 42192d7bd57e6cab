"""A batch of the floor, or of the plain design."""

import asyncio
import time

from benchmarks.baselines import QUEUE
from benchmarks.rig import Rig, Run, after, each, measure, until

WARM_UP = 40
ACTIVITIES_AT_ONCE = {"Floor": 100, "Plain": 3}
"""The SDK's default for the floor. The plain design renders in its threads, and more of them only fight for the GIL."""


async def baseline_run(rig: Rig, design: str, size: int) -> Run:
    client = await rig.namespace()
    folder = rig.folder / client.namespace
    folder.mkdir()
    settings = {
        "BENCH_DATABASE_URL": rig.postgres.new_database(),
        "BENCH_FOLDER": str(folder),
        "BENCH_ACTIVITIES": str(ACTIVITIES_AT_ONCE[design]),
    }

    async def start(names: list[str], due: float) -> None:
        await each(lambda name: client.start_workflow(design, due, id=name, task_queue=QUEUE), names)

    async def none_running() -> bool:
        return (await client.count_workflows('ExecutionStatus = "Running"')).count == 0

    with rig.worker("benchmarks.baselines", client, **settings) as worker:
        await client.execute_workflow(design, 0, id="first", task_queue=QUEUE)
        began = time.time()
        await start([f"warm-{n}" for n in range(WARM_UP)], 0)
        starting = (time.time() - began) / WARM_UP
        await asyncio.gather(*(client.get_workflow_handle(f"warm-{n}").result() for n in range(WARM_UP)))
        await until(none_running)
        due = after(5 + 1.3 * size * starting)
        await start([f"due-{n}" for n in range(size)], due.timestamp())
        return await measure(Run(size), worker, due, none_running)
