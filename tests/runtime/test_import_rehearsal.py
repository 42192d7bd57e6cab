from datetime import UTC, datetime

import pytest

from adapters.files.spreadsheet import write_csv
from adapters.policy_file import load_policy
from backoffice.importing.rows import ImportOptions, read_import
from runtime.import_rehearsal import rehearse_import

NOW = datetime(2027, 1, 5, tzinfo=UTC)
POLICY = load_policy(changes={"tax": {"rates": [{"country": "US", "state": "TX", "rate": "8.25%"}]}})
ROW = {"email": "ada@acme.test", "product": "meetings", "seats": 3, "cycle": "monthly", "next_billing": "2027-01-31"}
CARD = {"gateway": "stripe", "token": "pm_1", "customer": "cus_1"}


@pytest.fixture
def rehearsed(tmp_path):
    def rehearse(**changes):
        rows = [ROW | CARD | {"subscription": name, "account": name} | cells for name, cells in changes.items()]
        header = list(dict.fromkeys(column for row in rows for column in row))
        with (tmp_path / "in.csv").open("wb") as file:
            write_csv(file, header, ([row.get(column) for column in header] for row in rows))
        with read_import(tmp_path / "in.csv", POLICY, now=NOW, options=ImportOptions()) as file:
            return {each.subscription: told(each) for each in rehearse_import(file.subscriptions(), POLICY, now=NOW)}

    return rehearse


def told(next_invoice):
    if (invoice := next_invoice.invoice) is None:
        return next_invoice.why_none
    return f"{invoice.issued_at:%Y-%m-%d}", str(invoice.bill.total), str(invoice.bill.due)


def test_each_kind_of_row_gets_its_next_invoice_or_a_reason(rehearsed):
    assert rehearsed(
        taxed={"price": "10.00", "country": "US", "state": "TX"},
        discounted={"gateway": "paypal", "discount_percent": "50%", "credit_balance": "5.00"},
        overdue={"status": "suspended", "overdue_since": "2026-12-24", "amount_due": "99.00", "token": ""},
        on_terms={"net_days": 30, "due_at": "2026-12-01", "cycle": "annual", "next_billing": "2027-11-01"},
        trial={"status": "trialing"},
        lapsing={"status": "trialing", "token": ""},
        leaving={"cancel_at_period_end": True},
        closing={"cancel_at_period_end": True, "pending_charges": "7.00"},
        paused={"status": "paused", "seats": 0},
        emptied={"next_seats": 0},
    ) == {
        "taxed": ("2027-01-31", "32.48", "32.48"),
        "discounted": ("2027-01-31", "18.00", "13.00"),
        "overdue": ("2027-01-31", "36.00", "36.00"),
        "on_terms": ("2027-11-01", "388.80", "388.80"),
        "trial": ("2027-01-31", "36.00", "36.00"),
        "lapsing": "its trial ends on 2027-01-31 with no payment method",
        "leaving": "it is cancelled on 2027-01-31",
        "closing": ("2027-01-31", "7.00", "7.00"),
        "paused": "it is paused",
        "emptied": "it has no seats from 2027-01-31",
    }


def test_monthly_invoices_spend_the_balance_before_the_annual_one_comes(rehearsed):
    shared = {"account": "acme", "credit_balance": "100.00", "net_days": 10}
    # 100.00 less the 36.00 of 31 January and of 28 February leaves 28.00.
    assert rehearsed(annual=shared | {"cycle": "annual", "next_billing": "2027-03-15"}, monthly=shared) == {
        "annual": ("2027-03-15", "388.80", "360.80"),
        "monthly": ("2027-01-31", "36.00", "0.00"),
    }


def test_a_sum_under_the_gateways_minimum_is_carried_as_it_would_be_live(rehearsed):
    crowns = {"currency": "CZK", "price": "100.00", "credit_balance": "290.00"}
    assert rehearsed(acme=crowns)["acme"][1:] == ("300.00", "0.00")
