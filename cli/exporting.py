"""`duebook export`."""

from dataclasses import replace
from datetime import UTC, datetime, time, timedelta
from pathlib import Path
from typing import Annotated, Literal, get_args

import typer

from adapters.files.dates import read_month
from adapters.files.spreadsheet import Format, write_spreadsheet
from backoffice.exporting import balance, balance_entries, invoices, subscriptions, table, tax, transactions, usage
from backoffice.exporting.account import account_rows, write_json
from backoffice.exporting.balance import ClosingBalance
from backoffice.exporting.table import OnClock, Span
from backoffice.finance.journal import export as journal
from backoffice.finance.journal.beancount import check_names, write_beancount
from backoffice.importing import columns
from cli.connections import open_resources
from cli.output import AsJson, counted, note, option, print_json, print_table, say
from cli.spreadsheets import FirstDay, LastDay, Out, file_at, is_file, read_days
from cli.unreadable import incomplete, reporting_unreadable
from duebook.errors import BadInput
from rules.calendar import month_of

What = Literal[
    "transactions", "invoices", "tax", "balance", "balance-entries", "subscriptions", "usage", "journal", "account"
]
Ledger = Literal["csv", "xlsx", "beancount"]
Kind = Literal["csv", "xlsx", "beancount", "json"]


def export(
    what: Annotated[What, typer.Argument()],
    named: Annotated[str | None, typer.Argument(metavar="[ID]", help="For `export account`, its id.")] = None,
    month: Annotated[str | None, option("2027-03", "One month, in UTC.")] = None,
    first: FirstDay = None,
    last: LastDay = None,
    out: Out = None,
    kind: Annotated[Kind | None, typer.Option("--format", help="Where the file's name does not say.")] = None,
    ended: Annotated[bool, typer.Option("--ended", help="Also list ended subscriptions.")] = False,
    invoice: Annotated[str | None, option("NUMBER", "Only the usage events behind this invoice.")] = None,
    subscription: Annotated[str | None, option("ID", "Only this subscription's usage events.")] = None,
    clock: Annotated[str | None, option("ID", "Only the journal of the accounts on this test clock.")] = None,
    account: Annotated[str | None, option("ID", "The same as the id after `export account`.")] = None,
    as_json: AsJson = False,
) -> None:
    """Write the books as CSV or XLSX, and the journal also as Beancount. Without --out, CSV goes to standard output.

    `export account ID` writes all that is held about one account, as JSON.
    """
    span = replace(_span(month, first, last), only=None if clock is None else OnClock(clock))
    if as_json and (out or kind):
        raise BadInput("--json prints to standard output; leave out --out and --format.")
    _only_for(what, "subscriptions", "--ended is", given=ended)
    _only_for(what, "usage", "--invoice and --subscription are", given=(invoice, subscription) != (None, None))
    _only_for(what, "journal", "--clock and --format beancount are", given=clock is not None or kind == "beancount")
    _only_for(what, "account", "An id and --format json are", given=(named, account) != (None, None) or kind == "json")
    if what == "account" or kind == "json":
        if span != Span() or kind not in (None, "json"):
            raise BadInput("`export account` writes all that is held, as JSON; leave out --format and the dates.")
        _export_account({named, account}, out, kind, as_json)
        return
    with (
        open_resources() as resources,
        table.consistent_read(resources) as tx,
        reporting_unreadable(as_json) as unreadable,
    ):
        closing = balance.balances(tx, span) if what == "balance" else []
        entries = journal.journal(tx, span) if what == "journal" else ()
        header, rows = {
            "transactions": (transactions.HEADER, transactions.transactions(tx, span)),
            "invoices": (invoices.HEADER, invoices.invoices(tx, span)),
            "tax": (tax.HEADER, tax.tax(tx, span)),
            "balance": (balance.HEADER, (list(vars(each).values()) for each in closing)),
            "balance-entries": (balance_entries.HEADER, balance_entries.balance_entries(tx, span)),
            "subscriptions": (columns.HEADER, subscriptions.subscriptions(tx, span, ended=ended)),
            "usage": (usage.HEADER, usage.usage(tx, span, subscription=subscription, invoice=invoice)),
            "journal": (journal.HEADER, journal.rows(entries)),
        }[what]
        if as_json:
            for row in rows:
                partial = what in ("tax", "balance") and bool(unreadable)
                print_json(dict(zip(header, row, strict=True)) | {"incomplete": partial or None})
        elif what == "balance" and not (out or kind):
            _print_balances(closing)
            if unreadable:
                say(incomplete(unreadable), style="bad")
        else:
            with file_at(out, kind, get_args(Ledger if what == "journal" else Format)) as (file, chosen):
                if chosen == "beancount":
                    check_names(tx.policy.journal)
                    written = counted(write_beancount(file, entries, unreadable), "transaction")
                else:
                    rows = table.with_caveats(rows, unreadable, len(header))
                    count = write_spreadsheet(file, chosen, header, rows, title=what.capitalize())
                    written = counted(count - len(unreadable), "row")
            if is_file(out):
                note(f"Wrote {written} to {out}.")
        if what == "subscriptions" and (missing := subscriptions.not_exported(tx, span, ended=ended)):
            note("\n".join(["Not in this export:", *(f"  {name}: {count:,}" for name, count in missing.items())]))
    if wrong := [each.difference.with_code for each in closing if each.difference]:
        note(f"The books do not add up, by {' and '.join(wrong)}; `duebook reconcile` compares them with the gateways.")
        raise typer.Exit(1)


def _export_account(given: set[str | None], out: Path | None, kind: Kind | None, as_json: bool) -> None:
    if len(names := [name for name in given if name is not None]) != 1:
        raise BadInput("Name one account, as in `duebook export account acme`.")
    with open_resources() as resources, table.consistent_read(resources) as tx, reporting_unreadable(as_json):
        rows = account_rows(tx, names[0])
        if as_json:
            for name, row in rows:
                print_json({"table": name, **row})
            return
        with file_at(out, kind, ("json",)) as (file, _):
            count = write_json(file, rows)
        if is_file(out):
            note(f"Wrote {counted(count, 'row')} to {out}.")


def _only_for(what: What, export: What, flags_are: str, *, given: bool) -> None:
    if given and what != export:
        raise BadInput(f"{flags_are} for `export {export}`.")


def _span(month: str | None, first: str | None, last: str | None) -> Span:
    if month is None:
        since, until = (datetime.combine(day, time(), UTC) if day else None for day in read_days(first, last))
        return Span(since or Span.start, until + timedelta(days=1) if until else Span.end)
    if first or last:
        raise BadInput("Give either --month, or --from and --to.")
    try:
        period = month_of(datetime.fromisoformat(f"{read_month(month)}-01T00:00:00Z"))
    except ValueError:
        raise BadInput("--month: expected a year and month, such as 2027-03.") from None
    return Span(period.start, period.end)


def _print_balances(closing: list[ClosingBalance]) -> None:
    if not closing:
        note("Nothing was owed or moved in that time.")
        return
    currencies = [each.currency for each in closing]
    rows = [
        [(label, "bold" if name.startswith("owed") else ""), *(getattr(each, name) for each in closing)]
        for name, label in balance.LABELS.items()
    ]
    rows.insert(list(balance.LABELS).index("fees"), [None] * (len(closing) + 1))
    print_table(["", *currencies], rows, right=currencies)
