import pytest

from cli.app import main
from tests.backoffice.from_stripe.kinds import Shop
from tests.backoffice.from_stripe.move import Move, connect, proposed_toml
from tests.fakes.stripe_billing import FakeStripeBilling
from tests.recovery.conftest import open_harness

__all__ = ["open_harness"]


@pytest.fixture
def stripe(open_harness, monkeypatch):
    """It is 2027-01-10 there and here, and no retry waits."""
    monkeypatch.setattr("adapters.gateways.stripe.billing_api.WAITS", (0, 0))
    with FakeStripeBilling() as fake:
        fake.clock = open_harness.time
        yield fake


@pytest.fixture
def shop(stripe):
    return Shop(stripe)


@pytest.fixture
def twin(stripe):
    """The same seller, which never leaves Stripe."""
    other = FakeStripeBilling()
    other.clock = stripe.clock
    return Shop(other)


@pytest.fixture
def api(stripe):
    with connect(stripe) as api:
        yield api


@pytest.fixture
def begin(open_harness, stripe, api):
    """Books with the proposed billing.toml, and the customers that Stripe has by then, held."""

    def held(database="sqlite"):
        harness = open_harness(database, proposed_toml(api, stripe.clock.now()), **stripe.environment)
        move = Move(harness.resources, harness.time, api)
        move.findings = move.hold()
        return move

    return held


@pytest.fixture
def duebook(stripe, capsys, monkeypatch):
    for name, value in stripe.environment.items():
        monkeypatch.setenv(name, value)
    return lambda *flags: (main(["import", "--from", "stripe", *flags]), *capsys.readouterr())
