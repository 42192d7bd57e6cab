"""Whatever happens, the movements add up to what the subscriptions and the invoices say."""

from collections import Counter
from dataclasses import replace
from decimal import Decimal

from sqlmodel import select

from backoffice.finance.registry import REPORTS, run_report
from billing.invoices.issuing import invoice_facts
from billing.transaction import reading
from models.invoices import Invoice
from models.subscriptions import Subscription
from rules.invoice_total import total_invoice
from rules.limits import NO_LIMITS
from rules.period_lines import period_lines


def monthly_as_invoiced(resources, subscription):
    """By the code that totals invoices, which shares nothing with `rules/mrr.py`."""
    with reading(resources) as tx:
        schedule, facts = subscription.schedule, invoice_facts(tx, tx.account(subscription.account))
    lines = period_lines(schedule.but(began=None), NO_LIMITS)
    return total_invoice(lines, facts, discount=schedule.period_discount).net.amount / schedule.current.months


def test_mrr_adds_up_to_what_the_running_subscriptions_are_billed(stories):
    for billing, scope, _ in stories:
        closing = Decimal(0)
        for row in run_report(billing.resources, "mrr", scope).rows:
            assert row["opening"] == closing
            closing += row["new"] + row["expansion"] + row["reactivation"] - row["contraction"] - row["churn"]
            assert row["closing"] == closing >= 0
        running = [each for each in billing.rows(select(Subscription)) if each.status.running]
        billed = [monthly_as_invoiced(billing.resources, each) for each in running if not each.schedule.trial]
        assert abs(closing - sum(billed)) <= Decimal("0.01") * len(billed)
        by_account = run_report(billing.resources, "mrr", replace(scope, by="account")).rows
        assert sum({row["account"]: row["closing"] for row in by_account}.values()) == closing
        assert max(Counter(row["account"] for row in by_account if row["new"]).values()) == 1


def test_what_is_open_is_what_the_invoices_have_due(stories):
    for billing, scope, _ in stories:
        unpaid = billing.rows(select(Invoice).where(Invoice.status == "open"))
        aged = run_report(billing.resources, "receivables", scope).rows
        assert sum(row["total"] for row in aged) == sum(each.amount_due.amount for each in unpaid)
        assert all(each.unrecovered == each.due for each in unpaid if each.failed_at)
        months = run_report(billing.resources, "dunning", scope).rows
        left = sum(row["failed"] - row["backup"] - row["retry"] - row["customer"] - row["lost"] for row in months)
        assert months[-1]["open"] == left == sum(each.amount_due.amount for each in unpaid if each.unrecovered)


def test_no_report_of_a_closed_month_changes(stories):
    for billing, _, closed in stories:
        assert closed
        for scope, reports, _ in closed:
            assert {name: run_report(billing.resources, name, scope).rows for name in REPORTS} == reports
