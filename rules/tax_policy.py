"""The `[tax]` table of billing.toml."""

import re
from datetime import UTC, date, datetime
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, model_validator

from duebook.fields import Currency, Fields, Text
from rules.places import country_code, state_code
from rules.setting_types import Share

MAX_TAXES = 10


def _day(value: Any) -> date:
    try:
        day = date.fromisoformat(value) if isinstance(value, str) else value
    except ValueError:
        day = None
    if type(day) is not date:
        raise ValueError("expected a date with no time of day, such as 2027-01-01")
    return day


def compact_postal_code(code: str) -> str:
    return re.sub(r"[\s-]", "", code).upper()


def _postal_pattern(pattern: str) -> str:
    if not re.fullmatch(r"[A-Z0-9]{1,20}\*?", compact := compact_postal_code(pattern)):
        raise ValueError('expected a postal code, or the start of one and a star, such as "35*"')
    return compact


class NamedTax(Fields):
    name: Text
    """Its name on invoices, such as "GST"."""
    rate: Share
    """Such as "5%"."""


class TaxRate(Fields, serialize_by_alias=True):
    country: Annotated[str, AfterValidator(country_code)]
    """An ISO 3166 code."""
    state: str | None = None
    """An ISO 3166-2 code. The rate also holds for the places within it that have none of their own."""
    postal_codes: tuple[Annotated[str, AfterValidator(_postal_pattern)], ...] = Field((), max_length=10_000)
    """Such as ["35*", "38*"]. A rate for them comes before that of a state or a country."""
    name: Text | None = None
    """The tax's name on invoices, such as "VAT"."""
    rate: Share | None = None
    """Such as "19%"."""
    taxes: tuple[NamedTax, ...] | None = Field(None, min_length=1, max_length=MAX_TAXES)
    """Several taxes, in place of one name and rate."""
    since: Annotated[date, BeforeValidator(_day)] | None = Field(None, alias="from")
    """The first day, in UTC, on which invoices have it."""

    @property
    def place(self) -> str:
        return f"{self.country}-{state_code(self.country, self.state)}" if self.state else self.country

    @property
    def starts_at(self) -> datetime:
        return datetime.combine(self.since or date.min, datetime.min.time(), UTC)

    def postal_match(self, code: str) -> int:
        """Zero if none of its patterns fits that compact code. A longer one counts more, and the whole code most."""
        if code in self.postal_codes:
            return len(code) + 1
        starts = (each[:-1] for each in self.postal_codes if each.endswith("*"))
        return max((len(start) for start in starts if code.startswith(start)), default=0)

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.state:
            state_code(self.country, self.state)
        if (self.rate is None) == (self.taxes is None) or (self.name and self.taxes):
            raise ValueError("expected either a rate, which may have a name, or a list of taxes")
        return self


class TaxPolicy(Fields):
    rates: tuple[TaxRate, ...]
    """Each like { country = "US", state = "TX", rate = "8.25%" }; the state may be left out."""
    inclusive: tuple[Currency, ...] = ()
    """The currencies whose prices include tax."""
    reverse_charge: StrictBool = False
    """A buyer with a tax id in the EU or the UK, outside the seller's country, pays no tax."""

    @model_validator(mode="after")
    def _one_rate_a_place(self) -> Self:
        seen = set()
        for rate in self.rates:
            for place in [f"{rate.place} {code}" for code in set(rate.postal_codes)] or [rate.place]:
                if (place, rate.since) in seen:
                    raise ValueError(f"expected one rate for {place}" + (f" from {rate.since}" if rate.since else ""))
                seen.add((place, rate.since))
        return self
