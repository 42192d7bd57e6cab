from datetime import date
from decimal import Decimal
from fractions import Fraction
from random import Random

import pytest

from adapters.policy_file import PolicyFile, changed_settings, load_policy, recorded_policy
from duebook.errors import BadInput, Refused
from duebook.fields import Address
from duebook.money import Money
from rules.documents import Line, PricedLines, Tax
from rules.invoice_total import InvoiceFacts, total_invoice
from rules.limits import NO_LIMITS
from rules.tax import Taxpayer, taxes_credited, taxes_for, taxes_left
from rules.tax_ids import checked_tax_id
from tests.story import instant

RATES = [
    {"country": "ES", "rate": "21%"},
    {"country": "ES", "rate": "23%", "from": date(2027, 7, 1)},
    {"country": "ES", "state": "CN", "rate": "7%"},
    {"country": "ES", "state": "GC", "rate": "8%", "from": date(2027, 7, 1)},
    {"country": "ES", "postal_codes": ["51*", "52*"], "rate": "4%"},
    {"country": "ES", "postal_codes": ["510*"], "rate": "3%"},
    {"country": "ES", "postal_codes": ["51001"], "rate": "2%"},
    {"country": "US", "state": "TX", "postal_codes": ["787*"], "rate": "8.25%"},
    {"country": "GB", "postal_codes": ["bt*"], "rate": "20%", "from": date(2027, 7, 1)},
]
POLICY = load_policy(changes={"tax": {"rates": RATES}})


@pytest.mark.parametrize(
    ("country", "state", "postal_code", "in_june", "in_july"),
    [
        ("ES", None, None, "21", "23"),
        ("ES", "M", "28001", "21", "23"),
        ("ES", "TF", None, "7", "7"),  # Its region's rate holds against the country's later one.
        ("ES", "es-gc", None, "7", "8"),
        ("ES", "GC", "52 001", "4", "4"),
        ("ES", None, "51002", "3", "3"),
        ("ES", None, "51001", "2", "2"),
        ("ES", None, "510011", "3", "3"),
        ("US", None, "78701-1234", "8.25", "8.25"),
        ("US", "OK", "78701", "0", "0"),
        ("US", "TX", "75001", "0", "0"),
        ("GB", "Antrim", "Bt1 1aa", "0", "20"),
    ],
)
def test_the_closest_place_has_the_rate_and_then_the_latest_day(country, state, postal_code, in_june, in_july):
    buyer = Taxpayer(Address(country=country, state=state, postal_code=postal_code))
    found = [taxes_for(buyer, POLICY, instant(at))[0].rate * 100 for at in ("2027-06-30T23:59:59", "2027-07-01")]
    assert found == [Decimal(in_june), Decimal(in_july)]


@pytest.mark.parametrize(
    ("typed", "country", "stored"),
    [
        ("de 136.695.976", "DE", "DE136695976"),
        ("EL 94259216", "GR", "EL094259216"),
        ("GB 980 7806 84", "GB", "GB980780684"),
        ("XI980780684", "GB", "XI980780684"),
        ("BE 403.019.261", None, "BE0403019261"),
        ("12-3456789", "US", "123456789"),
    ],
)
def test_an_id_is_stored_in_its_compact_form(typed, country, stored):
    assert checked_tax_id(typed, country) == stored


@pytest.mark.parametrize(
    ("typed", "country", "why"),
    [
        ("GR094259216", "GR", "begins with EL"),
        ("DE136695976", "FR", "begins with FR"),
        ("136695976", "DE", "begins with DE"),
        ("GB980780685", "GB", "check digits"),
        ("DE136695977", None, "check digits"),
        ("?!", "US", "letters or digits"),
    ],
)
def test_a_wrong_id_is_refused(typed, country, why):
    with pytest.raises(Refused, match=why):
        checked_tax_id(typed, country)


@pytest.mark.parametrize(
    ("tax", "why"),
    [
        ({"rates": [RATES[1], RATES[1]]}, "one rate for ES from 2027-07-01"),
        ({"rates": [{"country": "ES"}]}, "either a rate"),
        ({"rates": [RATES[0] | {"from": instant("2027-07-01T12:00")}]}, "no time of day"),
        ({"rates": [RATES[0] | {"postal_codes": ["3*5"]}]}, "a star"),
        ({"reverse_charge": True}, "seller.country"),
    ],
)
def test_a_wrong_setting_is_named(tax, why):
    with pytest.raises(BadInput, match=why):
        load_policy(changes={"tax": tax})


def test_dated_rates_are_recorded_and_compared(tmp_path):
    (path := tmp_path / "billing.toml").write_text('tax.rates = [{ country = "FI", rate = "24%", from = 2024-09-01 }]')
    file = PolicyFile(path)
    assert recorded_policy(file.toml) == file.policy
    assert changed_settings(file.toml, file.toml.replace("2024-09-01", "2024-10-01")) == ["tax.rates"]


def cents(minor):
    return Money(minor, "EUR")


def line(amount):
    return Line(kind="charge", description="Set-up", quantity=1, unit_price=amount, amount=amount)


def invoice(minor, rates, *, inclusive):
    taxes = tuple(Tax(rate=Decimal(rate), place="CA") for rate in rates)
    return total_invoice([line(cents(minor))], InvoiceFacts("EUR", taxes, NO_LIMITS, cents(0), cents(0), inclusive))


def test_credit_notes_give_back_each_tax_exactly_in_whatever_parts():
    random = Random(19)
    for _ in range(300):
        rates = random.sample(["0", "0.05", "0.07", "0.09975", "0.255", "0.27"], random.randint(1, 4))
        listed, inclusive = random.choice([7, 100, 10_000]) + random.randrange(90), random.random() < 0.5
        bill, notes, credited = invoice(listed, rates, inclusive=inclusive), [], cents(0)
        assert (bill.total if inclusive else bill.net) == cents(listed)
        while left := (bill.total - credited).minor:
            amount = cents(random.choice([1, min(2, left), random.randint(1, left)]))
            taxes = tuple(taxes_credited(bill, notes, amount))
            notes.append(PricedLines(currency="EUR", lines=(line(amount),), taxes=taxes, inclusive=True))
            credited += amount
            assert min(each.amount.minor for each in (*taxes, *taxes_left(bill, notes))) >= 0
            given = Money.total((note.tax_amount for note in notes), "EUR")
            assert given == bill.tax_amount.times(Fraction(credited.minor, bill.total.minor))
        assert not any(each.amount for each in taxes_left(bill, notes))
