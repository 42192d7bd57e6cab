"""Whatever happens, the revenue report and the journal agree with each other, the books and the gateway."""

from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime, time
from io import BytesIO

from beancount import loader
from beancount.core.data import filter_txns
from sqlmodel import select

from backoffice.exporting.balance import balances
from backoffice.exporting.table import Span, consistent_read
from backoffice.finance.journal.beancount import write_beancount
from backoffice.finance.revenue import revenue
from duebook.money import Money
from models.invoices import CreditNote, Invoice
from rules.calendar import DAY
from tests.backoffice.finance.played import journal_of


def nonzero(sums):
    return {key: value for key, value in sums.items() if value}


def span_to(scope):
    return Span(end=datetime.combine(scope.last_day, time(), UTC) + DAY)


def ledger(resources, span):
    """The postings as Beancount reads them, each with its month."""
    write_beancount(file := BytesIO(), journal_of(resources, span))
    entries, errors, _ = loader.load_string(file.getvalue().decode())
    assert errors == []
    return [(f"{entry.date:%Y-%m}", posting) for entry in filter_txns(entries) for posting in entry.postings]


def balance_of(postings, *accounts):
    sums = Counter()
    for _, posting in postings:
        if posting.account in accounts:
            sums[posting.units.currency] += posting.units.number
    return nonzero(sums)


def test_earned_plus_deferred_is_what_was_invoiced_net(stories):
    for billing, scope, _ in stories:
        net, invoiced, earned, deferred = Counter(), Counter(), Counter(), Counter()
        standing = {each.serial: each for each in billing.rows(select(Invoice).where(Invoice.status != "void"))}
        for invoice in standing.values():
            bill = invoice.content.bill
            for amount in bill.totals.values() if invoice.kind == "fees" else [bill.net]:
                net[amount.currency] += amount.amount
        for note in billing.rows(select(CreditNote)):
            net[note.currency] -= note.content.bill.net.amount if note.invoice in standing else 0
        for row in revenue(billing.resources, replace(scope, by="product")).rows:
            invoiced[row["currency"]] += row["invoiced"]
            earned[row["currency"]] += row["earned"]
            deferred[row["currency"]] += row["deferred"] if row["month"] == f"{scope.last_day:%Y-%m}" else 0
        assert nonzero(net) == nonzero(invoiced) == nonzero({each: earned[each] + deferred[each] for each in earned})
        assert net


def test_a_closed_month_never_changes(stories):
    for billing, _, closed in stories:
        assert closed
        for scope, reports, journal in closed:
            assert revenue(billing.resources, scope).rows == reports["revenue"]
            assert journal_of(billing.resources, span_to(scope)) == journal


def test_the_journal_earns_what_the_report_does_and_its_gateway_holds_what_the_sandbox_moved(stories):
    for billing, scope, _ in stories:
        postings, earned, moved = ledger(billing.resources, Span()), Counter(), Counter()
        for month, posting in postings:
            if posting.account in ("Income:Revenue", "Expenses:BadDebt"):
                earned[month, posting.units.currency, posting.meta["product"]] -= posting.units.number
        rows = revenue(billing.resources, replace(scope, by="product")).rows
        assert nonzero(earned) == nonzero({(r["month"], r["currency"], r["product"]): r["earned"] for r in rows})
        for each in billing.resources.sandbox.list_since(Span.start):
            moved[each.amount.currency] += each.amount.amount * (1 if each.kind == "charge" else -1)
        # The walk's reversals are entered by hand, so the sandbox has no record of them.
        for entry in journal_of(billing.resources):
            if entry.kind == "reversal" and entry.postings[1].account == "Assets:Gateways:Sandbox":
                moved[entry.currency] += Money(entry.postings[1].minor, entry.currency).amount
        assert balance_of(postings, "Assets:Gateways:Sandbox") == nonzero(moved)


def test_the_journals_accounts_are_the_closing_balance_of_each_month(stories):
    accounts = {
        "Assets:Receivables": ("open_invoices", 1),
        "Assets:Gateways:Sandbox": ("net_at_gateways", 1),
        "Assets:Bank": ("net_offline", 1),
        "Expenses:Reversals": ("reversed", 1),
        "Liabilities:CustomerBalances": ("balances", -1),
        "Liabilities:Unapplied": ("unapplied", -1),
    }
    for billing, whole, closed in stories:
        every = ledger(billing.resources, Span())
        for scope in (whole, *(scope for scope, *_ in closed)):
            postings = [(month, posting) for month, posting in every if month <= f"{scope.last_day:%Y-%m}"]
            with consistent_read(billing.resources) as tx:
                closing = balances(tx, span_to(scope))
            for account, (name, sign) in accounts.items():
                expected = {each.currency: sign * getattr(each, name).amount for each in closing}
                assert balance_of(postings, account) == nonzero(expected), (account, scope)


def test_the_journals_of_any_two_ranges_add_up_to_the_whole(stories):
    for billing, scope, _ in stories:
        cut = span_to(scope).end - 45 * DAY
        parts = ledger(billing.resources, Span(end=cut)) + ledger(billing.resources, Span(start=cut))
        whole = ledger(billing.resources, Span())
        for account in {posting.account for _, posting in whole + parts}:
            assert balance_of(parts, account) == balance_of(whole, account)
