"""Files as other billing systems and spreadsheets write them: each is read rightly, or refused with a way on."""

import csv
import io
import json
import shlex
from decimal import Decimal

import pytest

from adapters.files.spreadsheet import write_spreadsheet
from backoffice.importing.columns import HEADER
from cli.app import main

ADA = {
    **{"subscription": "acme", "account": "acme", "email": "ada@acme.test", "product": "meetings", "seats": "3"},
    **{"cycle": "monthly", "next_billing": "2039-01-15", "token": "ok"},
}
BOB = ADA | {"subscription": "bolt", "account": "bolt", "email": "bob@bolt.test"}
PLANS = '[plans.pro]\nname = "Pro"\nmonthly = { USD = "49.00" }\n'


class Importer:
    """Runs `duebook import` on one file."""

    def __init__(self, folder, capsys):
        self.path, self._capsys = folder / "old system.csv", capsys

    def save(self, *rows, kind="csv"):
        header = list(dict.fromkeys(column for row in rows for column in row))
        with self.path.open("wb") as file:
            write_spreadsheet(file, kind, header, ([row.get(column) for column in header] for row in rows))
        return self

    def run(self, flags):
        code = main(["import", str(self.path), *shlex.split(flags)])
        return code, *self._capsys.readouterr()

    def rows(self, flags=""):
        code, out, err = self.run(f"--dry-run --json {flags}")
        assert code == 0, err
        return [json.loads(line) for line in out.splitlines()]

    def refusal(self, flags=""):
        code, out, err = self.run(f"--dry-run {flags}")
        assert (code, out) == (2, "")
        return err

    def advice(self, flags=""):
        """The flags of the command line that the refusal ends with."""
        start = f"  duebook import {shlex.quote(str(self.path))} --dry-run "
        before, _, advised = self.refusal(flags).rpartition(start)
        assert before.endswith("and run:\n")
        return advised.strip()


@pytest.fixture
def importer(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("DUEBOOK_HOME", str(tmp_path / "home"))
    return Importer(tmp_path, capsys)


@pytest.fixture
def with_plans(tmp_path, monkeypatch):
    (tmp_path / "billing.toml").write_text(PLANS)
    monkeypatch.setenv("DUEBOOK_CONFIG", str(tmp_path / "billing.toml"))


@pytest.mark.parametrize(
    ("heading", "cell", "kind"),
    [
        *((heading, "9", "a price") for heading in ("Amount", "MRR", "monthlyFee", "Nettopreis", "Price (EUR)")),
        *((heading, "x", "a discount") for heading in ("Discount name", "Promo", "Rabatt", "% off")),
        *((heading, "x", "a status") for heading in ("Sub. state", "is_active", "Will renew")),
        *((heading, "3", "an interval") for heading in ("Billing frequency", "Term", "Remaining cycles")),
        *((heading, "2040-01-01", "an end date") for heading in ("End date", "Valid until", "Termination")),
        *(("Extra", "$9", "a price"), ("Stage", "Canceled", "a status"), ("Kind", "yearly", "an interval")),
        *(("", "9.50", "a price"), ("Deal", "15%", "a discount"), ("Quantity", "4", "a number of seats")),
        *(("Tax %", "20", "a tax"), ("Marketing discount", "20%", "a discount"), ("Inactive", "true", "a status")),
        *((heading, "9", "a price") for heading in ("Price per end user", "Amount with shipping", "Per seat", "USD")),
        *((heading, "2040-01-01", "an end date") for heading in ("Valid to", "Stop date", "Closed on")),
    ],
)
def test_a_column_that_may_change_the_bill_is_a_fault_until_it_is_ignored(importer, heading, cell, kind):
    shown = heading or "column 1"
    assert f"line 1, column {shown}: this looks like {kind}" in importer.save({heading: cell} | ADA).refusal()
    assert importer.rows(f"--ignore '{shown}'") == importer.save(ADA).rows()


def test_other_columns_are_only_mentioned(importer):
    harmless = {"Notes": "x", "Cost center": "7", "Period start": "2038-12-15", "Card expiry year": "2041", "MRR": ""}
    harmless |= {"County": "Kent", "User": "ada", "Last active": "2026-01-01", "License key": "AB-12"}
    harmless |= {"Net promoter score": "9", "Terms accepted": "yes", "Discount notes": "ask Bo"}
    code, _, err = importer.save(ADA | harmless).run("--dry-run")
    assert (code, err) == (0, f"These columns are not known, and are left out: {', '.join(harmless)}.\n")


@pytest.mark.parametrize(
    ("cells", "flags", "field", "value"),
    [
        ({"Amount": "9.50"}, "--map Amount=price", "prices", {"meetings": "9.50"}),
        ({"Price in ct (cents)": "950"}, "--map 'Price in ct (cents)=price_in_cents'", "prices", {"meetings": "9.50"}),
        ({"Subtotal": "28.50"}, "--map Subtotal=row_total", "prices", {"meetings": "9.50"}),
        ({"Billing period": "3"}, "--map 'Billing period=interval_count'", "cycle", "quarterly"),
        ({"cycle": "3", "Unit": "month"}, "--map cycle=interval_count --map Unit=cycle", "cycle", "quarterly"),
        ({"Payment terms": "Net 30"}, "--map 'Payment terms=net_days'", "net_days", 30),
        ({"Term end": "2039-01-15"}, "--ignore 'Term end'", "cancel_at_period_end", False),
        ({"Stage": "In trial"}, "--map Stage=status", "status", "trialing"),
        ({"End date": "2039-01-15"}, "--map 'End date=ends_at'", "cancel_at_period_end", True),
        ({"Discount (%)": "20"}, "--map 'Discount (%)=discount_percent'", "discount", {"percent": "20%"}),
        ({"postl_code": "02139"}, "--map postl_code=postal_code", "address", {"postal_code": "02139"}),
        ({"product": "Live seat"}, "--map 'Live seat=live'", "seats", {"live": 3}),
    ],
)
def test_the_advised_flags_read_the_value(importer, cells, flags, field, value):
    assert importer.save(ADA | cells).advice() == flags
    assert importer.rows(flags)[0][field] == value


@pytest.mark.parametrize(
    ("cells", "choice", "field", "value"),
    [
        ({"unit_amount": "950"}, "price_in_cents", "prices", {"meetings": "9.50"}),
        ({"Total": "28.50"}, "row_total", "prices", {"meetings": "9.50"}),
        ({"Months": "6"}, "interval_count", "cycle", "semiannual"),
        ({"Discount": "20"}, "discount_amount", "discount", {"amount": "20.00"}),
        ({"Expiry date": "2039-01-15"}, "ends_at", "cancel_at_period_end", True),
        ({"product": "prod_17"}, "live", "seats", {"live": 3}),
        ({"plan": "price_17"}, "pro", "plan", "pro"),
        ({"status": "future"}, "trialing", "status", "trialing"),
        ({"cycle": "jährlich"}, "annual", "cycle", "annual"),
        ({"next_billing": "2039-01-15 09:00 CST"}, "+08:00", "next_billing", "2039-01-15T01:00:00Z"),
        ({"next_billing": "03/02/2039"}, "dmy", "next_billing", "2039-02-03T00:00:00Z"),
    ],
)
@pytest.mark.usefixtures("with_plans")
def test_what_only_the_user_knows_is_not_guessed(importer, cells, choice, field, value):
    flags = importer.save(ADA | cells).advice()
    importer.refusal(flags)
    assert importer.rows(flags.replace("CHOOSE", choice))[0][field] == value


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_one_refusal_says_all_that_an_export_needs(importer, kind):
    row = {
        **{"id": "sub_7", "Customer": "cus_7", "Contact": "ada@acme.test", "Company": "Acme", "Plan": "price_7"},
        **{"Product name": "Live engagements seat", "Qty": 2, "Interval": "months", "Interval count": 6},
        **{"Plan amount": Decimal("99.50"), "MRR": Decimal("33.17"), "State": "Non-renewing"},
        "Renewal date": "2039-07-01 08:00 EDT",
    }
    flags = importer.save(row, row | {"id": "sub_8", "State": "expired", "Qty": "none"}, kind=kind).advice()
    assert flags == (
        "--ignore Plan --map id=subscription --map Customer=customer --map Customer=account --map Contact=email "
        "--map 'Product name=product' --map 'Renewal date=next_billing' --ignore token "
        "--map 'Plan amount=price' --ignore MRR --skip-ended --map Company=name"
    )
    assert importer.rows(flags) == [
        {
            **{"subscription": "sub_7", "account": "cus_7", "email": "ada@acme.test", "name": "Acme", "users": {}},
            **{"currency": "USD", "cycle": "semiannual", "seats": {"live": 2}, "prices": {"live": "99.50"}},
            **dict.fromkeys(("next_billing", "anchor"), "2039-07-01T12:00:00Z"),
            **{"status": "active", "cancel_at_period_end": True},
        }
    ]


def test_advice_keeps_the_flags_that_were_given_and_counts_what_it_cannot_settle(importer):
    importer.save(ADA | {"Amount": "9.50", "MRR": "28.50"}, BOB | {"email": "bob"})
    assert importer.advice("--ignore MRR") == "--ignore MRR --map Amount=price"
    assert "Correct 1 in the file." in importer.refusal()


def test_headings_may_carry_their_tables_name(importer):
    headings = "subscriptions.id customers.id customers.email subscriptions.plan_id subscriptions.plan_quantity"
    headings += " subscriptions.billing_period_unit subscriptions.next_billing_at cards.token"
    flags = importer.save(dict(zip(headings.split(), ADA.values(), strict=True))).advice()
    assert importer.rows(flags) == importer.save(ADA).rows()


def test_a_header_in_another_language_is_found_by_its_maps(importer):
    german = dict(zip(["Abo", "Kunde", "Post", "Ware", "Plätze", "Takt", "Datum", "Karte"], ADA, strict=True))
    assert "pass --map OLD=NEW" in importer.save({old: ADA[new] for old, new in german.items()}).refusal()
    assert importer.rows(" ".join(f"--map {old}={new}" for old, new in german.items())) == importer.save(ADA).rows()


@pytest.mark.parametrize(
    ("cells", "flags", "cause"),
    [
        ({}, "--map Amount", "expected OLD=NEW"),
        ({}, "--map Amount=price --ignore MRR", "no heading of the file: Amount, MRR. It has: subscription,"),
        ({"Amount": "9"}, "--map Amount=prise", "after the = expected a column, a product"),
        ({"Amount": "9"}, "--map Amount=price --ignore amount", "Both --map and --ignore name Amount"),
        ({"Amount": "9", "Fee": "9"}, "--map Amount=price --map Fee=price", "makes both Amount and Fee"),
        ({"Amount": "9", "price": "8"}, "--map Amount=price", "column price: this looks like a price"),
        ({}, "--map old=live --map old=meetings", "another meaning"),
        ({}, "--ignore email --ignore cycle", "the header lacks the columns email, cycle"),
        ({"zip": "1", "postcode": "2"}, "", '"zip" and "postcode" both name the column postal_code'),
        ({"status": "active", "state": "canceled"}, "", "column state: this holds statuses"),
        ({"Price €": "9.50"}, "", "the sum is marked €, and the account's currency is USD"),
        ({"price_eur": "9.50"}, "--map price_eur=price", "the sum is marked EUR"),
        ({"cycle": "year", "interval_count": "2"}, "", "column interval_count: a cycle has 1, 3, 6 or 12 months"),
        ({"interval_count": "0"}, "", "and this has 0"),
        ({"unit_amount": "9.50", "total_recurring_amount": "25.00"}, "", "3 × 9.50 is not 25.00"),
        ({"row_total": "10.00"}, "", "does not divide among 3 seats"),
        ({"price": "9.00", "price_in_cents": "950"}, "", "differs from the row's price"),
        ({"ends_at": "2039-06-15"}, "", "can end only on its next billing date"),
        ({"status": "active", "ended_at": "2020-01-01"}, "--skip-ended", "has passed, and the status says"),
        ({"status": "active", "canceled_at": "2020-01-01"}, "--skip-ended", "has passed, and the status says"),
        ({"status": "non_renewing", "cancel_at_period_end": "no"}, "", "another cell says that it ends"),
        ({"status": "expired"}, "--skip-ended", "has ended, so there is nothing to import"),
    ],
)
def test_what_disagrees_is_refused_with_its_cause(importer, cells, flags, cause):
    assert cause in importer.save(ADA | cells).refusal(flags)


@pytest.mark.parametrize(
    ("cells", "field", "value"),
    [
        ({"cycle": "month", "interval_count": "3"}, "cycle", "quarterly"),
        ({"cycle": "month", "interval_count": "12"}, "cycle", "annual"),
        ({"cycle": "Every 6 months"}, "cycle", "semiannual"),
        ({"cycle": "P1Y"}, "cycle", "annual"),
        ({"unit_amount": "9.50", "total_recurring_amount": "28.50"}, "prices", {"meetings": "9.50"}),
        ({"price_in_cents": "950", "currency": "JPY"}, "prices", {"meetings": "950"}),
        ({"auto_renew": "false"}, "cancel_at_period_end", True),
        ({"auto_renew": "true"}, "cancel_at_period_end", False),
        ({"canceled_at": "2020-01-01", "cancel_at_period_end": "true"}, "cancel_at_period_end", True),
        ({"state": "TX"}, "address", {"state": "TX"}),
        ({"postal_code": "'02139"}, "address", {"postal_code": "02139"}),
        ({"postal_code": "'K1A 0B1"}, "address", {"postal_code": "K1A 0B1"}),
        ({"account": "'0042"}, "account", "0042"),
        ({"name": "'90s Diner"}, "name", "'90s Diner"),
        ({"city": "'s-Hertogenbosch"}, "address", {"city": "'s-Hertogenbosch"}),
    ],
)
@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_what_has_one_meaning_needs_no_flag(importer, kind, cells, field, value):
    assert importer.save(ADA | cells, kind=kind).rows()[0][field] == value


@pytest.mark.parametrize("ended", [{"state": "canceled"}, {"status": "Expired"}, {"ended_at": "2020-01-01"}])
def test_ended_rows_are_named_until_they_are_skipped(importer, ended):
    further = {"subscription": "bolt", "product": "live", "seats": "1"}
    importer.save(ADA, BOB | ended | {"next_billing": "2020-01-01", "product": "retired"}, further)
    named = [line.split(", line ")[1].split(", and")[0] for line in importer.refusal().splitlines()[:-3]]
    assert named == [f"{line}, column {next(iter(ended))}: bolt has ended" for line in (3, 4)]
    assert [row["subscription"] for row in importer.rows("--skip-ended")] == ["acme"]


def test_an_ended_row_neither_takes_a_live_one_with_it_nor_loses_its_accounts_details(importer):
    earlier = ADA | {"status": "cancelled", "email": "old@acme.test", "name": "Acme", "cycle": "annual"}
    (acme,) = importer.save(earlier, ADA | {"status": "active"}).rows("--skip-ended")
    assert (acme["email"], acme["name"], acme["cycle"]) == ("ada@acme.test", "Acme", "monthly")


def test_many_faults_that_one_flag_settles_are_cut_short(importer):
    importer.save(ADA, *(BOB | {"subscription": f"s{number}", "status": "cancelled"} for number in range(25)))
    assert "has 5 more that need --skip-ended" in importer.refusal()
    assert len(importer.run("--dry-run --json")[1].splitlines()) == 25


@pytest.mark.parametrize("columns", [38, len(HEADER)], ids=["0.1.0", "today"])
def test_our_own_export_is_taken_as_it_stands(importer, columns):
    row = dict.fromkeys(HEADER[:columns]) | ADA | {"status": "active", "state": "canceled"}
    assert importer.save(row).rows()[0]["address"] == {"state": "canceled"}


def test_a_code_page_is_warned_of_once_until_it_is_named(importer):
    text = io.StringIO()
    csv.writer(text).writerows([[*ADA, "name"], [*ADA.values(), "Čermák s.r.o."]])
    importer.path.write_bytes(text.getvalue().encode("cp1250"))
    code, _, err = importer.run("--dry-run --json")
    assert (code, err.count('"Èermák s.r.o."'), "--encoding" in err) == (0, 1, True)
    code, out, err = importer.run("--dry-run --json --encoding windows-1250")
    assert (code, json.loads(out)["name"], err) == (0, "Čermák s.r.o.", "")


def test_a_postal_code_that_has_lost_its_zero_is_warned_of(importer):
    _, _, err = importer.save(ADA | {"country": "US", "zip": 2139}, kind="xlsx").run("--dry-run")
    assert "The postal code in line 2 is too short" in err


@pytest.mark.usefixtures("with_plans")
def test_the_summary_shows_each_charge_beside_the_catalogues(importer):
    rows = (
        ADA | {"price": "9.50"},
        BOB | {"plan": "pro", "discount_percent": "10%"},
        ADA | {"subscription": "fewer", "next_seats": "1"},
        ADA | {"subscription": "leaving", "cancel_at_period_end": "yes"},
        BOB | {"subscription": "abroad", "account": "abroad", "currency": "EUR", "price": "8.00"},
    )
    lines = [" ".join(line.split()) for line in importer.save(*rows).run("--dry-run")[1].splitlines()]
    assert "3 × meetings at 9.50 (catalogue 12.00)" in lines[1]
    assert [line.split(" card-")[1][9:] for line in lines[1:6]] == [
        *("USD 28.50 36.00", "USD 76.50 85.00", "USD 12.00 12.00", "USD ends", "EUR 24.00 no price")
    ]
    assert lines[8:10] == ["EUR monthly 1 24.00 no price 1", "USD monthly 3 117.00 133.00 2"]


def test_a_rehearsal_uses_none_of_the_live_settings(importer, monkeypatch, tmp_path):
    # Opening any of these would be an error, before any connection.
    for name in ("DATABASE_URL", "SMTP_URL", "SANDBOX_URL", "STRIPE_BASE_URL", "PAYPAL_BASE_URL"):
        monkeypatch.setenv(f"DUEBOOK_{name}", "not a URL")
    monkeypatch.setenv("DUEBOOK_STRIPE_API_KEY", "sk_live_0")
    importer.save(
        ADA | {"gateway": "stripe", "token": "pm_1", "customer": "cus_1", "price": "9.50", "credit_balance": "5.00"},
        BOB | {"gateway": "paypal", "token": "B-1", "cancel_at_period_end": "yes"},
    )
    code, out, _ = importer.run("--rehearse --json")
    acme, bolt = map(json.loads, out.splitlines())
    assert (code, acme["issued_at"], acme["total"], acme["amount_due"]) == (0, "2039-01-15T00:00:00Z", "28.50", "23.50")
    assert bolt == {"subscription": "bolt", "account": "bolt", "no_invoice": "it is cancelled on 2039-01-15"}
    assert "Rehearsed 2 subscriptions: 1 invoice for 28.50 USD." in importer.run("--rehearse")[1]
    assert not (tmp_path / "home").exists()
