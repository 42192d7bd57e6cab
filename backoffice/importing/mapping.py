"""What `--map` and `--ignore` say of a file's headings and of the words in its cells."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self

from adapters.files.grid import Cell
from adapters.files.headers import bare, plain
from backoffice.importing.columns import HEADER, RESTATED, catalogue_id
from backoffice.importing.words import STATUSES, months_in
from duebook.errors import BadInput
from rules.policy import Policy

_COLUMNS = {plain(column): column for column in (*HEADER, *RESTATED)}
_OFFSET = re.compile(r"[+-][01]\d:[0-5]\d")


def on_one_line(text: str) -> str:
    return " ".join(text.split())


def positions_of(wanted: str, headings: Sequence[str]) -> list[int]:
    """`Discount %` and `Discount $` are alike once they are plain, so an exact spelling comes first."""
    exact = [position for position, heading in enumerate(headings) if heading == on_one_line(wanted)]
    return exact or [position for position, heading in enumerate(headings) if bare(heading) == (bare(wanted) or None)]


@dataclass
class Renames:
    """Each `--map OLD=NEW`, sorted by what NEW is."""

    headings: list[tuple[str, str]] = field(default_factory=list)
    """A heading, and a column that it stands for."""
    words: dict[str, dict[str, str]] = field(default_factory=dict)
    """By column, and then by a cell's text in lower case."""
    zones: dict[str, str] = field(default_factory=dict)
    _only_headings: set[str] = field(default_factory=set)

    @classmethod
    def parse(cls, flags: Iterable[str], policy: Policy) -> Self:
        renames = cls()
        for flag in flags:
            old, _, new = map(on_one_line, flag.rpartition("="))
            if not (old and new):
                raise BadInput(f"--map {flag}: expected OLD=NEW, such as Amount=price.")
            in_columns = _columns_with(new, policy)
            for each in in_columns:
                if renames.words.setdefault(each, {}).setdefault(old.casefold(), new) != new:
                    raise BadInput(f"--map {flag}: another --map gives {old} another meaning.")
            if column := _COLUMNS.get(plain(new)):
                renames.headings.append((old, column))
                renames._only_headings |= set() if in_columns else {old}
            elif _OFFSET.fullmatch(new):
                renames.zones[old.upper()] = new
            elif not in_columns:
                kinds = "a column, a product or plan of billing.toml, a status, a cycle or an offset such as -06:00"
                raise BadInput(f"--map {flag}: after the = expected {kinds}.")
        return renames

    def strays(self, headings: Sequence[str]) -> list[str]:
        """The headings that are mapped, and are not among these."""
        return sorted(old for old in self._only_headings if not positions_of(old, headings))

    def reworded(self, column: str, cell: Cell) -> Cell:
        return words.get(on_one_line(str(cell)).casefold(), cell) if (words := self.words.get(column)) else cell


def _columns_with(word: str, policy: Policy) -> list[str]:
    """The columns whose cells may hold this word."""
    return [
        *(["product"] if catalogue_id(word, policy.products) else []),
        *(["plan", "next_plan"] if catalogue_id(word, policy.plans) else []),
        *(["status"] if plain(word) in STATUSES else []),
        *(["cycle", "next_cycle"] if months_in(word) else []),
    ]
