"""Finds a table's header among its first lines, however its headings are spelled."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

from adapters.files.grid import Line, Unreadable


def plain(text: str) -> str:
    """Only the letters and digits, in lower case: `Next Billing`, `next-billing` and `nextBilling` are one."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKD", text).casefold())


@dataclass(frozen=True)
class Header:
    """A table's line of headings, matched to the known columns."""

    line: int
    headings: Sequence[str]
    """As written."""
    columns: Sequence[str | None]
    """The known column under each heading."""

    @property
    def known(self) -> set[str]:
        return {column for column in self.columns if column}

    @property
    def ignored(self) -> list[str]:
        return [heading for heading, column in zip(self.headings, self.columns, strict=True) if heading and not column]


class Columns:
    """The columns that a reader knows, each with its other names, and those that a file must have.

    `unless` names the column that a required one may give way to, and `vague` the columns that a heading may mean.
    """

    def __init__(
        self,
        known: Mapping[str, Iterable[str]],
        *,
        required: Collection[str],
        unless: Mapping[str, str] | None = None,
        vague: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self.required, self._unless, self._vague = required, unless or {}, vague or {}
        self._own = {plain(column): column for column in known}
        self._other = {plain(name): column for column, names in known.items() for name in names}

    def best_header(self, lines: Iterable[Line]) -> Header | None:
        """The first line with every required column. Failing that, the one that comes nearest."""
        nearest = None
        for number, cells in lines:
            if isinstance(cells, Unreadable):
                continue
            header = self._as_header(number, ["" if isinstance(cell, Unreadable) else str(cell) for cell in cells])
            if not self.missing_from(header):
                return header
            if len(header.known) > (len(nearest.known) if nearest else 0):
                nearest = header
        return nearest

    def missing_from(self, header: Header) -> list[str]:
        return [column for column in self.required if header.known.isdisjoint((column, self._unless.get(column)))]

    def fault_in(self, header: Header) -> str | None:
        for column in sorted(header.known):
            if len(same := [h for h, c in zip(header.headings, header.columns, strict=True) if c == column]) > 1:
                return f'"{same[0]}" and "{same[1]}" both name the column {column}: remove or rename one'
        # A misspelled optional column would be left out in silence, and its values with it.
        absent = {name: column for name, column in self._own.items() if column not in header.columns}
        for heading in header.ignored:
            if meanings := self._vague.get(plain(heading)):
                return f'"{heading}" is not a column: rename it to {" or ".join(meanings)}, or else remove it'
            if near := get_close_matches(plain(heading), absent, n=1, cutoff=0.85):
                return f'"{heading}" is not a column: rename it to {absent[near[0]]} if it is that, or else remove it'
        if missing := self.missing_from(header):
            return f"the header lacks the column{'s' if len(missing) > 1 else ''} {', '.join(missing)}"
        return None

    def _as_header(self, number: int, headings: list[str]) -> Header:
        names = [plain(re.sub(r"\((?:utc|optional|required)\)", "", heading, flags=re.I)) for heading in headings]
        # A column's own name wins: beside `account`, an `account id` is another system's column.
        named = {self._own[name] for name in names if name in self._own}
        others = {name: column for name, column in self._other.items() if column not in named}
        return Header(number, headings, [self._own.get(name) or others.get(name) for name in names])
