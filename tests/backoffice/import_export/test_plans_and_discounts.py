from itertools import pairwise

import pytest

from adapters.files.spreadsheet import write_spreadsheet
from adapters.settings import Settings
from backoffice.exporting import invoices, subscriptions
from backoffice.exporting.table import Span, consistent_read
from backoffice.importing import columns
from backoffice.importing.releasing import due_while_held
from backoffice.reconcile.invariants import broken_invariants
from backoffice.reports import read_forecast, read_subscription
from billing.resources import Resources
from duebook.addresses import Workflow
from runtime.clocks import create_clock
from runtime.rehearsal import CLOCK
from tests.backoffice.import_export.price_page import PRICE_PAGE
from tests.backoffice.import_export.test_export import closing, table
from tests.backoffice.import_export.test_import import import_file
from tests.story import instant

PRO = {
    **{"subscription": "acme", "account": "acme", "email": "ada@acme.test", "plan": "Pro", "cycle": "monthly"},
    **{"next_billing": "2027-01-10", "token": "ok"},
}
MONTHS = [Span(*edges) for edges in pairwise(instant(f"2027-0{month}-01") for month in (1, 2, 3, 4))]
WHY = {"reason": "Agreed"}


@pytest.fixture
async def story(tell):
    return await tell(PRICE_PAGE)


def paid(story):
    return [amount for _, _, amount in story.captured]


@pytest.mark.parametrize(
    ("cells", "charges"),
    [
        ({"price": "39"}, ["39.00"] * 4),
        ({"product": "meetings", "seats": 5, "coupon": "launch"}, ["55.20", "55.20", "55.20", "69.00"]),
        ({"coupon": "LAUNCH", "discount_periods": 1}, ["39.20", "49.00", "49.00", "49.00"]),
        ({"discount_amount": "$9", "discount_periods": 2, "next_plan": "basic"}, ["1.00", "1.00", "10.00", "10.00"]),
        ({"cycle": "Every 3 months", "discount_percent": "12,5 %"}, ["122.50", "122.50"]),
        # 24.50 is half of the catalogue's month, so its quarter is half of 140.00.
        ({"price": "24.50", "next_cycle": "quarterly"}, ["70.00", "70.00"]),
        ({"semiannual_price": "200", "next_cycle": "semiannual"}, ["200.00"]),
        ({"credit_balance": "-3.0E-01"}, ["49.30", "49.00", "49.00", "49.00"]),
        ({"credit_balance": "60", "pending_charges": "5"}, ["43.00", "49.00", "49.00"]),
    ],
)
async def test_a_row_is_billed_on_its_terms(story, saved, cells, charges):
    import_file(story.resources, saved(PRO | cells))
    await story.at("2027-04-10")
    assert paid(story) == charges
    assert closing(story.resources, MONTHS[0], "difference") == {"USD": ["0.00"]}
    assert list(broken_invariants(story.resources, None)) == []


async def test_a_trial_goes_on_to_its_end_and_is_the_accounts_only_one(story, saved):
    trial = {name: cell for name, cell in PRO.items() if name != "next_billing"} | {"trial_end": "2027-01-10"}
    import_file(story.resources, saved(trial, trial | {"subscription": "bolt", "account": "bolt", "token": ""}))
    assert read_subscription(story.resources, "acme").status == "trialing"
    await story.at("2027-01-10")
    assert (story.captured[0][0], paid(story)) == ("2027-01-10", ["49.00"])
    assert sorted(name for _, name in story.notices) == ["receipt", "trial_ended", "trial_ending", "trial_ending"]
    await story.subscribe(subscription="again", account="bolt", email="ada@acme.test", plan="pro")
    assert read_subscription(story.resources, "again").status == "active"


async def test_a_trial_that_ends_while_held_stops_the_release(story, saved):
    import_file(story.resources, saved(PRO | {"status": "trialing"}), hold=True)
    await story.at("2027-01-11")
    assert list(due_while_held(story.resources, CLOCK)) == ["acme"]


async def test_an_overdue_row_owes_its_discounted_period_whatever_its_balance(story, saved):
    late = {"overdue_since": "2026-12-30", "next_billing": "2027-01-30", "token": "declined"}
    import_file(story.resources, saved(PRO | late | {"discount_percent": "10", "credit_balance": "100"}))
    assert story.saw("invoice.issued", "total", "due") == [("2027-01-01", "44.10", "44.10")]


async def test_an_export_imports_again_with_the_same_terms_and_next_invoices(story, tmp_path):
    async def buy(name, **terms):
        await story.subscribe(subscription=name, account=name, **{"plan": "pro", "trial": False} | terms)

    await buy("leaving", seats={"meetings": 5, "sso": 1}, coupon="launch")
    await story.do("change_plan", subscription="leaving", plan="free")
    await buy("trial", trial=True, coupon="profs", cycle="quarterly")
    await buy("own", cycle="semiannual")
    await story.do("set_price", subscription="own", plan="pro", price="250", **WHY)
    tiers = {"volume": [{"up_to": 2, "each": "0.125"}, {"each": "7.00", "flat": "1.00"}]}
    await story.do("set_price", subscription="own", product="meetings", cycle="quarterly", price=tiers, **WHY)
    await story.do("change_cycle", subscription="own", cycle="quarterly")
    await story.do("add_charge", subscription="own", description="Set-up", amount="99", **WHY)
    await buy("small", plan=None, seats={"meetings": 1})
    await story.do("set_discount", subscription="small", percent="98%", periods=1, **WHY)
    await story.do("set_trial", subscription="trial", until="2027-02-20T00:00:00Z", **WHY)
    await story.at("2027-02-02")
    await story.do("set_price", subscription="small", product="meetings", price={"each": "0.40"}, **WHY)

    def ahead(resources):
        return [
            (
                read_subscription(resources, name).model_copy(update={"payment": None}),
                read_forecast(resources, Workflow("subscription", name)),
            )
            for name in ("leaving", "trial", "own", "small")
        ]

    rows = table(story.resources, columns.HEADER, subscriptions.subscriptions, Span())
    small = next(row for row in rows if row["subscription"] == "small")
    assert (str(small["credit_balance"]), small["period_discount"]) == ("-0.24", "98%")
    for kind in ("csv", "xlsx"):
        with (tmp_path / kind).open("wb") as file:
            write_spreadsheet(file, kind, columns.HEADER, [list(row.values()) for row in rows])
        with Resources(Settings(home=tmp_path / f"empty-{kind}"), story.resources.policy, rehearsal=CLOCK) as empty:
            create_clock(empty, CLOCK, instant("2027-02-02"))
            import_file(empty, tmp_path / kind)
            assert ahead(empty) == ahead(story.resources)
            # 0.00 + 5 × 12.00 + 30.00, less 20%; 140.00 - 5.00; 140.00 + 3 × 7.00 + 1.00 + 99.00; 0.40
            assert [steps[1].amount for _, steps in ahead(empty)] == ["72.00", "135.00", "261.00", "0.40"]
            assert table(empty, columns.HEADER, subscriptions.subscriptions, Span()) == rows
            assert list(broken_invariants(empty, None)) == []


async def test_each_month_closes_with_discounts_and_small_sums(story):
    await story.subscribe(on="2027-01-10", plan="basic", seats={}, currency="EUR")
    await story.subscribe(subscription="bolt", account="bolt", plan="basic", seats={}, coupon="launch")
    for name in ("acme", "bolt"):
        await story.do("set_discount", subscription=name, percent="97%", periods=1, **WHY)
    await story.at("2027-03-01")
    story.steer("declined", account="bolt")
    await story.at("2027-03-11")
    await story.do("refund", invoice="INV-000003")  # The 0.27 that the balance had carried.
    await story.at("2027-04-01")

    sides = ("owed_at_start", "invoiced", "voided", "credited", "paid", "owed_at_end", "balances", "difference")
    assert [closing(story.resources, month, *sides) for month in MONTHS[1:]] == [
        {
            "EUR": ["0.00", "0.27", "0.00", "0.00", "0.00", "0.27", "-0.27", "0.00"],
            "USD": ["0.00", "0.30", "0.00", "0.00", "0.00", "0.30", "-0.30", "0.00"],
        },
        {
            "EUR": ["0.27", "9.00", "0.00", "0.27", "9.27", "-0.27", "0.27", "0.00"],
            "USD": ["0.30", "10.00", "10.00", "0.00", "0.00", "0.30", "-0.30", "0.00"],
        },
    ]
    issued = table(story.resources, invoices.HEADER, invoices.invoices, Span())
    shown = ("plan", "discount", "total", "from_balance", "due")
    assert [[str(row[name]) for name in shown] for row in issued if row["account"] == "bolt"] == [
        ["basic", "2.00", "8.00", "0.00", "8.00"],
        ["basic", "9.70", "0.30", "0.30", "0.00"],
        ["basic", "0.00", "10.00", "-0.30", "10.30"],
    ]
    assert list(broken_invariants(story.resources, None)) == []
    with consistent_read(story.resources) as tx:
        assert subscriptions.not_exported(tx, Span())["uses of coupons whose discount has ended"] == 1
