import pytest

from tests.web.console.desk import Desk
from tests.web.portal.conftest import chromium, open_site, page, site  # noqa: F401


@pytest.fixture
def desk(site):  # noqa: F811
    return Desk(site)
