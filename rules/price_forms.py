"""The forms that a price can take. A price turns a quantity into a cost, and shows its arithmetic."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from decimal import Context, Decimal
from fractions import Fraction
from math import ceil
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field

from duebook import prices
from duebook.money import Money
from rules.documents import Quantity, SubCentPrice, UnitPrice
from rules.limits import NO_LIMITS, Limits
from rules.value import Value

_EXACT = Context(prec=60)
Show = Callable[[UnitPrice], str]


class Term(NamedTuple):
    """One product in a price's arithmetic. A flat sum has no count."""

    count: Quantity | None  # type: ignore[assignment]
    price: UnitPrice
    note: str = ""

    def __str__(self) -> str:
        return f"{self.price}{self.note}" if self.count is None else f"{_number(self.count)} × {self.price}{self.note}"


class PriceForm(Value):
    included: int = Field(0, exclude_if=lambda units: not units)
    """So many units are free, and the rest are priced as if they were the whole quantity."""

    @abstractmethod
    def _terms(self, units: Quantity) -> Iterator[Term]:
        """For a number of units, above zero, that are not included."""

    @abstractmethod
    def unit_price_at(self, quantity: Quantity) -> UnitPrice:
        """The price of the last unit or package, which an invoice shows beside the arithmetic."""

    @abstractmethod
    def times(self, factor: Fraction, limits: Limits) -> Self:
        """The same price for a longer or shorter cycle."""

    @abstractmethod
    def as_listed(self) -> Decimal | prices.PriceTable:
        """As billing.toml would give it."""

    @abstractmethod
    def _in_words(self, show: Show) -> str: ...

    @property
    def is_plain(self) -> bool:
        """Whether the cost is always quantity × unit price."""
        return False

    @property
    def unit_price(self) -> UnitPrice:
        return self.unit_price_at(1)

    def terms(self, quantity: Quantity) -> list[Term]:
        return list(self._terms(quantity - self.included)) if quantity > self.included else []

    def cost(self, quantity: Quantity) -> Fraction:
        """Exact, and in major units, so that a line is rounded only once."""
        terms = self.terms(quantity)
        return sum((Fraction(each.price.amount) * Fraction(each.count or 1) for each in terms), Fraction())

    def arithmetic(self, quantity: Quantity, *, above: Quantity = 0) -> str:
        """How `cost(quantity) - cost(above)` is worked out, such as `2 × 12.00` or `3 included + 2 × 10.00`."""
        if self.is_plain:
            return f"{_number(quantity - above)} × {self.unit_price}"
        free = [f"{_number(min(quantity, self.included))} included"] if self.included else []
        whole = " + ".join([*free, *map(str, self.terms(quantity))]) or "0"
        before = self.cost(above)
        return f"{whole} − {unit_price(_decimal(before), self.unit_price.currency)}" if before else whole

    def in_words(self, show: Show = str) -> str:
        """For a price list, such as `3 included, then 10.00 each`. `show` writes a sum."""
        return f"{self.included:,} included, then {self._in_words(show)}" if self.included else self._in_words(show)


class PerUnit(PriceForm):
    """Every unit costs the same, or every package that is begun."""

    form: Literal["per_unit"] = "per_unit"
    each: UnitPrice
    per: int | None = Field(None, exclude_if=lambda units: not units)

    @property
    def is_plain(self) -> bool:
        return not (self.included or self.per)

    def _terms(self, units: Quantity) -> Iterator[Term]:
        if self.per:
            yield Term(ceil(Fraction(units) / self.per), self.each, f" per {self.per:,}")
        else:
            yield Term(units, self.each)

    def unit_price_at(self, quantity: Quantity) -> UnitPrice:
        return self.each

    def times(self, factor: Fraction, limits: Limits) -> Self:
        return self.but(each=_scaled(self.each, factor, limits))

    def as_listed(self) -> Decimal | prices.PriceTable:
        if self.is_plain and isinstance(self.each, Money):
            return self.each.amount
        return prices.PriceTable.model_construct(each=self.each.amount, per=self.per, included=self.included)

    def _in_words(self, show: Show) -> str:
        return f"{show(self.each)} for every {self.per:,}" if self.per else f"{show(self.each)} each"


class Tier(Value):
    up_to: int | None = None
    each: UnitPrice
    flat: UnitPrice | None = None

    def terms(self, units: Quantity) -> Iterator[Term]:
        yield Term(units, self.each)
        if self.flat:
            yield Term(None, self.flat)


class Tiered(PriceForm):
    """Graduated: each unit costs the price of its own tier. Volume: all cost that of the last unit's tier."""

    form: Literal["graduated", "volume"]
    tiers: tuple[Tier, ...]

    def _tier_of(self, unit: Quantity) -> Tier:
        return next(tier for tier in self.tiers if tier.up_to is None or unit <= tier.up_to)

    def _terms(self, units: Quantity) -> Iterator[Term]:
        if self.form == "volume":
            yield from self._tier_of(units).terms(units)
            return
        priced: Quantity = 0
        for tier in self.tiers:
            if (reached := min(units, tier.up_to or units)) > priced:
                yield from tier.terms(reached - priced)
                priced = reached

    def unit_price_at(self, quantity: Quantity) -> UnitPrice:
        return self._tier_of(quantity - self.included).each

    def times(self, factor: Fraction, limits: Limits) -> Self:
        tiers = (
            tier.but(each=_scaled(tier.each, factor, limits), flat=tier.flat and _scaled(tier.flat, factor, limits))
            for tier in self.tiers
        )
        return self.but(tiers=tuple(tiers))

    def as_listed(self) -> prices.PriceTable:
        tiers = tuple(
            prices.Tier.model_construct(
                up_to=tier.up_to, each=tier.each.amount, flat=tier.flat.amount if tier.flat else None
            )
            for tier in self.tiers
        )
        return prices.PriceTable.model_construct(included=self.included).model_copy(update={self.form: tiers})

    def _in_words(self, show: Show) -> str:
        parts, below = [], 0
        for tier in self.tiers:
            sums = f"{show(tier.each)} each" + (f" plus {show(tier.flat)}" if tier.flat else "")
            if self.form == "volume":
                parts.append(f"{sums} for " + (f"up to {tier.up_to:,}" if tier.up_to else f"{below + 1:,} or more"))
            else:
                which = f"the {'next' if below else 'first'} {tier.up_to - below:,}" if tier.up_to else "the rest"
                parts.append(f"{sums} for {which}")
            below = tier.up_to or below
        return (", or " if self.form == "volume" else ", ").join(parts)


Price = Annotated[PerUnit | Tiered, Field(discriminator="form")]


def price_of(listed: Decimal | prices.PriceTable, currency: str) -> Price:
    if isinstance(listed, Decimal):
        return PerUnit(each=unit_price(listed, currency))
    if listed.each is not None:
        return PerUnit(each=unit_price(listed.each, currency), per=listed.per, included=listed.included)
    tiers = tuple(
        Tier(
            up_to=tier.up_to,
            each=unit_price(tier.each or Decimal(0), currency),
            flat=unit_price(tier.flat, currency) if tier.flat else None,
        )
        for tier in listed.graduated or listed.volume or ()
    )
    return Tiered(form="graduated" if listed.graduated else "volume", tiers=tiers, included=listed.included)


def unit_price(amount: Decimal, currency: str) -> UnitPrice:
    try:
        return Money.parse(amount, currency)
    except ValueError:
        return SubCentPrice(amount=amount.normalize(_EXACT), currency=currency)


def rounded(cost: Fraction, currency: str, limits: Limits = NO_LIMITS) -> Money:
    """Round an exact cost to a sum that can be charged."""
    return limits.rounded(Money.parse("1", currency), cost)


def _scaled(price: UnitPrice, factor: Fraction, limits: Limits) -> UnitPrice:
    """A sum in whole cents stays so, and a finer one stays exact."""
    if isinstance(price, SubCentPrice):
        return unit_price(_decimal(Fraction(price.amount) * factor), price.currency)
    return price.times(factor) if price < limits.step(price.currency) else limits.rounded(price, factor)


def _decimal(exact: Fraction) -> Decimal:
    return _EXACT.divide(exact.numerator, exact.denominator)


def _number(quantity: Quantity) -> str:
    return f"{Decimal(quantity).normalize(_EXACT):,f}"
