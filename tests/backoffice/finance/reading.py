"""Running a report on a story's clock."""

from datetime import date

from backoffice.finance.registry import run_report
from backoffice.finance.report import Scope


def rows(story, name, first="2027-01-01", last="2028-12-31", by=None):
    scope = Scope(date.fromisoformat(first), date.fromisoformat(last), story.resources.rehearsal, by)
    return run_report(story.resources, name, scope).rows


def figures(story, name, **scope):
    """Each row as a line of text, without its currency and its zeros."""
    return [
        " ".join(
            cell if isinstance(cell, str) else f"{column}={cell}"
            for column, cell in row.items()
            if cell and column != "currency"
        )
        for row in rows(story, name, **scope)
    ]
