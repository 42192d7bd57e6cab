"""Money, dates and percentages as people read them: in English, and in UTC."""

import re
from datetime import UTC, datetime
from decimal import Decimal
from functools import cache

from babel import Locale
from babel.dates import format_datetime
from babel.numbers import format_decimal, format_percent, get_currency_symbol

from duebook.money import DECIMALS, Money
from rules.documents import Quantity, Tax, UnitPrice

_ENGLISH = Locale("en")


def money(value: UnitPrice) -> str:
    """`$1,296.00`, `¥500`, `KWD 1.250`."""
    # The decimals are ours. Babel's follow cash habits, and would round some currencies' sums.
    pattern = f"#,##0.{'0' * DECIMALS[value.currency]}".rstrip(".")
    digits = format_decimal(abs(value.amount), pattern, locale=_ENGLISH, decimal_quantization=False)
    return f"{'-' if value.amount < 0 else ''}{_symbol(value.currency)}{digits}"


def cash(amount: str, currency: str) -> str:
    """The same for a sum as JSON carries it."""
    return money(Money.parse(amount, currency))


def number(value: Quantity) -> str:
    """`2,000`."""
    return format_decimal(value, locale=_ENGLISH, decimal_quantization=False)


def percent(share: Decimal) -> str:
    """0.08875 is `8.875%`: a rate is never rounded."""
    return format_percent(share, locale=_ENGLISH, decimal_quantization=False)


def tax_label(tax: Tax) -> str:
    """`VAT, 19% (DE)`."""
    return f"{tax.name or 'Tax'}, {percent(tax.rate)}" + (f" ({tax.place})" if tax.place else "")


def day(at: datetime) -> str:
    """`10 Feb 2027`."""
    return _in_utc(at, "d MMM y")


def moment(at: datetime) -> str:
    """`10 Feb 2027, 10:00 UTC`."""
    return _in_utc(at, "d MMM y, HH:mm 'UTC'")


def month(at: datetime) -> str:
    """`February 2027`."""
    return _in_utc(at, "MMMM y")


def period(start: datetime, end: datetime) -> str:
    """`10 Feb 2027 – 10 Mar 2027`."""
    return f"{day(start)} – {day(end)}"


def country(code: str) -> str:
    """`PL` is `Poland`. A code with no name stays as it is."""
    return str(_ENGLISH.territories.get(code.upper(), code))


def pdf_name(number: str) -> str:
    """`2027/14` is `2027_14.pdf`."""
    return re.sub(r"[^\w.-]", "_", number) + ".pdf"


def xml_name(number: str) -> str:
    return pdf_name(number).removesuffix("pdf") + "xml"


def _in_utc(at: datetime, pattern: str) -> str:
    return format_datetime(at, pattern, tzinfo=UTC, locale=_ENGLISH)


@cache
def _symbol(currency: str) -> str:
    symbol = get_currency_symbol(currency, _ENGLISH)
    return f"{symbol}\N{NO-BREAK SPACE}" if symbol[-1].isalpha() else symbol
