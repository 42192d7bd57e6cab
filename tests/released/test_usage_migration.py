"""The subscriptions of 0.1.0 take usage, in months that count from their anchors."""

import pytest
from sqlmodel import col, select

from adapters.policy_file import load_policy
from adapters.settings import Settings
from billing.resources import Resources
from billing.usage.recording import record_batch
from models.subscriptions import Subscription
from runtime.clocks import TestClock
from tests.in_process import InProcess
from tests.released.record import CLOCK, POLICY
from tests.released.test_plans_migration import RELEASE
from tests.released.test_releases import copy_to_postgres, restore
from tests.story import instant


class Restored(InProcess):
    """Only the subscription `annual` moves on, since the recording also has some that live on real time."""

    def __init__(self, resources):
        self.resources, self.clock, self.emails = resources, TestClock(resources, None, CLOCK), []

    def advance(self, to):
        self.clock.jump(to)
        self.tick("subscription/annual")


@pytest.mark.parametrize("engine", ["sqlite", "postgresql"])
def test_a_subscription_takes_usage_and_changes_to_a_metered_plan(engine, tmp_path, request):
    def use(name, quantity, used_at=None, subscription="annual"):
        event = {"subscription": subscription, "id": name, "meter": "calls", "quantity": quantity, "used_at": used_at}
        return [each.code for each in record_batch(resources, [event]).refused]

    stored, url = restore(RELEASE, tmp_path), None
    if engine == "postgresql":
        url = request.getfixturevalue("postgres").new_database()
        copy_to_postgres(stored, url)
    stored.close()
    with Resources(Settings(home=tmp_path, database_url=url), load_policy(changes=POLICY)) as resources:
        billing = Restored(resources)
        for each in billing.rows(select(Subscription).where(col(Subscription.ended_at).is_(None))):
            assert each.status == "pending" or each.metering.since == each.started_at
        assert use("too-early", 1, "2027-01-09T23:59:59Z") == ["invalid"]
        assert use("paused", 1, subscription="paused") == ["invalid"]
        assert use("free", 5000, "2027-02-10T01:00:00Z") == []
        assert billing.send("change_plan", subscription="annual", plan="metered").state.plan == "metered"
        assert use("priced", 700) == []
        billing.advance(instant("2027-03-10"))
        issued = [each for each in billing.events() if each["type"] == "invoice.issued" and each["kind"] == "usage"]
        assert [(each["at"], each["total"]) for each in issued] == [("2027-03-10T00:00:00Z", "7.00")]
