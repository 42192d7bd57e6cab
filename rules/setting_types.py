"""The kinds of value that several tables of billing.toml use."""

from datetime import timedelta
from decimal import Decimal
from typing import Annotated, TypeVar

from pydantic import AfterValidator, BeforeValidator

from duebook.fields import Amount, Currency, share_of
from duebook.money import Money
from duebook.prices import ListedPrice
from rules.calendar import parse_duration

Listed = TypeVar("Listed")


def _exact(prices: dict[str, Listed]) -> dict[str, Listed]:
    for currency, price in prices.items():
        if isinstance(price, Decimal):
            Money.parse(price, currency)
    return prices


Duration = Annotated[timedelta, BeforeValidator(parse_duration)]
Share = Annotated[Decimal, BeforeValidator(share_of)]
Prices = Annotated[dict[Currency, Amount], AfterValidator(_exact)]
SeatPrices = Annotated[dict[Currency, ListedPrice], AfterValidator(_exact)]


def price_in(prices: Prices, currency: str) -> Money | None:
    return Money.parse(prices[currency], currency) if currency in prices else None
