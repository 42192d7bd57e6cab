"""`duebook simulate`."""

import asyncio
import json
from pathlib import Path
from typing import Annotated

import typer

from activities.logs import configure_logging
from activities.settings import Settings
from runtime.scenario import read_scenario
from runtime.simulation import simulated


def register(app: typer.Typer) -> None:
    app.command()(simulate)


def simulate(file: Path, as_json: Annotated[bool, typer.Option("--json")] = False) -> None:
    """Run a scenario on a throwaway server and database."""
    configure_logging("warning")

    async def run() -> None:
        async with simulated(read_scenario(file), Settings()) as rehearsal:
            for event in rehearsal.story():
                print(json.dumps(event))

    asyncio.run(run())
