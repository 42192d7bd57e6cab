"""The finance reports, as JSON or as a spreadsheet."""

from datetime import date
from functools import partial
from typing import Annotated

from fastapi import FastAPI, Query
from fastapi.responses import StreamingResponse
from pydantic import Field

from adapters.files.spreadsheet import MEDIA_TYPES, Format
from backoffice.finance.registry import run_report, scope_of, write_report
from backoffice.finance.report import Report
from billing.resources import Resources
from duebook.fields import Id
from duebook.state import Reading
from web.api.reads import READ
from web.api.requests import Parameters, PathId
from web.downloads import spreadsheet_download


class ReportPage(Reading):
    data: list[dict[str, str]]
    """All its rows. Sums are decimal strings."""
    notes: list[str]
    """What a reader must know, such as that the last month has not ended."""


class ReportQuery(Parameters):
    first: date | None = Field(None, alias="from")
    """The first day, in UTC. Without it, the report covers twelve calendar months."""
    last: date | None = Field(None, alias="to")
    """The last day, which counts. Without it, today."""
    clock: Id | None = None
    """The accounts on this test clock, and not those in real time."""
    by: Id | None = None
    """A further column to divide the rows by: `account`, or for `revenue`, `product`."""


class ReportFileQuery(ReportQuery):
    format: Format = "csv"


def add_reports(app: FastAPI, resources: Resources) -> None:
    def run(name: str, query: ReportQuery) -> Report:
        return run_report(resources, name, scope_of(resources, query.first, query.last, query.clock, query.by))

    @app.get("/v1/reports/{report}", **READ)
    def get_report(report: PathId, query: Annotated[ReportQuery, Query()]) -> ReportPage:
        """`mrr`, `revenue`, `receivables` or `dunning`."""
        found = run(report, query)
        rows = [{column: str(cell) for column, cell in row.items() if cell is not None} for row in found.rows]
        return ReportPage(data=rows, notes=list(found.notes))

    files: dict[str, object] = {"content": {kind.partition(";")[0]: {} for kind in MEDIA_TYPES.values()}}

    @app.get("/v1/reports/{report}/export", response_class=StreamingResponse, responses={200: files}, **READ)
    def export_report(report: PathId, query: Annotated[ReportFileQuery, Query()]) -> StreamingResponse:
        """The same rows as a file."""
        return spreadsheet_download(report, query.format, partial(write_report, run(report, query), kind=query.format))
