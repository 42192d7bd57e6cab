"""Three seats are listed at 36.00 a month. The seller is in Germany."""

from datetime import date

import pytest

from backoffice.reconcile.invariants import broken_invariants
from tests.billing.price_page import WHY
from tests.billing.test_balance import balance

RATES = [
    {"country": "DE", "name": "VAT", "rate": "19%"},
    {"country": "FI", "name": "VAT", "rate": "24%"},
    {"country": "FI", "name": "VAT", "rate": "25.5%", "from": date(2027, 2, 1)},
    {"country": "CA", "state": "QC", "taxes": [{"name": "GST", "rate": "5%"}, {"name": "QST", "rate": "9.975%"}]},
]
GERMANY, FINLAND = {"address": {"country": "DE"}}, {"address": {"country": "FI"}}
QUEBEC = {"address": {"country": "CA", "state": "QC"}}
FINNISH_ID = "FI20774740"


def seller(*, inclusive=False, notes=True):
    return {
        "seller": {"country": "DE", "tax_id": "DE136695976"},
        "tax": {"rates": RATES, "reverse_charge": True, "inclusive": ["USD"] if inclusive else []},
        "numbering": {"void_with_credit_note": notes},
    }


def sums(story, kind="invoice.issued"):
    return [row[1:] for row in story.saw(kind, "total", "tax")]


def taxes(story, number):
    return [str(tax.amount) for tax in story.document(number).bill.taxes]


async def test_a_trial_announces_the_rate_of_its_end(tell):
    story = await tell(seller())
    await story.subscribe(on="2027-01-10", trial_until="2027-02-01T00:00:00Z", **FINLAND)
    await story.at("2027-02-01")
    assert story.saw("notice.trial_ending", "amount") == [("2027-01-25", "45.18")]
    assert sums(story) == [("45.18", "9.18")]


async def test_usage_has_the_rate_of_the_day_it_is_invoiced(tell):
    plan = {"name": "Pro", "monthly": {"USD": "0"}, "usage": {"calls": {"USD": "1.00"}}}
    story = await tell(seller() | {"meters": {"calls": {"name": "Calls"}}, "plans": {"pro": plan}})
    await story.subscribe(on="2027-01-10", plan="pro", seats={}, cycle="annual", **FINLAND)
    await story.do("record_usage", id="1", meter="calls", quantity=100)
    await story.at("2027-02-10")
    assert sums(story)[-1] == ("125.50", "25.50")


async def test_a_reissue_keeps_the_first_rate_however_often_it_is_made(tell):
    story = await tell(seller())
    await story.subscribe(on="2027-01-20", **FINLAND)
    await story.at("2027-02-05")
    for number in ("INV-000001", "INV-000002"):
        await story.do("reissue_invoice", invoice=number, **WHY)
    await story.do("update_account", tax_id=FINNISH_ID)
    await story.do("reissue_invoice", invoice="INV-000003", **WHY)
    assert sums(story) == [*[("44.64", "8.64")] * 3, ("36.00", "0.00")]
    assert (balance(story), story.events("invoice.issued")[-1]["taxes"]) == ("8.64", [])


async def test_inclusive_prices_are_discounted_refunded_and_reissued_as_listed(tell):
    story = await tell(seller(inclusive=True))
    await story.subscribe(on="2027-01-10", **QUEBEC)
    await story.do("refund", invoice="INV-000001", amount="10")
    await story.do("set_discount", percent="25%", **WHY)
    await story.at("2027-02-10")
    await story.do("update_account", tax_id=FINNISH_ID, **FINLAND)
    await story.do("reissue_invoice", invoice="INV-000002", **WHY)
    assert sums(story) == [("36.00", "4.69"), ("27.00", "3.51"), ("27.00", "0.00")]
    # 36.00 × 5% ÷ 1.14975 = 1.57, and 4.69 × 10 ÷ 36 = 1.30, where rounding each share would give 1.31.
    assert (taxes(story, "INV-000001"), taxes(story, "CN-000001")) == (["1.57", "3.12"], ["0.44", "0.86"])
    assert balance(story) == "0.00"


@pytest.mark.parametrize(("inclusive", "rest"), [(False, ("31.39", "4.09")), (True, ("26.00", "3.39"))])
async def test_a_void_credits_the_rest_and_returns_a_part_payment(tell, inclusive, rest):
    story = await tell(seller(inclusive=inclusive))
    await story.subscribe(net_days=30, **QUEBEC)
    await story.do("credit_invoice", invoice="INV-000001", amount="10", **WHY)
    await story.do("record_payment", invoice="INV-000001", amount="5", **WHY)
    await story.do("void_invoice", invoice="INV-000001", **WHY)
    assert sums(story, "credit_note.issued") == [("10.00", "1.30"), rest]
    assert (balance(story), list(broken_invariants(story.resources, None))) == ("5.00", [])


async def test_an_address_cannot_leave_its_tax_id_behind(tell):
    story = await tell(seller())
    await story.subscribe(on="2027-01-10", tax_id="fi 2077474-0", **FINLAND)
    assert await story.refused("update_account", name="Acme GmbH", **GERMANY) == "invalid"
    await story.at("2027-02-10")
    await story.do("update_account", tax_id="DE136695976", **GERMANY)
    await story.at("2027-03-10")
    assert sums(story) == [("36.00", "0.00"), ("36.00", "0.00"), ("42.84", "6.84")]
    second = story.document("INV-000002")
    assert (second.buyer.name, second.buyer.tax_id, second.bill.tax.reverse_charge) == (None, FINNISH_ID, True)


async def test_a_second_subscription_may_repeat_the_id_as_it_was_typed(tell):
    story = await tell(seller())
    for name in ("acme", "second"):
        await story.subscribe(subscription=name, account="acme", address={"country": "BE"}, tax_id="BE 403.019.261")
    assert story.document("INV-000002").buyer.tax_id == "BE0403019261"
