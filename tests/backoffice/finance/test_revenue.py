"""Plans cost 1,200.00 a year, or 31.00 or 62.00 a month, so a day of January earns a round sum."""

from datetime import date

import pytest

from backoffice.finance.report import Scope
from backoffice.finance.revenue import revenue
from tests.backoffice.finance.sellers import PLANS
from tests.billing.price_page import WHY


def rows(story, first="2027-01-01", last="2028-12-31", by=None):
    scope = Scope(date.fromisoformat(first), date.fromisoformat(last), story.resources.rehearsal, by)
    return [" ".join(map(str, row.values())) for row in revenue(story.resources, scope).rows]


async def on_plan(tell, plan, start="2027-01-01", config=None, **fields):
    story = await tell(PLANS | (config or {}), start=start)
    await story.subscribe(plan=plan, seats=None, cycle="annual" if plan == "year" else "monthly", **fields)
    return story


async def test_a_year_is_earned_by_the_day_and_adds_up(tell):
    story = await on_plan(tell, "year")
    await story.do("cancel")
    await story.at("2028-02-01")
    year = rows(story, last="2028-01-31")
    assert year[:2] == ["2027-01 USD 1200.00 101.92 1098.08", "2027-02 USD 0.00 92.05 1006.03"]
    assert year[-2:] == ["2027-12 USD 0.00 101.92 0.00", "2028-01 USD 0.00 0.00 0.00"]
    assert sum(int(row.split()[3].replace(".", "")) for row in year) == 120_000
    assert rows(story, "2027-01-11", "2027-01-20") == ["2027-01 USD 0.00 32.87 1134.25"]
    assert rows(story, "2026-01-01", "2026-12-31") == []


async def test_a_month_without_an_invoice_has_its_row(tell):
    story = await on_plan(tell, "small", trial_until="2027-02-01T00:00:00Z")
    await story.at("2027-02-01")
    assert rows(story, "2026-12-01") == ["2027-01 USD 0.00 0.00 0.00", "2027-02 USD 31.00 0.00 31.00"]


async def test_a_credit_takes_back_its_share_of_the_past_in_its_own_month(tell):
    story = await on_plan(tell, "year")
    await story.at("2027-02-01")
    await story.do("credit_invoice", invoice="INV-000001", amount="600", **WHY)
    await story.at("2027-03-01")
    await story.do("refund", invoice="INV-000001")
    assert rows(story) == [
        "2027-01 USD 1200.00 101.92 1098.08",
        "2027-02 USD -600.00 -4.93 503.01",  # Half of 59 days is 96.99.
        "2027-03 USD -600.00 -96.99 0.00",
    ]


@pytest.mark.parametrize("with_note", [False, True])
async def test_a_void_counts_once_in_its_own_month(tell, with_note):
    story = await on_plan(tell, "small", config={"numbering": {"void_with_credit_note": with_note}})
    story.steer("declined")
    await story.at("2027-02-02")
    await story.do("credit_invoice", invoice="INV-000002", amount="3", **WHY)
    await story.do("extend_grace", days=20, **WHY)
    await story.at("2027-04-01")
    assert rows(story, "2027-02-01", "2027-03-31") == ["2027-02 USD 28.00 28.00 0.00", "2027-03 USD -28.00 -28.00 0.00"]


async def test_tax_and_discounts_come_off_and_a_reissue_counts_when_it_is_made(tell):
    tax = {"tax": {"inclusive": ["USD"], "rates": [{"country": "DE", "rate": "25%"}]}}
    story = await on_plan(tell, "year", config=tax, address={"country": "DE"}, coupon="HALF")
    await story.at("2027-02-01")
    await story.do("update_account", address={"country": "US"})
    await story.do("reissue_invoice", invoice="INV-000001", **WHY)
    assert rows(story) == ["2027-01 USD 480.00 40.77 439.23", "2027-02 USD 120.00 10.19 549.04"]


async def test_by_product_an_upgrade_moves_revenue_and_the_rest_is_earned_when_invoiced(tell):
    story = await on_plan(tell, "small")
    await story.at("2027-01-22")
    await story.do("change_plan", plan="large")
    await story.do("add_charge", description="Set-up", amount="75", **WHY)
    await story.do("record_usage", id="1", meter="calls", quantity=7)
    await story.do("record_collection", id="1", item="Class", amount="500", currency="EUR")
    await story.at("2027-02-01")
    assert rows(story, by="product") == [
        "2027-01 USD large 20.00 20.00 0.00",
        "2027-01 USD small 21.00 21.00 0.00",
        "2027-02 EUR transaction fees 5.00 5.00 0.00",
        "2027-02 USD calls 7.00 7.00 0.00",
        "2027-02 USD large 62.00 0.00 62.00",
        "2027-02 USD one-off charges 75.00 75.00 0.00",
        "2027-02 USD small 0.00 0.00 0.00",
    ]
