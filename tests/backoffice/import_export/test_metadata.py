import json

import pytest

from backoffice.reports.details import account_details
from backoffice.reports.search import find
from duebook.errors import BadInput
from tests.backoffice.import_export.test_import import import_file
from tests.backoffice.import_export.test_terms import ROW, exported

OWN = {"crm": '=1+1, “Ærø” "x"', "erp": "007"}


async def test_metadata_goes_in_and_out_and_an_imported_customer_is_found(story, saved):
    cells = {"account_metadata": json.dumps(OWN, ensure_ascii=False), "subscription_metadata": '{"order": "o-1"}'}
    file = saved(ROW | cells | {"name": "Acme Widgets"})
    assert [import_file(story.resources, file).subscriptions for _ in range(2)] == [1, 0]
    account = account_details(story.resources, "acme")
    assert (account.metadata, account.subscriptions[0].metadata) == (OWN, {"order": "o-1"})
    assert exported(story)[0].items() >= cells.items()
    assert [hit.account for hit in find(story.resources, "WIDG")] == ["acme"]


@pytest.mark.parametrize("cell", ["crm=7", '{"crm": 7}', "[" * 2_000])
def test_a_cell_that_is_no_object_of_strings_is_a_fault(billing, saved, cell):
    with pytest.raises(BadInput, match="account_metadata"):
        import_file(billing.resources, saved(ROW | {"account_metadata": cell}))
