"""Exact sums of money, counted in a currency's smallest unit."""

from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from functools import total_ordering
from math import floor
from typing import Self

_CURRENCIES = {
    0: "BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX VND VUV XAF XOF XPF",
    2: """AED AFN ALL AMD ANG AOA ARS AUD AWG AZN BAM BBD BDT BGN BMD BND BOB BRL BSD BTN BWP BYN BZD CAD CDF CHF CNY
    COP CRC CUP CVE CZK DKK DOP DZD EGP ERN ETB EUR FJD FKP GBP GEL GHS GIP GMD GTQ GYD HKD HNL HTG HUF IDR ILS INR
    IRR JMD KES KGS KHR KPW KYD KZT LAK LBP LKR LRD LSL MAD MDL MGA MKD MMK MNT MOP MRU MUR MVR MWK MXN MYR MZN NAD
    NGN NIO NOK NPR NZD PAB PEN PGK PHP PKR PLN QAR RON RSD RUB SAR SBD SCR SDG SEK SGD SHP SLE SOS SRD SSP STN SVC
    SYP SZL THB TJS TMT TOP TRY TTD TWD TZS UAH USD UYU UZS VES WST XCD XCG YER ZAR ZMW ZWG""",
    3: "BHD IQD JOD KWD LYD OMR TND",
}
DECIMALS = {code: decimals for decimals, codes in _CURRENCIES.items() for code in codes.split()}
"""Each ISO 4217 currency, and how many decimals it has."""


@total_ordering
@dataclass(frozen=True)
class Money:
    """`Money(3600, "USD")` is $36.00, and `str` gives "36.00". Sums in different currencies never mix."""

    minor: int
    currency: str

    @classmethod
    def parse(cls, amount: str | Decimal, currency: str) -> Self:
        """Read a sum in major units. One that would need rounding is a ValueError."""
        if currency not in DECIMALS:
            raise ValueError("the currency is not an ISO 4217 code")
        try:
            minor = Fraction(Decimal(amount)) * 10 ** DECIMALS[currency]
        except (InvalidOperation, OverflowError, ValueError):
            raise ValueError('expected a sum such as "36.00"') from None
        if minor.denominator != 1:
            raise ValueError(f"{currency} has {DECIMALS[currency]} decimals, and {amount} has more")
        return cls(minor.numerator, currency)

    @classmethod
    def total(cls, sums: Iterable["Money"], currency: str) -> "Money":
        return sum(sums, cls(0, currency))

    @property
    def amount(self) -> Decimal:
        return Decimal(self.minor).scaleb(-DECIMALS[self.currency])

    @property
    def with_code(self) -> str:
        return f"{self} {self.currency}"

    def times(self, factor: Fraction | Decimal | int) -> "Money":
        """Multiply exactly and round once, half up. This is the only rounding rule."""
        exact = self.minor * Fraction(factor)
        rounded = floor(abs(exact) + Fraction(1, 2))
        return Money(rounded if exact >= 0 else -rounded, self.currency)

    def __add__(self, other: "Money") -> "Money":
        return Money(self.minor + self._minor_of(other), self.currency)

    def __sub__(self, other: "Money") -> "Money":
        return Money(self.minor - self._minor_of(other), self.currency)

    def __lt__(self, other: "Money") -> bool:
        return self.minor < self._minor_of(other)

    def __bool__(self) -> bool:
        return self.minor != 0

    def __str__(self) -> str:
        return f"{self.amount:f}"

    def _minor_of(self, other: "Money") -> int:
        if other.currency != self.currency:
            raise ValueError(f"cannot mix {self.currency} and {other.currency}")
        return other.minor
