"""`duebook report`."""

from decimal import Decimal
from typing import Annotated

import typer

from backoffice.finance.registry import REPORTS, run_report, scope_of, write_report
from backoffice.finance.report import Report
from cli.connections import open_resources
from cli.output import AsJson, counted, note, option, print_json, print_table
from cli.spreadsheets import FirstDay, Format, LastDay, Out, is_file, read_days, spreadsheet_at
from cli.unreadable import reporting_unreadable
from duebook.errors import BadInput, Code, Refused

_DIVISIONS = ", ".join(f"{name} by {' or '.join(kind.by)}" for name, kind in REPORTS.items() if kind.by)


def report(
    name: Annotated[str, typer.Argument(metavar="NAME", help=f"One of {', '.join(REPORTS)}.")],
    first: FirstDay = None,
    last: LastDay = None,
    clock: Annotated[str | None, option("ID", "The accounts on this test clock, and not those in real time.")] = None,
    by: Annotated[str | None, option("COLUMN", f"Divide the rows: {_DIVISIONS}.")] = None,
    out: Out = None,
    kind: Format = None,
    as_json: AsJson = False,
) -> None:
    """Show a finance report, or write it as CSV or XLSX. Without days, it covers twelve months up to today."""
    days = read_days(first, last)
    if name not in REPORTS:
        raise BadInput(f"There is no report `{name}`; there are {', '.join(REPORTS)}.")
    if as_json and (out or kind):
        raise BadInput("--json prints to standard output; leave out --out and --format.")
    with open_resources() as resources, reporting_unreadable(as_json):
        try:
            found = run_report(resources, name, scope_of(resources, *days, clock, by))
        except Refused as refusal:
            raise BadInput(refusal.message) if refusal.code is Code.INVALID else refusal from None
        if as_json:
            for row in found.rows:
                print_json(row)
        elif out or kind:
            with spreadsheet_at(out, kind) as (file, chosen):
                written = write_report(found, file, chosen)
            if is_file(out):
                note(f"Wrote {counted(written, 'row')} to {out}.")
        else:
            _print(found)
        for remark in found.notes:
            note(remark)


def _print(found: Report) -> None:
    headers = {column: column.upper() for column in found.columns}
    sums = [headers[column] for row in found.rows[:1] for column, cell in row.items() if isinstance(cell, Decimal)]
    cells = ([row[column] for column in headers] for row in found.rows)
    rows = ([f"{cell:,f}" if isinstance(cell, Decimal) else cell for cell in row] for row in cells)
    if not print_table(list(headers.values()), rows, right=sums) and not found.notes:
        note("There is nothing to report for those days.")
