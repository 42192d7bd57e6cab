"""Writes CSV and XLSX, a row at a time. Text stays text, whatever it begins with, and sums are numbers."""

import codecs
import csv
import re
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime
from decimal import Decimal
from itertools import chain, count, islice
from typing import Any, BinaryIO, Literal

from activities.files.grid import LOOKS_LIKE_A_FORMULA, next_part
from duebook.errors import BadInput
from duebook.fields import rfc3339
from duebook.money import Money

Value = str | int | bool | Decimal | Money | datetime | date | None
Format = Literal["csv", "xlsx"]

MEDIA_TYPES: dict[Format, str] = {
    "csv": "text/csv; charset=utf-8",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}
SHEET_ROWS = 1_048_576
CELL_CHARACTERS = 32_767
EXACT_DIGITS = 15

# What XML cannot hold, and text that a spreadsheet would take for one of these escapes.
_NEEDS_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def write_spreadsheet(
    file: BinaryIO, kind: Format, header: Sequence[str], rows: Iterable[Sequence[Value]], *, title: str = "Sheet1"
) -> int:
    """Write the rows, and return how many there were. The file may be a pipe, and is left open."""
    return write_xlsx(file, header, rows, title=title) if kind == "xlsx" else write_csv(file, header, rows)


def write_csv(file: BinaryIO, header: Sequence[str], rows: Iterable[Sequence[Value]]) -> int:
    # Without the BOM, Excel reads UTF-8 as Windows-1252.
    writer = csv.writer(codecs.getwriter("utf-8-sig")(file, "replace"))
    writer.writerow(map(_as_text, header))
    written = 0
    for row in rows:
        writer.writerow(map(_as_text, row))
        written += 1
    return written


def write_xlsx(
    file: BinaryIO,
    header: Sequence[str],
    rows: Iterable[Sequence[Value]],
    *,
    title: str = "Sheet1",
    sheet_rows: int = SHEET_ROWS,
) -> int:
    """Rows that do not fit a sheet run on to the next, under the same header. Instants are in UTC."""
    from openpyxl import Workbook  # Slow to load.

    workbook = Workbook(write_only=True)
    title = re.sub(r"[\[\]:*?/\\'\x00-\x1f]", " ", title)[:31].strip() or "Sheet1"
    rest, written = iter(rows), 0
    try:
        for part in count(1):
            sample = list(islice(rest, min(100, sheet_rows - 1)))
            if part > 1 and not sample:
                break
            sheet = _start_sheet(workbook, title if part == 1 else next_part(title, part), header, sample)
            for row in islice(chain(sample, rest), sheet_rows - 1):
                sheet.append([_as_cell(sheet, value) for value in row])
                written += 1
        workbook.save(file)
    except BaseException:
        _discard(workbook)
        raise
    return written


def _as_text(value: Value) -> str:
    match value:
        case str():
            return f"'{value}" if LOOKS_LIKE_A_FORMULA.match(value) else value
        case None:
            return ""
        case bool():
            return str(value).lower()
        case Decimal():
            return f"{value:f}"
        case datetime():
            return rfc3339(value)
    return str(value)


def _start_sheet(workbook: Any, title: str, header: Sequence[str], sample: list[Sequence[Value]]) -> Any:
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    sheet = workbook.create_sheet(title)
    sheet.freeze_panes = "A2"
    for column, heading in enumerate(header):
        widest = max(len(_as_text(value)) for value in [heading, *(row[column] for row in sample if column < len(row))])
        # A number or a date that does not fit shows as ####.
        sheet.column_dimensions[get_column_letter(column + 1)].width = min(max(widest + 3, 14), 50)
    headings = [_text_cell(sheet, heading) for heading in header]
    for cell in headings:
        cell.font = Font(name="Calibri", size=11, bold=True)
    sheet.append(headings)
    return sheet


def _as_cell(sheet: Any, value: Value) -> Any:
    match value:
        case None | "":
            return None
        case bool():
            return value
        case str():
            is_plain = value[0] not in "=+-@#" and len(value) <= CELL_CHARACTERS and not _NEEDS_ESCAPE.search(value)
            return value if is_plain else _text_cell(sheet, value)
        case datetime():
            return _cell(sheet, value.astimezone(UTC).replace(tzinfo=None), "yyyy-mm-dd hh:mm:ss")
        case date():
            return _cell(sheet, value, "yyyy-mm-dd")
    number = value.amount if isinstance(value, Money) else Decimal(value)
    digits, decimals = f"{abs(number):f}".replace(".", "").lstrip("0"), len(f"{number:f}".partition(".")[2])
    if len(digits) > EXACT_DIGITS:
        return _text_cell(sheet, f"{number:f}")  # As a number, it would be rounded.
    return value if isinstance(value, int) else _cell(sheet, number, f"#,##0.{'0' * decimals}".rstrip("."))


def _text_cell(sheet: Any, text: str) -> Any:
    escaped = _NEEDS_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", text)
    if len(escaped) > CELL_CHARACTERS:
        raise BadInput(f"A cell of XLSX holds {CELL_CHARACTERS:,} characters, and one here has more: use CSV.")
    # The text format keeps it from becoming a formula when somebody edits it.
    cell = _cell(sheet, escaped, "@")
    cell.data_type = "s"
    return cell


def _cell(sheet: Any, value: object, number_format: str) -> Any:
    from openpyxl.cell.cell import Cell

    cell = Cell(sheet, row=1, column=1, value=value)
    cell.number_format = number_format
    return cell


def _discard(workbook: Any) -> None:
    """openpyxl would keep each sheet's temporary file, with its customers' details, until the process ends."""
    for sheet in workbook.worksheets:
        if not sheet.closed:
            sheet.close()
            sheet._writer.cleanup()
