"""The overview, dunning, the reports and a month's close, without a browser."""

import csv
import re

import pytest
from sqlalchemy import text

from billing.transaction import real_now
from tests.story import card
from tests.web.console.desk import Desk
from web.console import books, overview, reports, slow_reads

PAGES = ("", "charges", "attention", "dunning", "close", *(f"reports/{name}" for name in reports.REPORTS))


async def three_customers(story):
    """On 20 February, Acme is suspended, Bolt is in grace, and Euro renews in two days."""
    await story.subscribe(on="2027-01-10", name="<b>Acme</b>")
    await story.subscribe(on="2027-01-15", account="bolt", subscription="bolt", seats={"meetings": 5})
    await story.subscribe(on="2027-01-22", account="euro", subscription="euro", currency="EUR", method=card())
    story.steer("declined")
    story.steer("stolen", account="bolt")
    await story.at("2027-02-20")


@pytest.fixture
async def desk(open_site):
    prices = {"products": {"meetings": {"monthly": {"USD": "12.00", "EUR": "10.00"}}}}
    return Desk(await open_site(prices))


async def rows_of(staff, page):
    return list(csv.DictReader((await staff.http.get(staff.url + page)).content.decode("utf-8-sig").splitlines()))


def in_order(page, *parts):
    return re.search(".*".join(map(re.escape, parts)), page.text)


async def test_the_overview_and_its_lists(desk, monkeypatch):
    staff = await desk.sign_in("read")
    assert "There are no customers yet" in (await staff.open("")).text
    assert [(await staff.open(page)).status for page in PAGES] == [200] * len(PAGES)
    await three_customers(desk.story)

    home = await staff.open("")
    assert "MRR $96.00 €30.00 No change this month Overdue $96.00 From 2 customers" in home.text
    assert "To be charged $0.00 €30.00" in home.text
    assert "On rehearsal, it is 20 Feb 2027" in home.text
    assert "January 2027 New: $96.00" in home.text
    assert "<b>Acme" not in home.response.text
    assert "January 2027 New: €30.00" in (await staff.open("?currency=EUR")).text
    assert "euro 22 Feb 2027, 00:00 UTC · euro €30.00 To be charged" in (await staff.open("charges")).text

    bolt = "bolt Suspends on 22 Feb 2027 Grace Declined for good visa · stolen card · 15 Feb 2027"
    acme = "acme Ends on 24 Feb 2027 Suspended Declined visa · insufficient funds"
    assert in_order(await staff.open("dunning"), "2 customers are overdue $96.00", bolt, "$60.00", acme, "$36.00")
    assert "Nobody is overdue in EUR" in (await staff.open("dunning?currency=EUR")).text

    await desk.story.do("hold", account="bolt", reason="Asked for time")
    assert "bolt Billing is on hold: “Asked for time”" in (await staff.open("attention")).text
    assert "Suspension waits for the release" in (await staff.open("dunning")).text
    await desk.story.at("2027-02-23")
    await desk.story.do("release", account="bolt", reason="Time is up")
    assert in_order(await staff.open("dunning"), "Ends on 24 Feb", "Suspends on 25 Feb")
    monkeypatch.setattr(overview, "PAGE", 1)
    first, second = [await staff.open(f"dunning?order=sum&page={page}") for page in (1, 2)]
    assert in_order(first, "$60.00", "Page 1 of 2")
    assert in_order(second, "$36.00", "Page 2 of 2")
    assert "order=sum&amp;page=2" in first.response.text

    monkeypatch.setattr(books, "LARGE", 2)
    monkeypatch.setattr(slow_reads, "MOST_RUNNING", 0)
    for page in ("", "charges", "reports/revenue", "close"):
        assert "is being added up" in (await staff.open(page)).text
    monkeypatch.setattr(slow_reads, "MOST_RUNNING", 1)
    monkeypatch.setattr(slow_reads, "PATIENCE", 60)
    assert "$36.00 To be retried" in (await staff.open("charges")).text


async def test_reports_take_a_range_and_name_what_is_wrong(desk):
    await three_customers(desk.story)
    staff = await desk.sign_in("read")
    assert "January 2027 acme $0.00 $36.00" in (await staff.open("reports/mrr?by=account")).text
    assert "bolt $0.00 $60.00 $0.00 $0.00 $0.00 $60.00" in (await staff.open("reports/receivables?by=account")).text
    assert "February 2027 $0.00 $96.00" in (await staff.open("reports/dunning")).text
    rows = await rows_of(staff, "reports/revenue/export?from=2027-01-01&to=2027-01-31")
    assert [(row["currency"], row["invoiced"]) for row in rows] == [("EUR", "30.00"), ("USD", "96.00")]
    for page, status, words in (
        ("reports/mrr?from=soon", 422, "From: expected a day"),
        ("reports/mrr?from=2027-02-01&to=2027-01-01", 422, "is before the first"),
        ("reports/mrr?to=9999-12-31", 422, "Expected days in the years"),
        ("reports/revenue/export?by=colour", 422, "only by product"),
        ("close?month=2027-13", 422, "Month: expected"),
        ("close?month=2027-02", 200, "This month has not ended"),
        ("close/tax?format=beancount", 404, "no page"),
        ("dunning?clock=other", 404, "no test clock other"),
    ):
        seen = await staff.open(page)
        assert (page, seen.status, words in seen.text) == (page, status, True)

    with desk.resources.db.write() as session:
        session.connection().execute(text("UPDATE invoices SET content = '{' WHERE account = 'bolt'"))
    for page in ("dunning", "reports/revenue"):
        assert "Rows and sums may be missing" in (await staff.open(page)).text
    for page in ("reports/revenue/export", "close/journal", "close/tax"):
        assert "INCOMPLETE" in (await staff.open(page)).response.text


async def test_a_test_clock_is_never_mixed_with_real_customers(open_site, postgres):
    desk = Desk(await open_site(database_url=postgres.new_books(), start=f"{real_now():%Y-%m-%d}"))
    for number, (account, clock, seats) in enumerate([("real", None, 1), ("played", "rehearsal", 7)], 1):
        desk.resources.rehearsal = clock
        await desk.story.subscribe(account=account, subscription=account, seats={"meetings": seats}, net_days=30)
        await desk.story.do(
            "record_payment", account=account, invoice=f"INV-00000{number}", amount="100.00", reason="Paid"
        )
    staff = await desk.sign_in("read")
    exports = (f"close/{name}" for name in ("journal", "balance", "tax", "transactions", "invoices", "balance-entries"))
    for page in ("", "close", "reports/revenue", *exports):
        real, played = [
            (await staff.open(f"{page}?month={real_now():%Y-%m}&clock={each}")).text for each in ("", "rehearsal")
        ]
        assert set(re.findall(r"(?:12|84|96|88|16)\.00", real)) in ({"12.00"}, {"88.00"}, {"12.00", "88.00"}), page
        assert set(re.findall(r"(?:12|84|96|88|16)\.00", played)) in ({"84.00"}, {"16.00"}, {"84.00", "16.00"}), page
