import pytest

from activities.settings import Settings
from activities.world import World
from tests.billing.desk import Desk
from tests.story import instant


@pytest.fixture
def desk(tmp_path):
    with World(Settings(home=tmp_path), rehearsal="desk") as world:
        yield Desk(world, instant("2027-01-01"))
