"""The `receivables` report: what was open on invoices at the end of a day, by the days since their due dates."""

from collections import defaultdict
from datetime import date

from sqlalchemy import select
from sqlmodel import col

from backoffice.exporting.receivables import not_before, open_by_invoice
from backoffice.exporting.table import consistent_read
from backoffice.finance.months import end_of, time_on
from backoffice.finance.report import Cell, Report, Scope
from billing.resources import Resources
from duebook.money import Money
from models.accounts import Account
from models.invoices import Invoice
from models.unreadable import readable, report_unmatchable

AGES = {"current": 0, "days_1_30": 30, "days_31_60": 60, "days_61_90": 90, "days_over_90": None}
"""Each column, with the most days past the due date that it holds."""


def receivables(resources: Resources, scope: Scope) -> Report:
    keys, sums = ("currency", "account") if scope.by else ("currency",), (*AGES, "total")
    totals: dict[tuple[str, ...], dict[str, int]] = defaultdict(lambda: dict.fromkeys(sums, 0))
    with consistent_read(resources) as tx:
        report_unmatchable(tx.session, Invoice)
        now = time_on(tx.session, scope.clock)
        end, day = end_of(scope, now), min(scope.last_day, now.date())
        owed = open_by_invoice(end)
        query = select(col(Invoice.currency), col(Invoice.account), col(Invoice.due_at), owed.c.minor)
        query = query.join(owed, owed.c.serial == Invoice.serial).join(Account, col(Account.id) == Invoice.account)
        query = query.where(col(Account.clock) == scope.clock, owed.c.minor > 0)
        query = query.where(col(Invoice.issued_at) < end, not_before(Invoice.closed_at, end))
        for currency, account, due_at, minor in readable(tx.session, query):
            for column in (_age(due_at.date(), day), "total"):
                totals[(currency, account)[: len(keys)]][column] += int(minor)
    rows: list[dict[str, Cell]] = [
        {**dict(zip(keys, key, strict=True)), **{name: Money(minor, key[0]).amount for name, minor in aged.items()}}
        for key, aged in sorted(totals.items(), key=lambda each: (each[0][0], -each[1]["total"], each[0]))
    ]
    when = f"{now:%Y-%m-%d %H:%M} UTC" if end > now else f"the end of {day}"
    return Report("receivables", (*keys, *sums), rows, (f"{'This' if rows else 'Nothing'} was open at {when}.",))


def _age(due: date, day: date) -> str:
    return next(name for name, most in AGES.items() if most is None or (day - due).days <= most)
