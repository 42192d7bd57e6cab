"""Reads dates, instants and card expiry months in their usual spellings. One without an offset is in UTC."""

import re
import unicodedata
from calendar import monthrange
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import cache, lru_cache
from typing import Any, Literal

from babel.dates import get_day_names, get_month_names
from dateutil import parser

from adapters.files.cells import read_text
from adapters.files.grid import Cell
from adapters.files.remedies import CHOOSE, Remediable, map_flag

DateOrder = Literal["dmy", "mdy"]

_EXPECTED = "expected a date such as 2027-01-31, or an instant such as 2027-01-31T10:00:00Z"
_LANGUAGES = ("en", "de", "fr", "es", "it", "nl", "pt")
_TIME = re.compile(r"(?:(?<=\d)T|\s|^)\d\d?(?::\d\d[\d:.,]*|(?= ?[AP]\.?M\b))(?: ?[AP]\.?M\b\.?)?(?: ?[+-][\d:]+)?")
_FILLERS = "st nd rd th er of the de at utc gmt z tues thur thurs 年 月 日 년 월 일"
_SPREADSHEET_EPOCH = datetime(1899, 12, 30, tzinfo=UTC)
_ZONE = re.compile(r"(?:\d:\d\d(?:\.\d+)?|\d ?[AP]\.?M\.?) ?([A-Z]{2,3}T|MSK|MES?Z)(?=$| \d{4}$)", re.IGNORECASE)
# CST, IST and AST are left out: each is in common use for zones that are many hours apart.
_ZONES = {
    **{"EST": "-05:00", "EDT": "-04:00", "CDT": "-05:00", "MST": "-07:00", "MDT": "-06:00", "PST": "-08:00"},
    **{"PDT": "-07:00", "AKST": "-09:00", "AKDT": "-08:00", "HST": "-10:00", "BRT": "-03:00", "WET": "+00:00"},
    **dict.fromkeys(("WEST", "BST", "CET", "MEZ"), "+01:00"),
    **dict.fromkeys(("CEST", "MESZ", "EET", "SAST"), "+02:00"),
    **{"EEST": "+03:00", "MSK": "+03:00", "SGT": "+08:00", "HKT": "+08:00", "JST": "+09:00", "KST": "+09:00"},
    **{"AWST": "+08:00", "AEST": "+10:00", "AEDT": "+11:00", "NZST": "+12:00", "NZDT": "+13:00"},
}


class Dates:
    """A file's dates. `observe` them all first: one `31/01/2027` settles what each `01/02/2027` means."""

    def __init__(self, order: DateOrder | None = None, zones: Mapping[str, str] | None = None) -> None:
        """`zones` gives offsets such as `-06:00`, by abbreviation in capitals."""
        self._flag, self._zones = order, {**_ZONES, **(zones or {})}
        self._seen: set[DateOrder] = set()

    def observe(self, cell: Cell) -> None:
        if isinstance(cell, str):
            with suppress(ValueError):
                if len(readings := _readings(self._with_offset(cell))) == 1:
                    self._seen.update(readings)

    def read(self, cell: Cell) -> datetime:
        if isinstance(cell, datetime):
            return cell.replace(tzinfo=UTC)
        text = read_text(cell)
        readings = _readings(self._with_offset(text))
        if self._flag and self._flag not in readings:
            raise ValueError(f"{text} is no date in the order that --dates {self._flag} names")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if order := self._flag or (next(iter(self._seen)) if len(self._seen) == 1 else None):
            return readings[order]
        dmy, mdy = (f"{each.day} {each:%B %Y}" for each in readings.values())
        both = ", since the file has dates in both orders" if self._seen else ""
        either = f"{text} is {dmy} with --dates dmy and {mdy} with --dates mdy: pass one of them{both}"
        raise ValueError(Remediable(either, f"--dates {CHOOSE}"))

    def _with_offset(self, text: str) -> str:
        """With an offset in place of a zone's abbreviation."""
        if not (found := _ZONE.search(text)) or found[1].upper() == "GMT":
            return text
        if offset := self._zones.get(zone := found[1].upper()):
            return f"{text[: found.start(1)]} {offset}{text[found.end(1) :]}"
        unknown = f"{zone} does not name one time zone: give its offset, as in --map {zone}=-06:00"
        raise ValueError(Remediable(unknown, map_flag(zone, CHOOSE)))


def read_month(cell: Cell) -> str:
    """A card's last month, as `2027-06`."""
    if isinstance(cell, datetime):
        # A spreadsheet stores 06/2027 as 1 June 2027, but takes 06/27 for 27 June of this year.
        if cell.day not in (1, monthrange(cell.year, cell.month)[1]):
            raise ValueError("the spreadsheet took this for a day: format the column as text, and write 2027-06")
        return f"{cell.year:04}-{cell.month:02}"
    text = _normal(read_text(cell))
    if packed := re.fullmatch(r"(0[1-9]|1[0-2])(\d\d|20\d\d)", text) or re.fullmatch(r"(20\d\d)(\d\d)", text):
        text = f"{packed[1]}/{packed[2]}"
    with suppress(OverflowError, ValueError):
        match _parts_of(text):
            # `27-Jun` is how a spreadsheet shows 06/27 once it has taken that for a day.
            case [year], int(month) if len(year) == 4 or not text[0].isdigit():
                only = _parser().parse(f"{month}/1/{year}")
            case [first, second], None:
                number, year = (second, first) if int(first) > 12 else (first, second)
                only = _parser().parse(f"1/1/{year}").replace(month=int(number))
            case _:
                # Of the two readings of 01/06/2027 and 06/01/2027, a card's is the one that starts or ends a month.
                days, year = set(_readings(text).values()), ""
                (only,) = {day for day in days if day.day in (1, monthrange(day.year, day.month)[1])} or days
        if len(year) in (0, 2, 4):
            return f"{only:%Y-%m}"
    raise ValueError("expected a year and month, such as 2027-06 or 06/27")


def _normal(text: str) -> str:
    text = unicodedata.normalize("NFKC", text[:100]).upper().removeprefix("'")
    return " ".join(text.replace("–", "-").replace("−", "-").split())


@lru_cache(maxsize=4096)
def _readings(text: str) -> dict[DateOrder, datetime]:
    """What the text means under each order of day and month that it allows."""
    if instant := _by_count(text) or _by_iso(text):
        return {"dmy": instant, "mdy": instant}
    day, time = _split_time(_normal(text))
    figures, month = _parts_of(day)
    year_first = bool(figures) and len(figures[0]) == 4
    # dateutil would fill in a missing part.
    if len(figures) + bool(month) != 3 or not (year_first or len(figures[-1]) in (2, 4)):
        raise ValueError(_EXPECTED)
    readings: dict[DateOrder, datetime] = {}
    for order in ("dmy", "mdy"):
        with suppress(OverflowError, ValueError):
            found = _parser().parse(_spaced(day), time, dayfirst=order == "dmy" and not year_first)
            # dateutil swaps the day and the month where the order given does not fit.
            if year_first or int(figures[0]) == (found.day if order == "dmy" or month else found.month):
                readings[order] = found.astimezone(UTC)
    if not readings:
        raise ValueError(f"{text} is not a day of the calendar")
    return readings


def _by_iso(text: str) -> datetime | None:
    if re.match(r"(19|[2-9]\d)\d\d(-\d\d-\d\d|\d{4})($|[T ]\d)", text):
        with suppress(OverflowError, ValueError):
            instant = datetime.fromisoformat(text).replace(microsecond=0)
            return instant.astimezone(UTC) if instant.tzinfo else instant.replace(tzinfo=UTC)
    return None


def _by_count(text: str) -> datetime | None:
    """Unix time as gateways export it, or a spreadsheet's count of days where the cell has lost its format."""
    if re.fullmatch(r"[1-4]\d{9}(\d{3}|\.\d+)?", text) and not re.fullmatch(r"20\d\d[01]\d[0-3]\d[0-2]\d", text):
        return datetime.fromtimestamp(int(text[:10]), UTC)
    if re.fullmatch(r"[3-7]\d{4}([.,]\d+)?", text):
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(float(text.replace(",", ".")) * 86_400))
    return None


def _split_time(text: str) -> tuple[str, datetime]:
    """The text without its time of day, and that time with its offset, on an arbitrary day."""
    # dateutil reads GMT+1 as POSIX does, an hour behind. JavaScript and people mean an hour ahead.
    text = re.sub(r"(UTC|GMT) ?(?=[+-])| \([A-Z ]+\)$", "", text)
    if not (found := _TIME.search(text)):
        return text, _SPREADSHEET_EPOCH
    try:
        time = parser.parse(re.sub(r"\.M\.?|M\.", "M", found[0]), default=_SPREADSHEET_EPOCH)
    except (OverflowError, ValueError):
        raise ValueError(_EXPECTED) from None
    return f"{text[: found.start()]} {text[found.end() :]}", time.replace(microsecond=0)


def _spaced(text: str) -> str:
    """With spaces between its parts, since dateutil takes 03.2027 for one number."""
    # Before the month's name, MAR is Tuesday in Spanish, French and Italian.
    text = re.sub(r"^MAR\b(?=[\W\d]*(DE )?(?!UTC|GMT)[^\W\d]{3})", "", text)
    return " ".join(re.findall(r"\d+|[^\W\d]+|[^\s.,/'-]", text))


def _parts_of(text: str) -> tuple[list[str], int | None]:
    """The numbers in a date, and its month if a word names it."""
    parts, words = _spaced(text).split(), _parser().info
    # dateutil would take the year 0001, which some systems write for "no date", for 2001.
    if not all(re.fullmatch(r"(?!00\d\d)\d+", part) or words.month(part) or words.jump(part) for part in parts):
        raise ValueError(_EXPECTED)
    return [part for part in parts if part.isdecimal()], next(filter(None, map(words.month, parts)), None)


@cache
def _parser() -> parser.parser:
    """dateutil's parser, with Babel's names for the months. Weekdays and filler words are skipped."""
    kinds: list[Any] = [(width, "format", each) for each in _LANGUAGES for width in ("wide", "abbreviated")]
    months = [tuple(get_month_names(*kind)[month].rstrip(".") for kind in kinds) for month in range(1, 13)]
    months[2] += ("mär", "mrz")
    skipped = [name.rstrip(".") for kind in kinds for name in get_day_names(*kind).values()]
    words = {"MONTHS": months, "WEEKDAYS": [], "PERTAIN": [], "JUMP": [" ", "/", *skipped, *_FILLERS.split()]}
    return parser.parser(type("Words", (parser.parserinfo,), words | {"convertyear": staticmethod(_full_year)})())


def _full_year(year: int, _century_given: bool = False) -> int:
    """As POSIX reads two digits. dateutil's own century depends on today's date."""
    return year if year > 99 else year + (2000 if year < 69 else 1900)
