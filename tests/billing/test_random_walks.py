"""Whatever is sent, in whatever order, the books stay whole. To look further, raise the number of seeds."""

from pprint import pformat

import pytest

from adapters.policy_file import load_policy
from adapters.settings import Settings
from backoffice.reconcile.invariants import broken_invariants
from billing.resources import Resources
from rules.policy import overlay
from tests.billing.invariants import check_books
from tests.billing.price_page import PRICE_PAGE
from tests.billing.random_walk import METERS, POLICIES, RATES, RandomWalk
from tests.in_process import InProcess
from tests.story import instant

ZONES = ("America/New_York", "Europe/London", "Australia/Lord_Howe", "America/Santiago", "Asia/Kathmandu")


def walk(home, seed, steps=80):
    config = overlay(PRICE_PAGE, METERS | POLICIES) | {
        "seller": {"timezone": ZONES[seed % len(ZONES)], "country": "DE", "tax_id": "DE136695976"},
        "tax": {"rates": RATES, "inclusive": ["USD"] if seed % 3 == 1 else [], "reverse_charge": True},
        "numbering": {"void_with_credit_note": seed % 2 == 0},
        "autopay": {"card_on_file_optional": True, "consolidate": {"enabled": True, "time": "02:30"}},
    }
    with Resources(Settings(home=home), load_policy(changes=config), rehearsal="walk") as resources:
        walk = RandomWalk(billing := InProcess(resources, instant("2027-01-31T09:00")), seed)
        try:
            walk.begin()
            for _ in range(steps):
                walk.step()
            walk.calm_down()
            check_books(billing)
            assert list(broken_invariants(resources, None)) == []
        except Exception as error:
            error.add_note(pformat(walk.trail, width=200))
            raise


@pytest.mark.parametrize("seed", range(5))
def test_the_books_agree_with_the_gateway_after_a_random_walk(tmp_path, seed):
    walk(tmp_path, seed)
