import asyncio

from tests.chaos.meddler import CANCEL, RESET, TERMINATE
from tests.chaos.run import Plan, run
from tests.chaos.site import FREEZE, KILL, POSTGRES, SERVE, SMTP, TEMPORAL


async def test_money_moves_once_while_everything_crashes():
    verdict = await asyncio.to_thread(run, Plan(renewals=30, minutes=6, hurry=True))
    assert verdict.faults == []
    outcomes = ("renewals in the gateway's record", "signals that Temporal accepted", "credit notes")
    assert [verdict.counts[name] for name in outcomes] == [30, 20, 8]
    renewed, billed = (verdict.counts[f"months of usage closed by a {kind}"] for kind in ("renewal", "usage invoice"))
    assert renewed == 2
    assert billed > 0
    assert verdict.counts["receipts"] == 38 + renewed + billed + 4  # Each metered subscription has a closing invoice.
    assert verdict.counts["lines for late usage"] > 0
    assert verdict.counts["batches of usage that got no answer, or a 503"] > 0
    assert [verdict.counts[blow] for blow in (KILL, SERVE, FREEZE, TEMPORAL, POSTGRES, SMTP)] == [2, 2, 1, 1, 1, 1]
    assert all(verdict.counts[blow] for blow in (RESET, CANCEL, TERMINATE))
    assert verdict.counts["attempts left without an answer at first"] > 0
    assert verdict.counts["mails that failed at first"] > 0


async def test_the_judge_catches_a_broken_idempotency_key():
    verdict = await asyncio.to_thread(run, Plan(renewals=10, workers=1, minutes=3, hurry=True, break_key=True))
    assert verdict.counts["charged twice"] > 0
    assert verdict.faults[0].startswith("charged ")
