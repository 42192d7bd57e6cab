import pytest

from tests.conftest import rehearsing_in_process, telling
from tests.web.api.calling import DOORS, calling


@pytest.fixture
async def story(tell):
    return await tell(**DOORS)


@pytest.fixture
async def api(story):
    async with calling(story.resources, story.client) as http:
        yield http


@pytest.fixture
async def tell_in_process(tmp_path, printer):
    async with telling(rehearsing_in_process, tmp_path / "home", printer) as begin:
        yield begin


@pytest.fixture
def tell(tell_on_temporal):
    return tell_on_temporal
