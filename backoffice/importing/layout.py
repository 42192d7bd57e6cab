"""Decides which of a file's columns is read as which of ours, and what the user has to settle first.

A guess is a fault. The rows are checked as if it were right, so that one run says all that is needed.
"""

from calendar import monthrange
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from adapters.files.cells import without_text_mark
from adapters.files.dates import Dates
from adapters.files.grid import Cell
from adapters.files.headers import bare, plain
from adapters.files.numbers import Sum
from adapters.files.remedies import CHOOSE, Remediable, ignore_flag, map_flag
from backoffice.importing.columns import COLUMNS, HEADER, PRICE_COLUMNS, RESTATED, SUM_COLUMNS, catalogue_id, is_null
from backoffice.importing.mapping import Renames, positions_of
from backoffice.importing.resemblance import (
    PRICES,
    Sample,
    is_said_by,
    likeness,
    looks_like,
    may_be_in_cents,
    misspelling_of,
)
from duebook.errors import BadInput
from rules.policy import Policy

_EXPORTED = HEADER[: HEADER.index("proration") + 1]
"""How the header of every release's `export subscriptions` begins."""
_GUESSED = (
    *("status", "interval_count", "currency", "coupon", "discount_percent", "ends_at", "cancelled_at"),
    *("net_days", "plan"),
)
_MEANINGS = {
    "price": "a seat's price for one cycle",
    "row_total": "the price of all the row's seats for one cycle",
    "interval_count": "how many months or years a cycle has",
}


class Layout:
    """The position of each of our columns in one file."""

    def __init__(self, samples: Sequence[Sample], renames: Renames, ignored: Sequence[str], policy: Policy) -> None:
        self.positions: dict[str, int] = {}
        self.faults: list[tuple[str | None, str]] = []
        """A heading, or None for the whole header, and a message."""
        self.lacking: list[str] = []
        """Required columns that no heading can stand for."""
        self.optional_flags: list[str] = []
        self._samples, self._renames, self._policy = samples, renames, policy
        self._headings = [each.heading for each in samples]
        self._settled: set[int] = set()
        """The positions that a flag or a fault is about."""
        self._follow_flags(ignored)
        self._read_known_headings()
        if tuple(self._headings[: len(_EXPORTED)]) != _EXPORTED:
            self._doubt_state()
            self._doubt_expiry()
            self._doubt_cycle()
            self._take_unit_amount()
        self._doubt_plan()
        self._guess_required(without_tokens="token" in map(plain, ignored))
        self._guess_optional()
        self._question_the_rest()
        sums = (column for column in (*PRICE_COLUMNS, *SUM_COLUMNS, "credit_balance") if column in self.positions)
        self._signs = {column: sign for column in sums if (sign := samples[self.positions[column]].currency)}

    @property
    def left_out(self) -> list[str]:
        """The headings that nothing has been said of."""
        return [each.heading for each in self._free().values()]

    def heading_of(self, column: str) -> str:
        return self._headings[self.positions[column]]

    def cells_of(self, row: Sequence[Cell]) -> dict[str, Cell]:
        """By column, without the empty ones."""
        given = ((column, row[at]) for column, at in self.positions.items() if at < len(row) and row[at] != "")
        bare_cells = ((column, without_text_mark(cell, code=column == "postal_code")) for column, cell in given)
        reworded = ((column, self._renames.reworded(column, cell)) for column, cell in bare_cells)
        return {column: cell for column, cell in reworded if cell != "" and not is_null(column, cell)}

    def mark_currencies(self, values: dict[str, Any]) -> None:
        """A currency in a heading counts as if it stood in each cell."""
        for column, sign in self._signs.items():
            if isinstance(found := values.get(column), Sum):
                values[column] = found._replace(signs=tuple(dict.fromkeys((*found.signs, sign))))

    def _free(self) -> dict[int, Sample]:
        taken = {*self.positions.values(), *self._settled}
        return {at: each for at, each in enumerate(self._samples) if at not in taken and each.heading}

    def _fault(self, at: int, message: str, flag: str | None = None) -> None:
        self.faults.append((self._headings[at], Remediable(message, flag) if flag else message))
        self._settled.add(at)

    def _follow_flags(self, ignored: Sequence[str]) -> None:
        absent = [each for each in ignored if not positions_of(each, self._headings) and plain(each) != "token"]
        if strays := [*self._renames.strays(self._headings), *absent]:
            has = ", ".join(filter(None, self._headings))
            raise BadInput(
                f"--map or --ignore names what is no heading of the file: {', '.join(strays)}. It has: {has}."
            )
        left_out = {at for heading in ignored for at in positions_of(heading, self._headings)}
        for heading, column in self._renames.headings:
            for at in positions_of(heading, self._headings):
                if at in left_out:
                    raise BadInput(f"Both --map and --ignore name {heading}: leave one out.")
                if (first := self.positions.setdefault(column, at)) != at:
                    raise BadInput(f"--map makes both {self._headings[first]} and {heading} the column {column}.")
        self._settled |= {*left_out, *self.positions.values()}

    def _read_known_headings(self) -> None:
        free, mapped = self._free(), set(self.positions)
        for at, column in zip(free, COLUMNS.under(each.heading for each in free.values()), strict=True):
            if column and column not in mapped and (first := self.positions.setdefault(column, at)) != at:
                one, other = self._headings[first], self._headings[at]
                both = f'"{one}" and "{other}" both name the column {column}'
                if one == other:
                    self._fault(at, f"{both}: remove or rename one")
                else:
                    same = self._samples[first].texts == self._samples[at].texts
                    self._fault(at, f"{both}: leave one out with --ignore", ignore_flag(other if same else CHOOSE))

    def _by_its_name(self, column: str) -> Sample | None:
        """The column, unless a flag chose it."""
        at = self.positions.get(column)
        return None if at is None or at in self._settled else self._samples[at]

    def _doubt_state(self) -> None:
        if (state := self._by_its_name("state")) and state.has_statuses:
            at = self.positions.pop("state")
            if self.positions.setdefault("status", at) != at:
                both = (
                    f"this holds statuses, and {self.heading_of('status')} is the status: leave one out with --ignore"
                )
                self._fault(at, both, ignore_flag(CHOOSE))

    def _doubt_expiry(self) -> None:
        if (
            (expiry := self._by_its_name("expires"))
            and "card" not in expiry.words
            and any(map(_in_mid_month, expiry.texts))
        ):
            ends, card = map_flag(expiry.heading, "ends_at"), map_flag(expiry.heading, "expires")
            choice = f"pass {ends} if the subscription ends then, or {card} if the card does"
            message = f"this holds days, and a card expires with a month: {choice}"
            self._fault(self.positions.pop("expires"), message, map_flag(expiry.heading, CHOOSE))

    def _doubt_cycle(self) -> None:
        if (cycle := self._by_its_name("cycle")) and cycle.all(str.isdigit) and "interval_count" not in self.positions:
            self._guess(self.positions.pop("cycle"), "interval_count", "this holds numbers, which may count intervals")

    def _take_unit_amount(self) -> None:
        """Some systems give it in cents. A total is safe to take only as a check on a price."""
        for at, each in self._free().items():
            if bare(each.heading) == "unitamount" and each.has_fractions:
                self.positions.setdefault("price", at)
        for at, each in self._free().items():
            if bare(each.heading) == "totalrecurringamount" and "price" in self.positions:
                self.positions.setdefault("row_total", at)

    def _likeliest(self, column: str, among: dict[int, Sample]) -> int | None:
        ranks = {at: rank for at, each in among.items() if (rank := likeness(each, column)) is not None}
        misspelled = (at for at, each in among.items() if misspelling_of(each, [column]))
        return min(ranks, key=ranks.__getitem__) if ranks else next(misspelled, None)

    def _guess(self, at: int, column: str, message: str) -> None:
        self.positions[column] = at
        meanings = (each for each, position in self.positions.items() if position == at)
        self._fault(at, message, " ".join(map_flag(self._headings[at], each) for each in meanings))

    def _guess_required(self, *, without_tokens: bool) -> None:
        for column in COLUMNS.required:
            if column not in COLUMNS.missing_from(self.positions.keys()) or (column == "token" and without_tokens):
                continue
            among = self._free()
            if column == "account" and (customer := self._by_its_name("customer")):
                among[self.positions["customer"]] = customer
            if (at := self._likeliest(column, among)) is not None:
                meant = "plan" if column == "product" and self._names_any(among[at], "plan") else column
                self._guess(at, meant, f"the header lacks the column {meant}, and this may be it")
            elif column == "token":
                nobody = "pass --map with the heading of the gateway's tokens, or --ignore token if nobody has a method"
                self.faults.append((None, Remediable(f"the header lacks the column token: {nobody}", "--ignore token")))
            else:
                self.lacking.append(column)
        if self.lacking:
            lacks = f"the header lacks the column{'s' if len(self.lacking) > 1 else ''} {', '.join(self.lacking)}"
            self.faults.append((None, Remediable(lacks, " ".join(map_flag(CHOOSE, each) for each in self.lacking))))

    def _names_any(self, sample: Sample, column: str) -> bool:
        known = self._policy.plans if column == "plan" else self._policy.products
        return any(catalogue_id(str(self._renames.reworded(column, text)), known) for text in sample.texts)

    def _doubt_plan(self) -> None:
        """Other systems call a product, or one of its prices, a plan."""
        if not (plan := self._by_its_name("plan")) or not plan.texts or self._names_any(plan, "plan"):
            return
        no_product = "product" not in self.positions and self._likeliest("product", self._free()) is None
        if (self._names_any(plan, "product") and "product" not in self.positions) or (
            no_product and not self._policy.plans
        ):
            self._guess(
                self.positions.pop("plan"), "product", "this names no plan of billing.toml, and may be products"
            )
        elif not self._policy.plans:
            message = "billing.toml has no plans: add these to it, or bill the products alone"
            self._fault(self.positions.pop("plan"), message, ignore_flag(plan.heading))

    def _guess_optional(self) -> None:
        for column in (*PRICES, *_GUESSED):
            if column in self.positions or (column in PRICES and not self.positions.keys().isdisjoint(PRICES)):
                continue
            filled = {at: each for at, each in self._free().items() if each.texts and looks_like(each)}
            if (at := self._likeliest(column, filled)) is None or (column == "plan" and not self._policy.plans):
                continue
            heading = self._headings[at]
            if column in ("price", "row_total") and may_be_in_cents(filled[at]):
                choice = (
                    f"pass {map_flag(heading, column)}, or {map_flag(heading, 'price_in_cents')} for a seat's cents"
                )
                self._fault(at, f"this looks like a price, and may be in cents: {choice}", map_flag(heading, CHOOSE))
            else:
                choice = f"pass {map_flag(heading, column)} if it is {_MEANINGS.get(column, 'that')}"
                self._guess(
                    at, column, f"this looks like {looks_like(filled[at])}: {choice}, or {ignore_flag(heading)}"
                )
        if "name" not in self.positions and (at := self._likeliest("name", self._free())) is not None:
            self.optional_flags.append(map_flag(self._headings[at], "name"))

    def _question_the_rest(self) -> None:
        """A column with no value in it changes nothing."""
        for at, each in ((at, each) for at, each in self._free().items() if each.texts):
            ignore = ignore_flag(each.heading)
            absent = [column for column in (*HEADER, *RESTATED) if column not in self.positions]
            if bare(each.heading) == "discount":
                choice = f"{map_flag(each.heading, 'discount_percent')} or {map_flag(each.heading, 'discount_amount')}"
                message = f"this may be a percentage or a sum: pass {choice}, or {ignore}"
                self._fault(at, message, map_flag(each.heading, CHOOSE))
            elif column := misspelling_of(each, absent):
                choice = f"pass {map_flag(each.heading, column)} if it is that, or {ignore}"
                self._guess(at, column, f"this is not a column, and is spelled nearly as {column} is: {choice}")
            elif kind := looks_like(each):
                choice = f"pass {map_flag(each.heading, 'COLUMN')}, or {ignore} if the other columns say it all"
                repeats_billing = (billing := self.positions.get("next_billing")) is not None and (
                    self._samples[billing].texts == each.texts
                )
                is_repeat = repeats_billing or is_said_by(each, kind, self.positions.keys())
                flag = ignore if is_repeat else map_flag(each.heading, CHOOSE)
                self._fault(at, f"this looks like {kind}, and would be left out: {choice}", flag)


def _in_mid_month(text: str) -> bool:
    """In every order of day and month that it allows."""
    days = []
    for dates in (Dates("dmy"), Dates("mdy")):
        with suppress(ValueError):
            days.append(dates.read(text))
    return bool(days) and all(day.day not in (1, monthrange(day.year, day.month)[1]) for day in days)
