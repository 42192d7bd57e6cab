"""Streams the rows of a CSV or XLSX file. What the file holds decides its kind, not its name."""

import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain, count, islice, takewhile, zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from adapters.files.csv_lines import delimiters_for, split_lines
from adapters.files.decoding import UNNAMED, Encoding
from adapters.files.grid import HEADER_WITHIN, MAX_COLUMNS, Cell, Line, Unreadable, next_part
from adapters.files.headers import Columns, Header
from adapters.files.text_lines import name_of, open_bytes, read_lines
from duebook.errors import BadInput

if TYPE_CHECKING:
    from adapters.files.xlsx_lines import Workbook


@dataclass(frozen=True)
class Row:
    """A line of a table, below its header."""

    line: int
    """Where it starts, as an editor or a spreadsheet numbers it."""
    cells: list[Cell]
    """In the header's order, with no space around them. Empty ones at the end may be missing."""
    fault: str | None = None
    """Why the line could not be split into columns."""
    sheet: str | None = None
    """Named only where the table runs on from a full sheet."""


@dataclass(frozen=True)
class Table:
    """An open table, whose rows can be read once."""

    name: str
    """The file, and its sheet where it has several."""
    header: Header
    rows: Iterator[Row]


@contextmanager
def open_table(
    source: Path | str, columns: Columns, *, sheet: str | None = None, encoding: Encoding = UNNAMED
) -> Iterator[Table]:
    """The table in a file, or in standard input for `-`. A fault of the file as a whole is BadInput."""
    name = name_of(source)
    with ExitStack() as stack:
        file = stack.enter_context(open_bytes(source))
        if not file.seekable():
            pipe, file = file, stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(pipe, file)
        file.seek(0)
        start = file.read(4)
        file.seek(0)
        if start == b"\xd0\xcf\x11\xe0":
            raise BadInput(f"{name} is an old XLS file, or has a password: save it as XLSX or CSV, with none.")
        if start == b"PK\x03\x04":
            from adapters.files.xlsx_lines import Workbook  # openpyxl is slow to load.

            stack.enter_context(warnings.catch_warnings(action="ignore"))  # It warns of each feature that it skips.
            yield _table_in_workbook(Workbook(file, name), name, columns, sheet)
        elif sheet:
            raise BadInput(f"{name} is not a workbook, so it has no sheets: leave out --sheet.")
        else:
            yield _table_in_csv(file, name, columns, encoding)


def _table_in_csv(file: BinaryIO, name: str, columns: Columns, encoding: Encoding) -> Table:
    def from_start() -> Iterator[str]:
        file.seek(0)
        return read_lines(file, name, encoding=once)

    once = replace(encoding, warn=cache(encoding.warn))
    top = list(islice(((n, text) for n, text in enumerate(from_start(), 1) if text.strip()), HEADER_WITHIN))
    if not top:
        raise BadInput(f"{name} is empty.")
    found: dict[str, Header] = {}
    for delimiter in delimiters_for(top[0][1]):
        # Each line by itself, so that a stray quote in a title cannot hide the header. A heading may wrap, though.
        alone = (line for number, text in top for line in split_lines([text], delimiter, first=number))
        together = split_lines(islice(from_start(), top[-1][0]), delimiter)
        if header := columns.best_header(chain(together, alone)):
            found[delimiter] = header
    delimiter = max(found, key=lambda each: len(found[each].known), default=",")
    header = _checked(found.get(delimiter), name, columns)
    lines = split_lines(islice(from_start(), header.line - 1, None), delimiter, first=header.line)
    return Table(name, header, _rows(lines, header, hint=f' A cell that holds "{delimiter}" needs quotes around it.'))


def _table_in_workbook(workbook: "Workbook", name: str, columns: Columns, wanted: str | None) -> Table:
    titles = [title for title in workbook.titles if not wanted or title.strip().casefold() == wanted.strip().casefold()]
    if not titles:
        raise BadInput(f'{name} has no sheet "{wanted}". It has: {", ".join(workbook.titles)}.')
    tops = {title: columns.best_header(islice(workbook.lines(title), HEADER_WITHIN)) for title in titles}
    headers = {title: header for title, header in tops.items() if header}
    fitting = [title for title, header in headers.items() if not columns.missing_from(header.known)]
    fitting = [title for title in fitting if title not in workbook.hidden] or fitting
    title = fitting[0] if fitting else max(headers, key=lambda each: len(headers[each].known), default=titles[0])
    parts = list(takewhile(fitting.__contains__, (next_part(title, number) for number in count(2))))
    if len(fitting) > 1 + len(parts):
        raise BadInput(f"{name} has a table on each of the sheets {', '.join(fitting)}: choose one with --sheet.")
    name = f"{name}, sheet {title}" if len(workbook.titles) > 1 and headers and not parts else name
    header = _checked(headers.get(title), name, columns)
    rows = (_rows(workbook.lines(part), headers[part], sheet=part if parts else None) for part in [title, *parts])
    return Table(name, header, chain.from_iterable(rows))


def _checked(header: Header | None, name: str, columns: Columns) -> Header:
    if header is None:
        expected = f"expected the columns {', '.join(columns.required)}. If they have other names, pass --map OLD=NEW"
        raise BadInput(f"{name} has no header in its first {HEADER_WITHIN} lines: {expected}.")
    if len(header.headings) > MAX_COLUMNS and any(header.headings[MAX_COLUMNS:]):
        raise BadInput(f"{name}, line {header.line}: a table may have {MAX_COLUMNS:,} columns, and this has more.")
    return header


def _rows(lines: Iterator[Line], header: Header, *, hint: str = "", sheet: str | None = None) -> Iterator[Row]:
    """With a hint, a cell beyond the last heading is a fault: in CSV it means that the cells before it have shifted."""
    width = max(position for position, heading in enumerate(header.headings, 1) if heading)
    for number, cells in lines:
        if number <= header.line:
            continue
        if isinstance(cells, Unreadable):
            yield Row(number, [], cells.why, sheet)
        elif hint and (len(cells) > len(header.headings) or width == len(header.headings)) and any(cells[width:]):
            yield Row(number, [], f"it has more cells than the header's {width}.{hint}".removesuffix("."), sheet)
        # Joined files and printed reports repeat their header.
        elif not all(cell == heading for cell, heading in zip_longest(cells, header.headings, fillvalue="")):
            yield Row(number, cells, None, sheet)
