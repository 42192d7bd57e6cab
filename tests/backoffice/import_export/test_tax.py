import pytest

from backoffice.exporting import invoices, tax
from backoffice.importing.rows import ImportOptions, read_import
from tests.backoffice.import_export.test_export import MONTHS, closing, table
from tests.backoffice.import_export.test_import import import_file
from tests.backoffice.import_export.test_terms import ROW, exported
from tests.billing.price_page import WHY
from tests.billing.test_vat import FINLAND, FINNISH_ID, QUEBEC, seller
from tests.story import instant


def returns(story, month, *names):
    rows = table(story.resources, tax.HEADER, tax.tax, month)
    return [" ".join(str(row[name]) for name in names if row[name] is not None) for row in rows]


@pytest.mark.parametrize("notes", [True, False])
async def test_each_tax_is_taken_off_once_in_the_month_of_its_credit_or_void(tell, notes):
    story = await tell(seller(inclusive=True, notes=notes))
    await story.subscribe(on="2027-01-10", net_days=90, cycle="quarterly", seats={"meetings": 1}, **QUEBEC)
    await story.at("2027-02-10")
    await story.do("credit_invoice", invoice="INV-000001", amount="10", **WHY)
    await story.do("record_payment", invoice="INV-000001", amount="5", **WHY)
    await story.at("2027-03-10")
    await story.do("void_invoice", invoice="INV-000001", **WHY)
    assert [returns(story, month, "tax_name", "net", "tax", "sales") for month in MONTHS] == [
        ["GST 31.31 1.57 31.31", "QST 31.31 3.12 0.00"],
        ["GST -8.70 -0.44 -8.70", "QST -8.70 -0.86 0.00"],
        ["GST -22.61 -1.13 -22.61", "QST -22.61 -2.26 0.00"],
    ]
    assert [closing(story.resources, month, "owed_at_end", "difference")["USD"] for month in MONTHS] == [
        [owed, "0.00"] for owed in ("36.00", "21.00", "-5.00")
    ]
    march = table(story.resources, invoices.HEADER, invoices.invoices, MONTHS[2])
    assert [(row["status"], str(row["total"])) for row in march] == [("voided", "-26.00")] * notes


async def test_sales_with_no_tax_say_why(tell, saved):
    story = await tell(seller())
    import_file(story.resources, saved(ROW | {"country": "DE", "overdue_since": "2026-12-30", "amount_due": "42.84"}))
    await story.do("reissue_invoice", invoice="INV-000001", **WHY)
    buyers = {"fi": FINLAND, "nowhere": {}, "us": {"address": {"country": "US"}}}
    for name, buyer in (buyers | {"charity": QUEBEC | {"tax_certificate": "Q-1"}}).items():
        await story.subscribe(subscription=name, account=name, **buyer)
    await story.do("update_account", account="fi", tax_id=FINNISH_ID)
    await story.do("reissue_invoice", account="fi", invoice="INV-000003", **WHY)
    assert returns(story, MONTHS[0], "jurisdiction", "treatment", "reason", "buyer_tax_id", "net", "tax") == [
        "CA-QC exempt certificate 36.00 0.00",
        "DE no_rate imported 42.84 0.00",
        "FI reverse_charge reverse_charge FI20774740 36.00 0.00",
        "FI taxed 0.00 0.00",
        "US no_rate no_rate 36.00 0.00",
        "unknown no_rate no_country 36.00 0.00",
    ]
    assert [row[1] for row in story.saw("invoice.untaxed", "account")] == ["nowhere"]


async def test_a_tax_id_is_checked_imported_and_exported(story, saved):
    row = ROW | {"country": "fi", "VAT number": "fi 2077474-0"}
    wrong = saved(row | {"country": "de"})
    with read_import(wrong, story.resources.policy, now=instant("2027-01-01"), options=ImportOptions()) as file:
        (fault,) = file.faults()
    assert "begins with DE" in fault.message
    import_file(story.resources, saved(row))
    assert [each["tax_id"] for each in exported(story)] == [FINNISH_ID]
