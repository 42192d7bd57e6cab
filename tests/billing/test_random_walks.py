"""Whatever is sent, in whatever order, the books stay whole. To look further, raise the number of seeds."""

from pprint import pformat

import pytest

from adapters.policy_file import load_policy
from adapters.settings import Settings
from backoffice.reconcile.invariants import broken_invariants
from billing.resources import Resources
from tests.billing.invariants import check_books
from tests.billing.random_walk import RandomWalk, seller_for
from tests.in_process import InProcess
from tests.story import instant


def walk(home, seed, steps=80):
    with Resources(Settings(home=home), load_policy(changes=seller_for(seed)), rehearsal="walk") as resources:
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
