"""What a command costs on a large account, beside the same command on a small one."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial
from uuid import uuid4

from pydantic import SecretStr
from sqlalchemy import text

from adapters.policy_file import load_policy
from adapters.settings import Settings
from benchmarks.crowds import CROWDS, MONTHLY, POLICY, open_account, send
from benchmarks.rig import Rig
from benchmarks.sms import medians
from benchmarks.verdicts import judge
from billing.resources import Resources
from runtime.clocks import create_clock

SMALL = 10
"""Enough to fill a forecast, so that both sizes give an answer of one length."""
TURNS = 40
COMMANDS: dict[str, Callable[[Resources], object]] = {
    "adjust_credits": lambda resources: send(
        resources, "adjust_credits", account="acme", credits=1, reason="Benchmark"
    ),
    "set_seats": lambda resources: send(resources, "set_seats", subscription="main", seats={"meetings": 2}),
    "record_sms": lambda resources: send(
        resources, "record_sms", account="acme", id=uuid4().hex, characters=9, user="ada"
    ),
}
"""One for each kind of workflow."""


def command_times(rig: Rig, crowd: str, size: int) -> dict[str, list[float]]:
    """Each command's median milliseconds in the books, with `SMALL` of the crowd and with `size`."""
    with _crowded(rig, crowd, SMALL) as small, _crowded(rig, crowd, size) as large:
        return {
            name: medians([partial(command, small), partial(command, large)], TURNS, time.perf_counter)
            for name, command in COMMANDS.items()
        }


@contextmanager
def _crowded(rig: Rig, crowd: str, size: int) -> Iterator[Resources]:
    settings = Settings(home=rig.folder / uuid4().hex, database_url=SecretStr(rig.postgres.new_books()), smtp_url=None)
    with Resources(settings, load_policy(changes=POLICY), rehearsal="bench") as resources:
        create_clock(resources, "bench", datetime(2027, 1, 4, 12, tzinfo=UTC))
        open_account(resources)
        CROWDS[crowd](resources, size)
        with resources.db.write() as session:
            session.connection().execute(text("ANALYZE"))
        yield resources


async def accounts(rig: Rig, size: int) -> list[bool]:
    met = []
    for crowd in CROWDS:
        times = command_times(rig, crowd, size)
        listed = "; ".join(f"{name} {few:.1f} and {many:.1f}" for name, (few, many) in times.items())
        print(f"Median ms with {SMALL} and {size:,} {crowd}: {listed}")
        worst = max(many / few for few, many in times.values())
        met.append(judge("The worst of those ratios", worst, most=2 if crowd == MONTHLY else 1.2))
    return met
