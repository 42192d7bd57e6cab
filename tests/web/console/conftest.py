import pytest

from tests.web.console.desk import Desk
from tests.web.portal.conftest import open_site, site  # noqa: F401


@pytest.fixture
def desk(site):  # noqa: F811
    return Desk(site)
