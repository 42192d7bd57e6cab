"""How long a subscription's history gets.

It lives on a test clock, where each timer's two events become an update's two and a marker: an upper bound.
"""

from datetime import UTC, datetime
from pathlib import Path

from temporalio.client import Client

from adapters.policy_file import load_policy
from adapters.settings import Settings
from benchmarks.rig import Rig
from benchmarks.verdicts import judge
from runtime.rehearsal import rehearsing

START = datetime(2027, 1, 31, tzinfo=UTC)


async def history_lengths(temporal: Client, home: Path, years: int) -> list[int]:
    """The events of each run that went from one advance notice to the next."""
    async with rehearsing(
        temporal, Settings(home=home, database_url=None, smtp_url=None), load_policy(), START
    ) as rehearsal:
        who = {"subscription": "acme", "account": "acme", "email": "ada@example.com"}
        await rehearsal.send("subscribe", {**who, "seats": {"meetings": 3}, "method": {"id": "visa", "token": "ok"}})
        await rehearsal.clock.advance(START.replace(year=START.year + years))
    lengths, run = [], (await temporal.get_workflow_handle("subscription/acme").describe()).run_id
    while run:
        events = (await temporal.get_workflow_handle("subscription/acme", run_id=run).fetch_history()).events
        lengths.append(len(events))
        run = events[0].workflow_execution_started_event_attributes.continued_execution_run_id
    return lengths[-2:0:-1]


async def history(rig: Rig, years: int) -> list[bool]:
    lengths = await history_lengths(await rig.namespace(), rig.folder / "history", years)
    print(f"{len(lengths)} months: {min(lengths)} to {max(lengths)} events each, and {lengths[-1]} in the last")
    return [judge(f"History events in a month, over {years} years", max(lengths), most=60)]
