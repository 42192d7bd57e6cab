from tests.backoffice.import_export.conftest import saved
from tests.cli.conftest import shell
from tests.recovery.conftest import harness, open_harness, paypal, stripe
from tests.web.portal.conftest import open_site

__all__ = ["harness", "open_harness", "open_site", "paypal", "saved", "shell", "stripe"]
