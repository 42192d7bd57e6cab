import gc
import tracemalloc
from datetime import UTC, datetime

import pytest

from adapters.files.spreadsheet import write_spreadsheet
from adapters.policy_file import load_policy
from backoffice.importing.rows import ImportOptions, read_import
from duebook.errors import BadInput
from tests.backoffice.import_export.price_page import PRICE_PAGE

NOW = datetime(2027, 1, 5, tzinfo=UTC)
POLICY = load_policy(changes={"tax": {"rates": [{"country": "US", "state": "TX", "rate": "8.25%"}]}} | PRICE_PAGE)
ADA = {
    **{"subscription": "acme", "account": "acme", "email": "ada@acme.test", "product": "meetings", "seats": "3"},
    **{"cycle": "monthly", "next_billing": "2027-02-28", "token": "ok"},
}
BOB = ADA | {"subscription": "bolt", "account": "bolt", "email": "bob@bolt.test"}


@pytest.fixture
def opened(tmp_path):
    def open_rows(*rows, kind="csv", **options):
        header = list(dict.fromkeys(column for row in rows for column in row))
        with (tmp_path / "file").open("wb") as file:
            write_spreadsheet(file, kind, header, ([row.get(column) for column in header] for row in rows))
        return read_import(tmp_path / "file", POLICY, now=NOW, options=ImportOptions(**options))

    return open_rows


@pytest.fixture
def understood(opened):
    def understand(*rows, **options):
        with opened(*rows, **options) as file:
            return [each.model_dump(mode="json", exclude_none=True) for each in file.subscriptions()]

    return understand


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_rows_far_apart_make_one_subscription(understood, kind):
    first = ADA | {"anchor": "31/10/2026", "price": "9,50 $", "users": "ada; cy", "method": "visa", "expires": "06/28"}
    more = {"subscription": "acme", "product": "Live", "seats": 1, "country": "United States", "state": "tx"}
    acme, bolt = understood(first, BOB | {"token": "NULL"}, more | {"credits": "1.250"}, kind=kind)
    assert acme == {
        **{"line": 2, "subscription": "acme", "account": "acme", "email": "ada@acme.test", "currency": "USD"},
        **{"address": {"state": "TX", "country": "US"}, "credits": 1250, "cycle": "monthly", "status": "active"},
        "method": {"id": "visa", "token": "ok", "kind": "card", "expires": "2028-06"},
        "seats": {"meetings": 3, "live": 1},
        "prices": {"meetings": "9.50"},
        "users": {"meetings": ["ada", "cy"]},
        **{"next_billing": "2027-02-28T00:00:00Z", "anchor": "2026-10-31T00:00:00Z", "cancel_at_period_end": False},
    }
    assert (bolt["line"], bolt["anchor"], "method" in bolt) == (3, "2027-02-28T00:00:00Z", False)


def test_subscriptions_share_their_account_and_keep_their_own_cards(understood):
    second = ADA | {"subscription": "acme-2", "email": "", "currency": "eur", "token": "other", "price": "€11"}
    one, two = understood(ADA | {"price": "10"}, second)
    assert [(each["email"], each["currency"]) for each in (one, two)] == [("ada@acme.test", "EUR")] * 2
    assert one["method"]["id"] != two["method"]["id"]


@pytest.mark.parametrize("last", [{"subscription": "Total:", "seats": "6"}, {"subscription": "```"}])
def test_a_row_of_totals_or_a_closing_fence_is_no_subscription(understood, last):
    assert [each["subscription"] for each in understood(ADA, BOB | {"subscription": "total"}, last)] == [
        "acme",
        "total",
    ]


def test_a_count_with_a_comma_is_whole_or_ambiguous(understood):
    assert understood(ADA | {"credits": "1,500"})[0]["credits"] == 1500
    with pytest.raises(BadInput, match="--decimal"):
        understood(ADA | {"credits": "1,000"})


def test_names_that_look_the_same_do_not_conflict(understood):
    (acme,) = understood(ADA | {"name": "Cafe\u0301\u00a0Ltd"}, ADA | {"product": "live", "name": "Café Ltd"})
    assert acme["name"] == "Café Ltd"


def test_the_last_row_settles_the_first_rows_date(understood):
    ada = ADA | {"next_billing": "03/02/2027"}
    assert understood(ada, BOB | {"next_billing": "28/02/2027"})[0]["next_billing"] == "2027-02-03T00:00:00Z"
    assert understood(ada, dates="mdy")[0]["next_billing"] == "2027-03-02T00:00:00Z"


def test_a_past_date_needs_the_flag_unless_the_row_is_overdue(understood):
    past = ADA | {"next_billing": "2027-01-04"}
    with pytest.raises(BadInput, match=r"file, line 2, column next_billing: .* already past.* --allow-past"):
        understood(past)
    assert understood(past, allow_past=True)[0]["status"] == "active"
    (late,) = understood(past | {"status": "Past due", "overdue_since": "2026-12-04", "amount_due": "36"})
    assert (late["status"], late["overdue_since"], late["amount_due"]) == ("grace", "2026-12-04T00:00:00Z", "36.00")


@pytest.mark.parametrize(
    ("change", "column", "cause"),
    [
        ({"subscription": ""}, "subscription", "required"),
        ({"account": "a b"}, "account", "expected an id"),
        ({"email": ""}, "email", "required"),
        ({"product": "webinars"}, "product", "The catalogue has: meetings, live"),
        ({"seats": "0"}, "seats", "at least one seat"),
        ({"seats": "-1"}, "seats", "from 0 to 1,000,000"),
        ({"cycle": "2 years"}, "cycle", "1, 3, 6 or 12 months, and this has 24"),
        ({"cycle": "weekly"}, "cycle", "monthly, quarterly, semiannual or annual"),
        ({"next_billing": "03/02/2027"}, "next_billing", "--dates dmy"),
        ({"next_billing": "9999-01-01"}, "next_billing", "expected a year"),
        ({"token": "4242 4242 4242 4242"}, "token", "card number"),
        ({"anchor": "2026-10-15"}, "anchor", "not a whole number of months"),
        ({"price": "0.20"}, "price", "zero or at least 0.50 USD"),
        ({"price": "1,250"}, "price", "--decimal"),
        ({"price": "12.3456"}, "price", "USD has 2 decimals"),
        ({"price": "€12"}, "price", "marked €, and the account's currency is USD"),
        ({"price": "n/a"}, "price", "expected a number"),
        ({"token": "#N/A"}, "token", "shows the error #N/A"),
        ({"price": "-"}, "price", "expected a number"),
        ({"currency": "EUR"}, "price", "no monthly price in EUR"),
        ({"country": "US", "state": "ZZ"}, "state", "a state of US"),
        ({"users": "a;b;c;d"}, "users", "4 users"),
        ({"status": "cancelled"}, "status", "only live subscriptions"),
        ({"status": "suspended"}, "overdue_since", "needs the day"),
        ({"overdue_since": "2027-01-06"}, "overdue_since", "in the future"),
        ({"amount_due": "36.00"}, "amount_due", "grace or suspended"),
        ({"overdue_since": "2027-01-01", "amount_due": "0.20"}, "amount_due", "at least 0.50 USD"),
        ({"overdue_since": "2027-01-01", "price": "0"}, "amount_due", "its seats are free"),
        ({"overdue_since": "2027-01-01", "next_billing": "2027-01-01"}, "next_billing", "end of the unpaid period"),
        ({"status": "paused"}, "seats", "has no seats"),
        ({"next_seats": "4"}, "next_seats", "only a removal"),
        ({"other_price": "0.20"}, "other_price", "at least 0.50 USD"),
        ({"monthly_price": "9", "price": "10"}, "monthly_price", "differs from price"),
        ({"price": "{each = 3}"}, "price", "a table in JSON"),
        ({"price": '{"volume": [{"up_to": 3, "each": "1"}]}'}, "price", "every tier but the last"),
        ({"plan": "gold"}, "plan", "The catalogue has: free, basic, pro, yearly"),
        ({"plan": "pro", "product": ""}, "product", "seats must be of a product"),
        ({"plan": "yearly"}, "price", "plan yearly has no monthly price in USD"),
        ({"plan": "pro", "status": "paused", "seats": "0"}, "plan", "never paused"),
        ({"product": "sso", "seats": "2"}, "seats", "an add-on"),
        ({"product": "sso", "seats": "1", "users": "ada"}, "users", "never assigned"),
        ({"trial_end": "2027-01-20"}, "trial_end", "still running"),
        ({"trial_end": "2027-01-20", "status": "trialing"}, "next_billing", "billing starts at the trial's end"),
        ({"trial_end": "2027-01-02", "next_billing": ""}, "trial_end", "already past"),
        ({"status": "trialing", "next_seats": "1"}, "next_seats", "takes effect at once"),
        ({"coupon": "nothing"}, "coupon", "no coupon with that code"),
        ({"coupon": "launch", "cycle": "annual"}, "coupon", "only for monthly"),
        ({"coupon": "PROFS"}, "coupon", "only for pro"),
        ({"discount_percent": "0.2"}, "discount_percent", "may be 0.2% or 20%"),
        ({"discount_percent": "120%"}, "discount_percent", 'from "0%" to "100%"'),
        ({"discount_percent": "20", "discount_amount": "5"}, "discount_amount", "has both"),
        ({"discount_percent": "20", "discount_periods": "0"}, "discount_periods", "from 1"),
        ({"discount_periods": "3"}, "discount_periods", "needs a coupon"),
        ({"discount_percent": "100", "overdue_since": "2027-01-01"}, "amount_due", "say here what it owes"),
        ({"credit_balance": "-0.001"}, "credit_balance", "USD has 2 decimals"),
    ],
)
def test_a_bad_cell_is_one_fault_with_its_line_and_column(opened, change, column, cause):
    with opened(BOB, ADA | change) as file:
        (fault,) = file.faults()
    assert (fault.line, fault.column) == (3, column)
    assert cause in fault.message


def test_every_fault_is_reported_in_order_and_nothing_is_given(opened):
    rows = ADA, BOB | {"email": "bob", "seats": "x"}, ADA | {"cycle": "annual", "email": "eve@acme.test"}
    with opened(*rows) as file:
        assert [str(fault) for fault in file.faults()] == [
            "line 3, column email: expected one email address, such as ada@example.com.",
            "line 3, column seats: expected a whole number.",
            "line 4, column email: differs from line 2, which is of the same account.",
            "line 4, column product: line 2 already gives this subscription this product.",
            "line 4, column cycle: differs from line 2, which is of the same subscription.",
        ]
        with pytest.raises(BadInput, match="The file has 5 faults"):
            file.subscriptions()


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_memory_does_not_grow_with_the_file(opened, kind):
    def peak(count):
        reading = opened(*(ADA | {"subscription": f"s{n}", "account": f"a{n}"} for n in range(count)), kind=kind)
        # Python reuses freed tuples unseen by tracemalloc, and a collection drops them. So each reading starts with
        # none, and has no collection, whatever ran before it.
        gc.collect()
        gc.disable()
        tracemalloc.start()
        try:
            with reading as file:
                assert sum(1 for _ in file.subscriptions()) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
            gc.enable()

    peak(1)
    small, large = peak(1000), peak(2500)
    assert large - small < 1500 * 200, "less than a row's text for each added row"
