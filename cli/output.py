"""Printing for people, or JSON Lines for programs. Text is never read as markup or as a terminal's escapes."""

import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from decimal import Decimal
from itertools import chain, islice
from typing import Annotated, Any, Literal

import typer
from pydantic import BaseModel
from rich.cells import cell_len

from cli.terminal import complain, plain
from duebook.fields import rfc3339
from duebook.money import Money

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON Lines.")]
EncodingName = Annotated[
    str | None, typer.Option("--encoding", metavar="NAME", help="The file's encoding, such as windows-1250.")
]
Style = Literal["", "bold", "dim", "good", "warn", "bad"]
Styled = tuple[object, Style]
"""Anything that is printed may be given with a style, as `("grace", "warn")`."""

MEASURED_ROWS = 500
"""A table's columns are as wide as this many rows need. The rest stream past."""
_CODES = {"bold": 1, "dim": 2, "bad": 31, "good": 32, "warn": 33}
_STATUS_STYLES: dict[str, Style] = {
    **dict.fromkeys(["active", "trialing", "paid"], "good"),
    **dict.fromkeys(["grace", "pending", "open"], "warn"),
    **dict.fromkeys(["suspended", "permanently_suspended", "past_due", "kept_open"], "bad"),
}


def option(metavar: str, text: str, *names: str, **limits: Any) -> Any:
    """A flag that takes a value, which its help shows as `metavar`."""
    return typer.Option(*names, metavar=metavar, help=text, **limits)


def print_json(record: BaseModel | Mapping[str, Any]) -> None:
    """One line. A null field is left out, an instant is RFC 3339, and money is a decimal string."""
    fields = record.model_dump(mode="json", exclude_none=True) if isinstance(record, BaseModel) else record
    print(json.dumps({name: value for name, value in fields.items() if value is not None}, default=_as_json))


def say(*parts: object, style: Style = "") -> None:
    """One line for people, its parts joined by spaces."""
    print(*(_paint(*_cell(part, style)) for part in parts))


def print_result(as_json: bool, record: Mapping[str, Any], sentence: str, *, style: Style = "") -> None:
    """What a subcommand did: the record for programs, or else the sentence for people."""
    if as_json:
        print_json(record)
    else:
        say(sentence, style=style)


def note(text: str) -> None:
    """A remark on standard error, so that it stays out of a pipe."""
    sys.stdout.flush()
    complain(text)


def status(name: str) -> Styled:
    return name.replace("_", " "), _STATUS_STYLES.get(name, "")


def counted(number: int, thing: str) -> str:
    """`1 invoice`, `2,000 invoices`."""
    return f"{number:,} {thing}{'' if number == 1 else 's'}"


def print_table(
    headers: Sequence[str], rows: Iterable[Sequence[object]], *, right: Iterable[str] = (), indent: int = 0
) -> int:
    """Columns named in `right` are set flush right. Empty columns are left out. Returns the number of rows."""
    cells = ([_cell(value) for value in row] for row in rows)
    first = list(islice(cells, MEASURED_ROWS))
    if not first:
        return 0
    heading = [[_cell(header, "dim") for header in headers]] if any(headers) else []
    widths = [max(cell_len(row[column][0]) for row in first) for column in range(len(headers))]
    used = [column for column, width in enumerate(widths) if width or len(first) == MEASURED_ROWS]
    widths = [max(width, len(header)) for width, header in zip(widths, headers, strict=True)]
    right, printed = set(right), 0
    for row in chain(heading, first, cells):
        line = []
        for column in used:
            padding = " " * (widths[column] - cell_len(row[column][0]))
            painted = _paint(*row[column])
            line.append(padding + painted if headers[column] in right else painted + padding)
        print((" " * indent + "  ".join(line)).rstrip())
        printed += 1
    return printed - len(heading)


def print_facts(facts: Mapping[str, object], *, indent: int = 2) -> None:
    """Labels and their values. Empty ones are left out."""
    rows = [((label, "dim"), value) for label, value in facts.items() if value not in (None, "")]
    print_table(("", ""), rows, indent=indent)


@contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Yields `advance(by)`. The bar shows only on a terminal, and goes when the block ends."""
    if not sys.stderr.isatty():
        yield lambda by: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task(plain(label), total=total)
        yield lambda by: bar.advance(task, by)


def _cell(value: object, style: Style = "") -> tuple[str, Style]:
    if isinstance(value, tuple):
        value, style = value
    return "" if value is None else plain(value), style


def _paint(text: str, style: Style) -> str:
    if style and text and sys.stdout.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb":
        return f"\x1b[{_CODES[style]}m{text}\x1b[0m"
    return text


def _as_json(value: object) -> object:
    match value:
        case BaseModel():
            return value.model_dump(mode="json", exclude_none=True)
        case datetime():
            return rfc3339(value)
        case Decimal():
            return f"{value:f}"
        case Money() | os.PathLike():
            return str(value)
    raise TypeError(f"{type(value).__name__} has no JSON form")
