"""The plan, features and seats that an account is told it may use."""

from contextlib import closing

import pytest
from sqlalchemy import text

from adapters.policy_file import PolicyFile, load_policy
from adapters.settings import Settings
from backoffice.reports.access import Entitlements
from billing.commands.handlers import carry_out
from billing.policies import use_policy
from billing.resources import Resources
from billing.transaction import writing
from duebook import Entitlement, Subscribe
from models.columns import UnreadableValue

SSO = {"sso": {"name": "Single sign-on", "add_on": True, "monthly": {"USD": "30.00"}}}
PLANS = {
    "free": {"name": "Free", "monthly": {"USD": "0.00"}, "features": ["api"]},
    "pro": {"name": "Pro", "monthly": {"USD": "49.00"}, "trial": "14d", "features": ["api", "audit"]},
}


async def access(resources):
    with closing(Entitlements(resources)) as entitlements:
        found = await entitlements.read("acme")
    return found.access, found.plan, found.features, found.seats


async def test_features_last_from_the_trial_until_suspension(tell):
    story = await tell({"plans": PLANS, "products": SSO})
    await story.subscribe(plan="pro", seats={"meetings": 3, "sso": 1})
    granted = ("full", "pro", ("api", "audit", "sso"), {"meetings": 3})
    assert await access(story.resources) == granted
    story.steer("declined")
    await story.at("2027-01-21")
    assert await access(story.resources) == granted
    await story.at("2027-01-22")
    assert await access(story.resources) == ("billing_only", "pro", (), {})
    await story.do("cancel")
    assert await access(story.resources) == ("limited", None, (), {})


async def test_subscriptions_add_up_and_a_downgrade_counts_from_its_date(tell):
    story = await tell({"plans": PLANS})
    await story.subscribe(subscription="first", plan="free")
    await story.subscribe(on="2027-01-02", plan="pro", trial=False, method=None, email=None, seats={"meetings": 2})
    await story.do("change_plan", plan="free")
    assert await access(story.resources) == ("full", "pro", ("api", "audit"), {"meetings": 5})
    await story.at("2027-02-02")
    assert await access(story.resources) == ("full", "free", ("api",), {"meetings": 5})


async def test_a_plan_that_is_removed_while_held_keeps_its_features_and_its_price(tell):
    story = await tell({"plans": PLANS})
    await story.subscribe(plan="pro", trial=False, seats={})
    story.resources.policy = load_policy()
    await story.at("2027-02-01")
    assert await access(story.resources) == ("full", "pro", ("api", "audit"), {})
    assert story.invoices == [("2027-01-01", "purchase", "49.00"), ("2027-02-01", "renewal", "49.00")]


async def test_features_follow_the_policy_at_once_and_a_read_is_one_statement(tmp_path):
    def record(resources, feature):
        plan = f'[plans.free]\nname = "Free"\nmonthly = {{ USD = "0" }}\nfeatures = ["{feature}"]'
        (file := tmp_path / "billing.toml").write_text(plan, encoding="utf-8")
        use_policy(resources, PolicyFile(file).for_the_record(), reason="A test", actor=None)

    settings, statements = Settings(home=tmp_path), []
    with Resources(settings) as worker, Resources(settings) as server, closing(Entitlements(server)) as entitlements:
        record(worker, "api")
        with writing(worker, "test", "subscribe") as tx:
            fields = {"subscription": "acme", "account": "acme", "email": "ada@acme.test", "plan": "free"}
            carry_out(tx, Subscribe(**fields, paid_until="2999-01-01T00:00:00Z"), None)
        assert (await entitlements.read("acme")).features == ("api",)
        record(worker, "export")
        expected = Entitlement(access="full", products=(), plan="free", features=("export",))
        assert await entitlements.read("acme") == expected

        entitlements.reader._connection.set_trace_callback(statements.append)
        assert (await entitlements.read("acme", "ada"), len(statements)) == (expected, 1)

        with worker.db.write() as session:
            session.execute(text("UPDATE subscriptions SET grants = 'oops'"))
        with pytest.raises(UnreadableValue, match=r"subscriptions\.grants in row sub_"):
            await entitlements.read("acme")
