"""Reads whole numbers and sums, with either decimal mark, thousands marks and currency signs."""

import re
import unicodedata
from contextlib import suppress
from decimal import Decimal
from functools import cache, lru_cache
from typing import Literal, NamedTuple

from babel.core import Locale, UnknownLocaleError, get_global
from babel.numbers import get_currency_symbol, get_group_symbol, parse_decimal

from adapters.files.cells import read_text
from adapters.files.grid import Cell
from adapters.files.remedies import CHOOSE, Remediable

DecimalMark = Literal["point", "comma"]

_SUM = re.compile(
    r"(?P<minus>[+-]?) ?(?P<before>[^\d\s.,+()%-]{1,5}(?:\.(?= ))?)?? ?(?P<late_minus>-?)"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' _]{0,40}[0-9])?)(?:[.,]--?)?"
    r" ?(?P<after>[^\d\s.,+()%-]{1,5}\.?)?(?P<last_minus>-?)"
)
_SCIENTIFIC = re.compile(r"-?[0-9]([.,][0-9]{1,15})?[eE][+-]?0?[0-9]")
_LOCALES: dict[DecimalMark, tuple[str, ...]] = {"point": ("en_US", "en_IN"), "comma": ("de_DE",)}


class Sum(NamedTuple):
    """An amount as a cell gives it, before its currency is known."""

    amount: Decimal
    signs: tuple[str, ...] = ()
    """The currency signs or codes written beside it."""

    def fits(self, currency: str) -> bool:
        return all(sign.upper() == currency or _sign_key(sign) in _signs_of(currency) for sign in self.signs)


class Numbers:
    """A file's numbers. `observe` them all first: one `12,50` settles what each `1,250` means."""

    def __init__(self, mark: DecimalMark | None = None) -> None:
        self._flag = mark
        self._seen: set[DecimalMark] = set()

    def observe(self, cell: Cell) -> None:
        if isinstance(cell, str) and not cell.isdigit():
            with suppress(ValueError):
                if len(readings := _readings(cell)) == 1:
                    self._seen.update(readings)

    def read_sum(self, cell: Cell) -> Sum:
        if isinstance(cell, Decimal):
            return Sum(cell)
        text = read_text(cell)
        readings = _readings(text)
        if self._flag and self._flag not in readings:
            raise ValueError(f"{text} does not have the decimal {self._flag} that --decimal names")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if mark := self._flag or (next(iter(self._seen)) if len(self._seen) == 1 else None):
            return readings[mark]
        point, comma = (f"{readings[each].amount.normalize():f}" for each in _LOCALES)
        either = f"{text} is {point} with --decimal point and {comma} with --decimal comma: pass one of them"
        raise ValueError(Remediable(either, f"--decimal {CHOOSE}"))

    def read_percent(self, cell: Cell) -> Decimal:
        """20 for `20%` or `20`."""
        text = _normal(read_text(cell))
        amount, signs = self.read_sum(cell if isinstance(cell, Decimal) else text.removesuffix("%"))
        if signs:
            raise ValueError("expected a percentage such as 20%")
        if 0 < amount <= 1 and not text.endswith("%"):
            raise ValueError(f"{text} may be {amount:f}% or {(amount * 100).normalize():f}%: write one of them")
        return amount

    def read_whole(self, cell: Cell) -> int:
        if isinstance(cell, str) and len(cell) < 20 and cell.isascii() and cell.isdigit():
            return int(cell)
        if isinstance(cell, str) and not _SUM.fullmatch(_normal(cell)) and not _SCIENTIFIC.fullmatch(cell):
            raise ValueError("expected a whole number")
        readings = _readings(cell).values() if isinstance(cell, str) and not self._flag and not self._seen else ()
        # 1,500 of something whole can only be 1500, where 1,000 could still be 1.
        whole = [each for each in readings if each.amount == int(each.amount)]
        amount, signs = whole[0] if len(whole) == 1 else self.read_sum(cell)
        if signs or amount != int(amount):
            raise ValueError("expected a whole number")
        return int(amount)


def _normal(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).replace("’", "'").replace("−", "-").replace("–", "-")
    text = " ".join(text.removeprefix("'").split())
    return f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text


@lru_cache(maxsize=4096)
def _readings(text: str) -> dict[DecimalMark, Sum]:
    """What the text means under each decimal mark that it allows."""
    if _SCIENTIFIC.fullmatch(text):
        return dict.fromkeys(_LOCALES, Sum(Decimal(text.replace(",", "."))))
    readings = {}
    if found := _SUM.fullmatch(_normal(text)):
        minus = "-" if "-" in found["minus"] + found["late_minus"] + found["last_minus"] else ""
        signs = tuple(sign for sign in (found["before"], found["after"]) if sign)
        for mark, locales in _LOCALES.items():
            # Spaces and apostrophes also group thousands, though not beside another such mark.
            group = get_group_symbol(locales[0])
            digits = found["digits"] if group in found["digits"] else re.sub("[' _]", group, found["digits"])
            for locale in locales if re.fullmatch("[0-9.,]+", digits) else ():
                with suppress(ArithmeticError, ValueError):
                    readings[mark] = Sum(parse_decimal(minus + digits, locale, strict=True), signs)
                    break
    if not readings:
        raise ValueError("expected a number such as 1250 or 12.50")
    return readings


def _sign_key(sign: str) -> str:
    return unicodedata.normalize("NFKC", sign).casefold().rstrip(".")


@cache
def _signs_of(currency: str) -> set[str]:
    """How English writes it, and how it is written where it is used."""
    signs = {get_currency_symbol(currency, english) for english in ("en", "en_001")}
    for territory in get_global("all_currencies").get(currency, ()):
        with suppress(UnknownLocaleError, ValueError):
            signs.add(get_currency_symbol(currency, Locale.parse(f"und_{territory}")))
    return {_sign_key(sign) for sign in signs} | {"JPY": {"円"}, "CHF": {"fr"}, "INR": {"rs"}}.get(currency, set())
