"""Reads text, yes and no, and lists from cells. In this package, a ValueError says what is wrong with a cell."""

import re
import unicodedata
from datetime import datetime
from decimal import Decimal

from adapters.files.grid import Cell, Unreadable, trim

_YES = {"true", "t", "yes", "y", "1", "1.0", "on", "x", "✓", "✔", "wahr", "ja", "vrai", "oui", "verdadero", "sí", "si"}
_NO = {"false", "f", "no", "n", "0", "0.0", "off", "falsch", "nein", "nee", "faux", "non", "falso"}
_ROUNDED = re.compile(r"[0-9]([.,][0-9]+)?E\+[1-9][0-9]")
_NUMBER_LIKE = re.compile(r"' ?[0-9][0-9 .,:/eE+-]*'?")
_ERRORS = {"#N/A", "#NV", "#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#ERROR!"}


def read_text(cell: Cell) -> str:
    """Text as it stands. What a spreadsheet has rounded or turned into a date is refused, for the text is lost."""
    match cell:
        case Unreadable(why):
            raise ValueError(why)
        case str() if cell in _ERRORS:
            raise ValueError(f"the cell shows the error {cell}")
        case bool():
            return str(cell).lower()
        case datetime():
            raise ValueError("the spreadsheet holds a date here, and a date was not expected")
        case Decimal() if cell.adjusted() < 15:
            return f"{cell:f}"
        case str() if not _ROUNDED.fullmatch(cell):
            return cell
    raise ValueError("a spreadsheet has rounded this long number: format the column as text and enter it again")


def without_text_mark(cell: Cell, *, code: bool = False) -> Cell:
    """Without the apostrophe that kept a spreadsheet from reading a number. A name may begin with one, but no code."""
    if isinstance(cell, str) and cell.startswith("'") and (code or _NUMBER_LIKE.fullmatch(cell)):
        return trim(cell.strip("'"))
    return cell


def read_words(cell: Cell) -> str:
    """A name or an address. What looks the same is the same: accents are composed, and no-break spaces are spaces."""
    text = read_text(cell)
    return text if text.isascii() else unicodedata.normalize("NFC", text).replace("\u00a0", " ")


def read_boolean(cell: Cell) -> bool:
    word = read_text(cell).casefold()
    if word not in _YES and word not in _NO:
        raise ValueError("expected true or false")
    return word in _YES


def read_list(cell: Cell) -> list[str]:
    """Items between semicolons, bars or line breaks. Failing those, between commas, or addresses between spaces."""
    text = read_text(cell)
    if re.search(r"[;|\n]", text):
        items = re.split(r"[;|\n]", text)
    elif "," in text:
        items = text.split(",")
    else:
        items = text.split() if all("@" in word for word in text.split()) else [text]
    return [item for item in map(trim, items) if item]
