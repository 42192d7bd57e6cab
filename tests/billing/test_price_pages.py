"""The example price pages bill what their scenarios' comments work out."""

import pytest

from adapters.files.toml import read_toml
from runtime.scenario import read_scenario
from tests.runtime.processes import ROOT

PAGES = ROOT / "examples" / "price-pages"
INVOICES = {
    "per-seat": {
        "2027-04-01": "0.00",
        "2027-05-01": "20.00",
        "2027-06-01": "12.00",
        "2027-06-16": "19.00",
        "2027-07-01": "50.00",
        "2027-08-01": "0.00",
    },
    "flat-plans": {
        "2027-04-01": "39.20",
        "2027-05-01": "39.20",
        "2027-06-01": "39.20",
        "2027-06-16": "20.00",
        "2027-07-01": "99.00",
    },
    "volume-tiers": {"2027-04-01": "240.00", "2027-05-01": "963.33", "2027-06-01": "4080.00"},
    "metered-api": {
        "2027-04-01": "19.00",
        "2027-05-01": "29.25",
        "2027-06-01": "22.00",
        "2027-06-16": "40.00",
        "2027-07-01": "30.00",
    },
}
REFUSED = {"per-seat": [("2027-04-11", "no_payment_method")]}
CANCELLED = {"flat-plans": ["2027-04-02"], "metered-api": ["2027-07-01"]}


@pytest.mark.parametrize("page", sorted(folder.name for folder in PAGES.iterdir()))
async def test_a_price_page_bills_its_scenario(tell, page):
    story = await tell(read_toml(PAGES / page / "billing.toml"))
    await story.rehearsal.play(read_scenario(PAGES / page / "scenario.toml"))

    invoices = list(INVOICES[page].items())
    assert story.saw("invoice.issued", "total") == invoices
    assert story.saw("gateway.captured", "amount") == [(on, total) for on, total in invoices if total != "0.00"]
    assert story.saw("command.refused", "code") == REFUSED.get(page, [])
    assert [on for on, status in story.statuses if status == "cancelled"] == CANCELLED.get(page, [])
