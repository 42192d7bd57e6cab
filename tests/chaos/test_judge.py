import tomllib
from collections import Counter
from types import SimpleNamespace

from tests.chaos.customers import CREDITS, REFUND
from tests.chaos.judge import judge_signals, judge_usage, unannounced
from tests.chaos.senders import CATALOGUE, Senders
from tests.recovery.conftest import harness, open_harness  # noqa: F401 (fixtures)


def test_a_signal_that_is_doubled_or_lost_is_a_fault(harness):  # noqa: F811
    def faults(**sent):
        signals = Counter({("acme", name): times for name, times in sent.items()})
        return judge_signals(harness.resources, SimpleNamespace(signals=signals)).faults

    harness.subscribe(paid_until="2027-02-10T00:00:00Z")
    for _ in range(2):
        harness.do("buy_credits", credits=CREDITS)
    harness.do("refund", invoice="INV-000001", amount=REFUND)
    assert faults(buy_credits=2, refund=1) == []
    assert faults(buy_credits=1, refund=2, cancel=1) == [
        "buy_credits for acme: sent 1, took effect 2",
        "cancel for acme: sent 1, took effect 0",
        "refund for acme: sent 2, took effect 1",
        "credits of acme: 225, where 125 are due",
        "renews against its customer's wish: acme",
    ]
    assert unannounced(harness.resources, {"a-run"}) == ["a-run"]


async def test_a_usage_event_that_is_doubled_or_lost_is_a_fault(tell):
    def faults(units):
        senders.units[name] = units
        return judge_usage(story.resources, senders).faults

    story, senders, name = await tell(tomllib.loads(CATALOGUE)), Senders(1, None), "metered-000"
    await story.subscribe(
        account=name, subscription=name, plan="metered", seats=None, paid_until="2027-01-02T00:00:00Z"
    )
    senders.began[name] = "2027-01-01T00:00:00Z"
    for event in "ab":
        await story.do("record_usage", subscription=name, id=event, meter="calls", quantity=3)
    await story.at("2027-01-02")
    assert faults(6) == []
    assert faults(3) == ["usage of metered-000: 8.00 owed, 11.00 invoiced, 11.00 charged"]
    assert faults(9) == ["usage of metered-000: 14.00 owed, 11.00 invoiced, 11.00 charged"]
    senders.answers.update(events=2, accepted=3)
    assert faults(6) == ["2 usage events were accepted 3 times"]
