"""Which tax an account pays, and how much of it a refund gives back."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from duebook.errors import Code, Refused
from duebook.fields import Address
from duebook.money import Money
from rules.documents import ChargedTax, PricedLines, Tax
from rules.limits import NO_LIMITS, Limits
from rules.places import country_code, regions_around, state_code
from rules.policy import Policy
from rules.tax_ids import VAT_PREFIXES
from rules.tax_policy import TaxPolicy, TaxRate, compact_postal_code


def checked_address(address: Address, policy: TaxPolicy) -> Address:
    """The address with its codes in their usual form. A state is free text unless a rate could depend on it."""
    country, state = address.country, address.state
    try:
        country = country and country_code(country)
    except ValueError as error:
        raise Refused(Code.INVALID, f"address.country: {error}.", about="country") from None
    if country and state and any(rate.state and rate.country == country for rate in policy.rates):
        try:
            state = state_code(country, state)
        except ValueError as error:
            raise Refused(Code.INVALID, f"address.state: {error}.", about="state") from None
    return address.model_copy(update={"country": country, "state": state})


class Taxpayer(NamedTuple):
    """What decides an account's tax."""

    address: Address | None
    tax_id: str | None = None
    certificate: str | None = None


TaxTimeline = tuple[tuple[datetime, tuple[Tax, ...]], ...]
"""Taxes with the instant from which they apply, in order."""


def taxes_for(buyer: Taxpayer, policy: Policy, at: datetime) -> tuple[Tax, ...]:
    """On an invoice of that date. Where none applies, there is one with a rate of zero."""
    if buyer.certificate:
        return (Tax(exemption=buyer.certificate),)
    if not buyer.address or not (country := buyer.address.country):
        return (Tax(),)
    if buyer.tax_id and reverse_charge_reaches(country, policy):
        return (Tax(place=country, reverse_charge=True),)
    rates = [rate for rate in policy.tax.rates if rate.country == country and rate.starts_at <= at]
    if (rate := _closest(rates, buyer.address)) is None:
        return (Tax(),)
    if rate.taxes:
        return tuple(Tax(name=each.name, rate=each.rate, place=rate.place) for each in rate.taxes)
    return (Tax(name=rate.name, rate=rate.rate or Decimal(0), place=rate.place),)


def later_taxes(buyer: Taxpayer, policy: Policy, after: datetime) -> TaxTimeline:
    country = buyer.address and buyer.address.country
    changes = {rate.starts_at for rate in policy.tax.rates if rate.country == country and rate.starts_at > after}
    return tuple((at, taxes_for(buyer, policy, at)) for at in sorted(changes))


def untaxed_for_want_of_country(buyer: Taxpayer, policy: Policy) -> bool:
    """The seller has rates, and nothing says which of them is this buyer's."""
    return bool(policy.tax.rates) and not (buyer.certificate or (buyer.address and buyer.address.country))


def reverse_charge_reaches(country: str | None, policy: Policy) -> bool:
    """Whether a buyer there pays no tax once it has a tax id."""
    return policy.tax.reverse_charge and country in VAT_PREFIXES and country != policy.seller.country


def _closest(rates: list[TaxRate], address: Address) -> TaxRate | None:
    """By postal code, else by the smallest place that has one; and of those, the latest."""
    country, code = str(address.country), compact_postal_code(address.postal_code or "")
    regions = regions_around(country, address.state) if any(rate.state for rate in rates) else []
    smallness = {place: rank for rank, place in enumerate([country, *reversed(regions)])}

    def applies(rate: TaxRate) -> bool:
        if not rate.postal_codes:
            return rate.place in smallness
        # A postal code is enough by itself, unless the address names another state than the rate.
        return bool(rate.postal_match(code)) and (rate.place in smallness or not regions)

    def closeness(rate: TaxRate) -> tuple[int, int, datetime]:
        return rate.postal_match(code), smallness.get(rate.place, 0), rate.starts_at

    return max(filter(applies, rates), key=closeness, default=None)


def taxes_credited(
    invoice: PricedLines, earlier: Sequence[PricedLines], amount: Money, limits: Limits = NO_LIMITS
) -> Iterator[ChargedTax]:
    """The taxes in a credit note of that amount, after the earlier notes.

    Their sum is rounded once. Each then gets as near to its own share as that sum allows.
    """
    so_far, nothing = Money.total((note.total for note in earlier), amount.currency) + amount, Money(0, amount.currency)

    def behind(charged: Money, kept: Money) -> Money:
        # Earlier notes may have been rounded to another step, and so have given more than the share.
        return max(tax_refunded(so_far, total=invoice.total, tax=charged, limits=limits) - (charged - kept), nothing)

    uncredited = taxes_left(invoice, earlier)
    later = Money.total((tax.amount for tax in uncredited), amount.currency)
    to_give = min(behind(invoice.tax_amount, later), amount)
    for tax, kept in zip(invoice.taxes, uncredited, strict=True):
        later -= kept.amount
        given = min(max(behind(tax.amount, kept.amount), to_give - later), to_give)
        to_give -= given
        yield tax.charged(given)


def taxes_left(invoice: PricedLines, notes: Sequence[PricedLines]) -> list[ChargedTax]:
    """What its credit notes have not given back of each. They list the taxes in the invoice's order."""
    return [
        tax.charged(tax.amount - Money.total((note.taxes[position].amount for note in notes), invoice.currency))
        for position, tax in enumerate(invoice.taxes)
    ]


def tax_refunded(refunded: Money, *, total: Money, tax: Money, limits: Limits = NO_LIMITS) -> Money:
    """The tax in all that is refunded so far. Rounding each refund apart could give back more than was paid."""
    # Tax that was charged with a fraction goes back with it, so that the shares add up to the whole.
    return (limits if limits.fits(tax) else NO_LIMITS).rounded(tax, Fraction(refunded.minor, total.minor))
