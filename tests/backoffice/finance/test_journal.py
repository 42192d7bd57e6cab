"""The journal of a few dated stories, as `duebook export journal` writes it."""

import asyncio
import csv
from datetime import date
from io import BytesIO, StringIO

import pytest
from beancount import loader
from openpyxl import load_workbook
from sqlmodel import select, text

from adapters.gateways.events import RefundFailed
from backoffice.exporting.table import Span
from backoffice.finance.journal.beancount import check_names, write_beancount
from backoffice.finance.journal.entries import JournalEntry, transfer
from backoffice.finance.report import Scope
from backoffice.finance.revenue import revenue
from billing.payments.gateway_events import apply_gateway_event
from cli.app import main
from duebook.errors import BadInput
from duebook.money import Money
from models.payments import Attempt
from rules.journal_accounts import JournalAccounts
from tests.backoffice.finance.played import journal_of
from tests.backoffice.finance.sellers import PLANS
from tests.backoffice.import_export.test_import import LATE, import_file
from tests.billing.price_page import WHY
from tests.story import instant

TAXED = PLANS | {"tax": {"rates": [{"country": "DE", "rate": "19%"}]}}
HOSTILE = '=1+1 "x" \\'


def entries(story, first, end):
    def sums(entry):
        return ", ".join(f"{each.account.split(':')[-1]} {Money(each.minor, 'USD')}" for each in entry.postings)

    found = journal_of(story.resources, Span(instant(first), instant(end)))
    return [f"{entry.at:%m-%d} {entry.kind}: {sums(entry)}" for entry in found]


async def test_a_refund_that_fails_later_stays_in_its_month(tell):
    story = await tell(TAXED | {"journal": {"products": {"year": "Income:Plans"}, "gateways": {"sandbox": "Card"}}})
    await story.subscribe(plan="year", seats=None, cycle="annual", address={"country": "DE"})
    await story.at("2027-02-01")
    await story.do("refund", invoice="INV-000001")
    await story.at("2027-03-05")
    with story.resources.read() as session:
        reference = session.exec(select(Attempt.reference).where(Attempt.kind == "refund")).one()
    apply_gateway_event(story.resources, "sandbox", RefundFailed(reference))
    assert entries(story, "2027-01-01", "2028-01-01") == [
        "01-01 invoice: Receivables 1428.00, DeferredRevenue -1200.00, Tax -228.00",
        "01-01 payment: Card 1428.00, Receivables -1428.00",
        "01-31 earned: DeferredRevenue 101.92, Plans -101.92",
        "02-01 credit_note: Receivables -1428.00, Plans 101.92, DeferredRevenue 1098.08, Tax 228.00",
        "02-01 refund: Receivables 1428.00, Card -1428.00",
        "03-05 failed_refund: Card 1428.00, Unapplied -1428.00",
    ]


async def test_what_was_earned_of_an_invoice_that_dunning_gives_up_is_bad_debt(tell):
    story = await tell(TAXED)
    await story.subscribe(plan="small", seats=None, address={"country": "DE"}, paid_until="2027-01-31T00:00:00Z")
    story.steer("declined")
    await story.at("2027-03-01")
    assert entries(story, "2027-02-01", "2027-03-01") == [
        "02-14 write_off: Receivables -36.89, BadDebt 15.50, DeferredRevenue 15.50, Tax 5.89",
        "02-28 earned: DeferredRevenue 14.39, Revenue -14.39",
    ]


async def test_an_imported_debt_was_earned_elsewhere(story, tmp_path):
    row = LATE | {"overdue_since": "2026-12-30", "credit_balance": "5"}
    (tmp_path / "in.csv").write_text(f"{','.join(row)}\n{','.join(map(str, row.values()))}\n")
    import_file(story.resources, tmp_path / "in.csv")
    await story.at("2027-01-30")
    assert entries(story, "2027-01-01", "2027-02-01") == [
        "01-01 invoice: Receivables 38.97, Opening -38.97",
        "01-01 balance_import: Opening 5.00, CustomerBalances -5.00",
        "01-13 write_off: Receivables -38.97, BadDebt 38.97",
    ]
    [january] = revenue(story.resources, Scope(date(2027, 1, 1), date(2027, 1, 31), story.resources.rehearsal)).rows
    assert (january["invoiced"], january["earned"], january["deferred"]) == (0, 0, 0)


async def test_the_command_writes_each_format_and_keeps_text_as_text(story, capsys, monkeypatch, tmp_path):
    await story.subscribe(net_days=30, method=None)
    await story.do("record_payment", invoice="INV-000001", reference=HOSTILE, **WHY)
    monkeypatch.setenv("DUEBOOK_HOME", str(story.resources.settings.home))

    async def export(*arguments):
        return await asyncio.to_thread(main, ["export", *map(str, arguments)]), *capsys.readouterr()

    _, out, _ = await export("journal", "--month", "2027-01")
    assert list(csv.reader(StringIO(out)))[3:] == [
        ["2027-01-01", "2", "payment", "Assets:Bank", "36.00", "", "USD", "", "acme", "INV-000001", f"'{HOSTILE}"],
        [
            "2027-01-01",
            "2",
            "payment",
            "Assets:Receivables",
            "",
            "36.00",
            "USD",
            "",
            "acme",
            "INV-000001",
            f"'{HOSTILE}",
        ],
    ]
    await export("journal", "--out", tmp_path / "all.xlsx")
    cell = load_workbook(tmp_path / "all.xlsx").active["K4"]
    assert (cell.value, cell.data_type) == (HOSTILE, "s")
    await export("journal", "--clock", story.resources.rehearsal, "--out", tmp_path / "all.beancount")
    found, errors, _ = loader.load_string((tmp_path / "all.beancount").read_text())
    assert (errors, found[-1].meta["reference"]) == ([], HOSTILE)
    assert "no test clock other" in (await export("journal", "--clock", "other"))[2]
    assert "are for `export journal`" in (await export("tax", "--format", "beancount"))[2]
    assert "ends in .csv or .xlsx;" in (await export("tax", "--out", tmp_path / "tax.beancount"))[2]
    with story.resources.db.write() as session:
        session.exec(text("UPDATE invoices SET content = '{'"))
    code, out, _ = await export("journal", "--format", "beancount")
    assert (code, "; INCOMPLETE: The stored value invoices.content" in out) == (1, True)


def test_a_line_break_cannot_add_a_directive():
    postings, words = transfer(5, debit="Assets:A", credit="Income:B"), '"\n2027-01-01 close Assets:A\n'
    write_beancount(
        file := BytesIO(), [JournalEntry(instant("2027-01-01"), "payment", "JPY", postings, words)], [words]
    )
    found, errors, _ = loader.load_string(file.getvalue().decode())
    assert (errors, [type(each).__name__ for each in found]) == ([], ["Open", "Open", "Transaction"])


@pytest.mark.parametrize(
    "name", ["4000 Sales", "Income", "Income:sales", "Sales:Plans", "Income:A B", "Income:-A", "Income:"]
)
def test_a_name_that_beancount_would_refuse_is_named(name):
    check_names(JournalAccounts(revenue="Income:4000-Erlöse"))
    with pytest.raises(BadInput, match=r"journal\.products\.pro: Beancount does not take"):
        check_names(JournalAccounts(products={"pro": name}))
