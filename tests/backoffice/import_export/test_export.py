from collections import Counter
from decimal import Decimal
from itertools import pairwise

import pytest
from sqlalchemy import text

from adapters.gateways.base import Outcome, Reply
from adapters.gateways.events import RefundFailed
from backoffice.exporting import invoices, tax, transactions
from backoffice.exporting.balance import balances
from backoffice.exporting.table import Span, consistent_read
from billing.payments.gateway_events import apply_gateway_event
from tests.story import card, instant

CONFIG = {
    "tax": {"rates": [{"country": "US", "state": "TX", "rate": "10%"}]},
    "autopay": {"consolidate": {"enabled": True}},
}
TEXAS = {"address": {"country": "US", "state": "TX"}}
EDGES = [instant(f"2027-0{month}-01") for month in (1, 2, 3, 4)]
MONTHS = [Span(start, end) for start, end in pairwise(EDGES)]


def table(resources, header, rows, span):
    with consistent_read(resources) as tx:
        return [dict(zip(header, row, strict=True)) for row in rows(tx, span)]


def closing(resources, span, *names):
    with consistent_read(resources) as tx:
        return {each.currency: [str(getattr(each, name)) for name in names] for each in balances(tx, span)}


async def three_months(story, monkeypatch):
    await story.subscribe(on="2027-01-10", **TEXAS)  # INV-000001, 39.60
    await story.subscribe(on="2027-01-25", subscription="late", account="late")  # INV-000002, 36.00
    await story.subscribe(subscription="bank", account="bank", seats={"live": 1})  # INV-000003, 20.00
    story.steer("declined", account="late")
    story.steer("declined", account="bank")
    for name in ("boss", "shop"):
        await story.open_account(account=name)
        await story.do("update_account", account=name, auto_pay=True, consolidate=True)
    await story.do("update_account", account="shop", managed_by="boss")
    await story.do("record_collection", id="c1", item="Yoga", amount="80.00", currency="EUR")  # 0.80, charged at once
    await story.do("record_collection", id="c2", item="Yoga", amount="30.00")  # 0.30, under the minimum
    for name in ("boss", "shop"):
        await story.do("complete_service", account=name, id="s1", service="visit")  # One charge of 50.00 on the 31st

    await story.at("2027-02-05")
    await story.do("refund", invoice="INV-000001", amount="11.00")
    await story.do("record_collection", id="c3", item="Yoga", amount="40.00")  # 0.40; with the 0.30, paid on 1 March
    await story.do("record_reversal", account="late", invoice="INV-000002", amount="36.00", reason="Chargeback")
    # A charge that a person takes for declined, and whose money arrives after all, on the month's last day.
    await story.at("2027-02-28T12:00")
    story.steer("pending")
    await story.do("buy_credits", credits=100)
    attempt = story.events("payment.pending")[-1]["attempt"]
    await story.do("resolve_payment", attempt=attempt, outcome="declined", reason="The bank knows nothing of it")
    story.steer("ok")
    with monkeypatch.context() as outage:
        outage.setattr(story.resources.sandbox, "refund", lambda transfer: Reply(Outcome.UNKNOWN))
        await story.at("2027-02-28T23:59:59")

    await story.at("2027-03-02")
    unpaid = next(e["invoice"] for e in story.events("invoice.issued")[::-1] if e["account"] == "bank")
    await story.do("record_payment", account="bank", invoice=unpaid, reason="Bank transfer")
    await story.do("refund", account="bank", invoice=unpaid, amount="5.00")
    await story.do("add_method", account="bank", method=card("amex"), primary=True)
    await story.do("record_reversal", account="late", invoice="INV-000002", amount="-36.00", reason="Dispute won")
    await story.at("2027-04-01")


@pytest.mark.parametrize("database", ["sqlite", "postgres"])
async def test_the_books_add_up_month_by_month_and_agree_with_the_gateway(tell, request, monkeypatch, database):
    url = None
    if database == "postgres":
        url = request.getfixturevalue("postgres").new_books()
    story = await tell(CONFIG, database_url=url)
    await three_months(story, monkeypatch)
    resources = story.resources

    sides = ("owed_at_start", "invoiced", "voided", "credited", "paid", "refunded", "owed_at_end", "difference")
    assert [closing(resources, month, *sides) for month in MONTHS] == [
        {
            "EUR": ["0.00", "0.80", "0.00", "0.00", "0.80", "0.00", "0.00", "0.00"],
            "USD": ["0.00", "145.90", "0.00", "0.00", "145.60", "0.00", "0.30", "0.00"],
        },
        {"USD": ["0.30", "96.00", "0.00", "11.00", "56.10", "11.00", "40.20", "0.00"]},
        {"USD": ["40.20", "59.60", "36.00", "5.00", "80.30", "21.50", "0.00", "0.00"]},
    ]
    parts = ("open_invoices", "unpaid_fees", "unapplied", "reversed", "net_offline")
    assert closing(resources, MONTHS[1], *parts) == {"USD": ["56.00", "0.70", "16.50", "36.00", "0.00"]}
    assert closing(resources, MONTHS[2], *parts) == {"USD": ["0.00", "0.00", "0.00", "-36.00", "15.00"]}

    for month in MONTHS:
        moved = table(resources, transactions.HEADER, transactions.transactions, month)
        ours = [row for row in moved if row["gateway"] == "sandbox" and row["type"] != "reversal"]
        theirs = [entry for entry in resources.sandbox.log() if month.start <= instant(entry["at"]) < month.end]
        assert Counter((row["reference"], row["amount"].amount, row["currency"]) for row in ours) == Counter(
            (each["reference"], Decimal(each["amount"]) * (-1 if "refunded" in each["type"] else 1), each["currency"])
            for each in theirs
        )
        at_gateways = sum(
            row["amount"].amount for row in moved if (row["gateway"], row["currency"]) == ("sandbox", "USD")
        )
        assert closing(resources, month, "net_at_gateways")["USD"] == [str(at_gateways)]

    moved = table(resources, transactions.HEADER, transactions.transactions, Span())
    told = [(row["type"], str(row["amount"]), row["for"], row["invoices"]) for row in moved]
    assert ("payment", "50.00", "invoice", "INV-000004 INV-000005") in told
    assert [row[:2] for row in told if row[2] == "unapplied"] == [("payment", "16.50"), ("refund", "-16.50")]
    assert all(numbers for _, _, purpose, numbers in told if purpose == "invoice")

    february = table(resources, invoices.HEADER, invoices.invoices, MONTHS[1])
    assert [(row["kind"], str(row["total"] or row["fees_listed"]), row["status"]) for row in february] == [
        *[("fees", "0.80", "statement"), ("fees", "0.30", "statement"), ("credit_note", "-11.00", "refunded")],
        *[("renewal", "39.60", "paid"), ("renewal", "20.00", "open"), ("renewal", "36.00", "open")],
    ]
    taxes = [row for month in MONTHS[1:] for row in table(resources, tax.HEADER, tax.tax, month)]
    assert [(row["jurisdiction"], str(row["net"]), str(row["tax"])) for row in taxes] == [
        *[("US-TX", "26.00", "2.60"), ("unknown", "56.00", "0.00")],
        *[("US-TX", "36.00", "3.60"), ("unknown", "-21.00", "0.00")],
    ]

    with resources.db.write() as session:
        session.connection().execute(text("UPDATE attempts SET minor = minor - 1 WHERE minor = 5000"))
    assert closing(resources, MONTHS[0], "difference")["USD"] == ["-0.01"]


async def test_a_refund_that_fails_after_its_credit_note_is_owed_to_the_customer(story):
    await story.subscribe(on="2027-01-10")
    await story.do("refund", invoice="INV-000001", amount="10.00")
    await story.at("2027-02-05")
    *_, refund = story.resources.sandbox.log()
    apply_gateway_event(story.resources, "sandbox", RefundFailed(refund["reference"]))
    sides = ("credited", "refunded", "unapplied", "owed_at_end", "difference", "net_at_gateways")
    assert closing(story.resources, MONTHS[0], *sides) == {"USD": ["10.00", "0.00", "10.00", "-10.00", "0.00", "36.00"]}
