from functools import partial

import pytest

from backoffice.exporting import invoices, subscriptions, usage
from backoffice.exporting.table import Span, consistent_read
from duebook.errors import Refused
from tests.backoffice.import_export.test_export import closing, table
from tests.backoffice.import_export.test_import import import_file
from tests.billing.metered import METERED, metered, use
from tests.billing.price_page import WHY, totals
from tests.story import instant


def events(story, span=None, **which):
    rows = table(story.resources, usage.HEADER, partial(usage.usage, **which), span or Span())
    return [(row["id"], row["status"], row["late"], row["invoice"]) for row in rows]


async def test_each_event_is_listed_with_its_invoice_and_they_add_up_to_its_lines(tell):
    story = await metered(tell, cycle="annual")
    await use(story, "150.5", on="2027-09-10", name="first")
    await use(story, 9, name="mistake")
    await use(story, 3, meter="storage", name="unpriced")
    await story.do("void_usage", id="mistake", **WHY)
    await use(story, 30, on="2027-10-02", at="2027-09-30", name="late")
    await use(story, 120, name="october")
    await use(story, 5, on="2027-11-02", at="2027-10-31", name="waiting")
    await use(story, 1, name="november")
    assert events(story, subscription="acme") == [
        ("first", "invoiced", False, "INV-000002"),
        ("mistake", "voided", False, None),
        ("unpriced", "free", False, None),
        ("late", "invoiced", True, "INV-000003"),
        ("october", "invoiced", False, "INV-000003"),
        ("waiting", "not_invoiced", True, None),
        ("november", "not_invoiced", False, None),
    ]
    for number in ("INV-000001", "INV-000002", "INV-000003"):
        listed = table(story.resources, usage.HEADER, partial(usage.usage, invoice=number), Span())
        lines = [line for line in story.document(number).bill.lines if line.kind == "usage"]
        assert [row["quantity"] for row in listed] == [line.quantity for line in lines]
    october = Span(instant("2027-10-01"), instant("2027-11-01"))
    assert [name for name, *_ in events(story, october)] == ["october", "waiting"]
    (row,) = table(story.resources, invoices.HEADER, invoices.invoices, october)
    assert (row["kind"], str(row["total"]), row["plan"]) == ("usage", "5.05", "small")
    assert closing(story.resources, october, "invoiced", "difference") == {"USD": ["5.05", "0.00"]}
    for unknown in ({"invoice": "INV-9"}, {"subscription": "nobody"}):
        with pytest.raises(Refused, match="There is no"):
            events(story, **unknown)


async def test_events_that_no_line_counts_say_why(tell):
    story = await metered(tell, "flat")
    await use(story, 500, on="2027-09-02", name="before")
    await story.at("2027-09-03")
    await story.do("change_plan", plan="small")
    await use(story, 20, on="2027-09-04", name="after")
    story.steer("declined")
    await story.at("2027-10-20")
    story.steer("ok")
    await story.subscribe(plan="gauges", seats=None)
    await use(story, 1, name="tiny")
    await story.do("cancel", now=True)
    assert [each[:2] for each in events(story)] == [("before", "free"), ("after", "written_off"), ("tiny", "dropped")]


async def test_an_export_of_subscriptions_names_the_usage_and_prices_that_it_leaves(tell):
    story = await metered(tell)

    def left():
        with consistent_read(story.resources) as tx:
            return subscriptions.not_exported(tx, Span())

    assert left() == {}
    await use(story, 1, on="2027-09-02")
    await story.do("set_price", meter="calls", price="0.004", **WHY)
    assert left() == {
        "subscriptions with usage that is not yet invoiced": 1,
        "subscriptions whose meters' prices are not the catalogue's": 1,
    }


@pytest.mark.parametrize(
    ("cells", "billed"),
    [
        ({"cycle": "monthly", "next_billing": "2027-09-10"}, ["15.00", "12.00"]),
        ({"cycle": "annual", "next_billing": "2028-03-10"}, ["5.00", "2.00"]),
        ({"cycle": "monthly", "next_billing": "2027-09-10", "status": "trialing"}, ["10.00", "12.00"]),
    ],
)
async def test_an_imported_subscription_bills_its_usage(tell, saved, cells, billed):
    story = await tell(METERED, start="2027-09-01")
    row = {"subscription": "acme", "account": "acme", "email": "ada@acme.test", "plan": "small", "token": "ok"}
    import_file(story.resources, saved(row | cells))
    await use(story, 150, on="2027-09-09")
    await use(story, 120, on="2027-09-11")
    await story.at("2027-10-11")
    assert totals(story) == billed
