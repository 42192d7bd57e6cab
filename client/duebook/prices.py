"""A price as billing.toml and commands give it: a plain sum for each unit, or a table."""

from collections.abc import Mapping
from decimal import Decimal
from itertools import pairwise
from typing import Annotated, Self

from pydantic import AfterValidator, Discriminator, Field, StrictInt, Tag, model_validator

from duebook.fields import Amount, Fields

MAX_TIERS = 100
MAX_UNITS = 10**18
Units = Annotated[StrictInt, Field(ge=1, le=MAX_UNITS)]


class Tier(Fields):
    """One step of a graduated or volume price."""

    up_to: Units | None = None
    """Its last unit. The last tier has none."""
    each: Amount | None = None
    """The price of one unit."""
    flat: Amount | None = None
    """Charged once if this tier prices any unit."""

    @model_validator(mode="after")
    def _has_a_price(self) -> Self:
        if self.each is None and self.flat is None:
            raise ValueError("expected each, flat or both")
        return self


def _in_order(tiers: tuple[Tier, ...]) -> tuple[Tier, ...]:
    *bounds, last = (tier.up_to for tier in tiers)
    if last is not None or None in bounds:
        raise ValueError("expected up_to in every tier but the last, which has none")
    if any(before >= after for before, after in pairwise(filter(None, bounds))):
        raise ValueError("the tiers are out of order; expected each up_to to be above the one before")
    return tiers


Tiers = Annotated[tuple[Tier, ...], Field(min_length=1, max_length=MAX_TIERS), AfterValidator(_in_order)]


class PriceTable(Fields):
    """A price with one of `each`, `graduated` and `volume`. Its sums may have 12 decimals."""

    each: Amount | None = None
    """The price of one unit, or with `per`, of one package."""
    per: Units | None = None
    """The units in a package. Each package that is begun costs `each`."""
    graduated: Tiers | None = None
    """Each unit costs the price of its own tier."""
    volume: Tiers | None = None
    """All units cost the price of the tier that the quantity is in."""
    included: StrictInt = Field(0, ge=0, le=MAX_UNITS)
    """So many units are free, and the rest are priced as if they were the whole quantity."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if sum(form is not None for form in (self.each, self.graduated, self.volume)) != 1:
            raise ValueError("expected exactly one of each, graduated and volume")
        if self.per and self.each is None:
            raise ValueError("per needs each")
        return self


def _form(value: object) -> str:
    return "[table]" if isinstance(value, Mapping | PriceTable) else "[sum]"


ListedPrice = Annotated[Annotated[Amount, Tag("[sum]")] | Annotated[PriceTable, Tag("[table]")], Discriminator(_form)]


def price_as_json(price: Decimal | PriceTable) -> object:
    return f"{price:f}" if isinstance(price, Decimal) else price.model_dump(mode="json", exclude_defaults=True)
