from datetime import datetime
from decimal import Decimal

import pytest

from adapters.files.cells import read_boolean, read_list, read_text
from adapters.files.dates import Dates, read_month
from adapters.files.numbers import Numbers
from duebook.fields import rfc3339


def having_seen(reader, *cells):
    for cell in cells:
        reader.observe(cell)
    return reader


@pytest.mark.parametrize(
    "text",
    [
        "1234.50",
        "1234,5",
        "1,234.50",
        "1.234,50",
        "1 234,50",
        "1\u202f234,50",
        "1'234.50",
        "$1,234.50",
        "US$ 1234.5",
        "1234,50 usd",
        "+1234.5",
    ],
)
def test_sums_in_their_usual_spellings(text):
    found = Numbers().read_sum(text)
    assert (found.amount, found.fits("USD")) == (Decimal("1234.5"), True)


@pytest.mark.parametrize(
    ("text", "amount"),
    [
        ("(12.50)", "-12.5"),
        ("−$3", "-3"),
        ("0,125", "0.125"),
        ("1.25E+01", "12.5"),
        ("12,34,567", "1234567"),
        ("12,- €", "12"),
        (".5", "0.5"),
    ],
)
def test_less_usual_sums(text, amount):
    assert Numbers().read_sum(text).amount == Decimal(amount)


@pytest.mark.parametrize("text", ["twelve", "1,23,4", "1.2.3", "12%", "12 50", "NaN", "1e400", "3-4"])
def test_what_is_no_sum_is_refused(text):
    with pytest.raises(ValueError, match="expected a number"):
        Numbers().read_sum(text)


def test_a_sign_belongs_to_its_currency():
    fits = {text: Numbers().read_sum(text).fits("PLN") for text in ("12 zł", "PLN 12", "€12", "12k")}
    assert fits == {"12 zł": True, "PLN 12": True, "€12": False, "12k": False}


def test_a_mark_before_three_digits_is_settled_by_the_file_or_the_flag():
    assert having_seen(Numbers(), "1,250", "12,50").read_sum("1,250").amount == Decimal("1.25")
    assert having_seen(Numbers(), "12.50").read_whole("1,250") == 1250
    assert Numbers("comma").read_whole("1.250") == 1250
    for unsettled in Numbers(), having_seen(Numbers(), "12.50", "12,50"):
        with pytest.raises(ValueError, match=r"1250 with --decimal point and 1\.25 with --decimal comma"):
            unsettled.read_sum("1,250")
    with pytest.raises(ValueError, match="does not have the decimal point"):
        Numbers("point").read_sum("12,50")


def test_whole_numbers():
    assert [Numbers().read_whole(cell) for cell in ("3", "3.0", "3,00", Decimal("3.0"))] == [3, 3, 3, 3]
    for cell in "2.5", "$3", "three", Decimal("2.5"):
        with pytest.raises(ValueError, match="expected a whole number"):
            Numbers().read_whole(cell)


@pytest.mark.parametrize(
    "text",
    [
        *("2027-03-31", "2027/3/31", "20270331", "31.03.2027", "3/31/27", "31-Mar-27", "31MAR2027", "46477"),
        *("March 31st, 2027", "Wed, 31 Mar 2027 00:00:00 GMT", "31. März 2027", "31 de marzo de 2027", "2027年3月31日"),
        *("1806451200", "3/31/2027 12:00 AM", "2027-03-30T19:00:00-05:00", "2027-03-31 02:00:00 +0200"),
        *("2027-03-31 00:00:00.000 UTC", "2027-03-31t00:00:00z", "Mar 30, 2027 at 11 pm -01:00"),
        "Wed Mar 31 2027 01:00:00 GMT+0100 (British Summer Time)",
        *("2027-03-30 17:00:00 PDT", "2027-03-31T02:00:00 CEST", "3/30/2027 7 PM EST", "Tue Mar 30 20:00:00 EDT 2027"),
    ],
)
def test_dates_in_their_usual_spellings(text):
    assert rfc3339(Dates().read(text)) == "2027-03-31T00:00:00Z"


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("2027-02-30", "not a day of the calendar"),
        ("2027-03-31 10:00 CST", "give its offset, as in --map CST=-06:00"),
        *((text, "expected a date") for text in ("soon", "March 2027", "31/03", "2027-03-31 25:00", "12")),
    ],
)
def test_what_is_no_date_is_refused(text, fault):
    with pytest.raises(ValueError, match=fault):
        Dates().read(text)


def test_day_and_month_are_settled_by_the_file_or_the_flag():
    assert having_seen(Dates(), "31/01/2027").read("01/02/2027").month == 2
    assert having_seen(Dates(), "01/31/2027").read("01/02/2027").month == 1
    assert Dates("dmy").read("01/02/2027").month == 2
    assert Dates().read("02/02/2027").month == 2
    for unsettled in having_seen(Dates(), "2027-01-31", "31 Jan 2027"), having_seen(Dates(), "31/1/27", "1/31/27"):
        with pytest.raises(ValueError, match="1 February 2027 with --dates dmy and 2 January 2027 with --dates mdy"):
            unsettled.read("01/02/2027")
    with pytest.raises(ValueError, match="--dates mdy"):
        Dates("mdy").read("31/01/2027")


@pytest.mark.parametrize(
    "cell",
    [
        *("2027-06", "06/27", "6 / 2027", "0627", "202706", "Jun-27", "June 2027", "2027-06-30"),
        datetime.fromisoformat("2027-06-01"),
    ],
)
def test_expiry_months(cell):
    assert read_month(cell) == "2027-06"


@pytest.mark.parametrize("cell", ["13/27", "27-Jun", "05/06/2027", "soon", datetime.fromisoformat("2026-06-27")])
def test_an_unclear_expiry_is_refused(cell):
    with pytest.raises(ValueError, match="2027-06"):
        read_month(cell)


def test_booleans_lists_and_rounded_ids():
    assert [read_boolean(cell) for cell in ("TRUE", "yes", True, Decimal(1), "No", "f")] == [True] * 4 + [False] * 2
    with pytest.raises(ValueError, match="true or false"):
        read_boolean("maybe")
    assert read_list("Lovelace, Ada; Bob;") == ["Lovelace, Ada", "Bob"]
    assert read_list("a@x.test b@x.test") == read_list("a@x.test, b@x.test") == ["a@x.test", "b@x.test"]
    for cell in "1.23457E+15", Decimal("1.23456789012346e+17"):
        with pytest.raises(ValueError, match="has rounded"):
            read_text(cell)


@pytest.mark.parametrize(("text", "year"), [("31/12/68", 2068), ("12/31/69", 1969), ("31 Dec 99", 1999)])
def test_a_year_of_two_digits_does_not_depend_on_today(text, year):
    assert Dates().read(text).year == year


@pytest.mark.parametrize("text", ["0001-01-01", "0001-01-01T00:00:00Z", "1/1/0001", "31 Jan 0027"])
def test_a_year_in_the_first_century_is_not_moved_to_this_one(text):
    with pytest.raises(ValueError, match="expected a date"):
        Dates().read(text)
