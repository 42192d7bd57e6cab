"""Finds a table's header among its first lines, however its headings are spelled."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence, Set
from copy import copy
from dataclasses import dataclass
from typing import Self

from adapters.files.grid import Line, Unreadable


def plain(text: str) -> str:
    """Only the letters and digits, in lower case: `Next Billing`, `next-billing` and `nextBilling` are one."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKD", text).casefold())


def bare(heading: str) -> str:
    """A heading as it is compared: plain, and without a remark that changes nothing."""
    return plain(re.sub(r"\((?:utc|optional|required)\)", "", heading, flags=re.IGNORECASE))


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


class Columns:
    """The columns that a reader knows, each with its other names, and those that a file must have.

    `unless` names the column that a required one may give way to.
    """

    def __init__(
        self, known: Mapping[str, Iterable[str]], *, required: Collection[str], unless: Mapping[str, str] | None = None
    ) -> None:
        self.required, self._unless = required, unless or {}
        self._own = {plain(column): column for column in known}
        self._other = {plain(name): column for column, names in known.items() for name in names}

    def with_names(self, names: Iterable[tuple[str, str]]) -> Self:
        """With more headings, each before its column, so that a header is found by those too."""
        wider = copy(self)
        wider._other = {bare(heading): column for heading, column in names} | self._other
        return wider

    def best_header(self, lines: Iterable[Line]) -> Header | None:
        """The first line with every required column. Failing that, the one that comes nearest."""
        nearest = None
        for number, cells in lines:
            if isinstance(cells, Unreadable):
                continue
            headings = ["" if isinstance(cell, Unreadable) else str(cell) for cell in cells]
            header = Header(number, headings, self.under(headings))
            if not self.missing_from(header.known):
                return header
            if len(header.known) > (len(nearest.known) if nearest else 0):
                nearest = header
        return nearest

    def missing_from(self, known: Set[str]) -> list[str]:
        return [column for column in self.required if known.isdisjoint((column, self._unless.get(column)))]

    def under(self, headings: Iterable[str]) -> list[str | None]:
        """The known column under each heading."""
        names = list(map(bare, headings))
        # A column's own name wins: beside `account`, an `account id` is another system's column.
        named = {self._own[name] for name in names if name in self._own}
        others = {name: column for name, column in self._other.items() if column not in named}
        return [self._own.get(name) or others.get(name) for name in names]
