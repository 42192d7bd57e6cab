from contextlib import ExitStack

import pytest

from tests.backoffice.finance.played import play

SEEDS = (1, 2)
"""To look further, add more."""


@pytest.fixture(scope="session")
def stories(tmp_path_factory):
    """Played once for all the tests of this folder, which only read them."""
    with ExitStack() as stack:
        yield [stack.enter_context(play(tmp_path_factory.mktemp("story"), seed)) for seed in SEEDS]
