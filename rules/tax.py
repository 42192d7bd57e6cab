"""Which tax an account pays, and how much of it a refund gives back."""

from datetime import datetime
from decimal import Decimal
from fnmatch import fnmatchcase
from fractions import Fraction
from typing import NamedTuple

from duebook.errors import Code, Refused
from duebook.fields import Address
from duebook.money import Money
from rules.documents import Tax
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
    places = [*regions, country]

    def closeness(rate: TaxRate) -> tuple[int, int, datetime] | None:
        matched = [len(each.rstrip("*")) + (each == code) for each in rate.postal_codes if fnmatchcase(code, each)]
        if rate.postal_codes and not (matched and (rate.place in places or not regions)):
            return None
        if not (matched or rate.place in places):
            return None
        return max(matched, default=0), -places.index(rate.place) if rate.place in places else 0, rate.starts_at

    fitting = [(found, rate) for rate in rates if (found := closeness(rate))]
    return max(fitting, key=lambda each: each[0])[1] if fitting else None


def tax_refunded(refunded: Money, *, total: Money, tax: Money, limits: Limits = NO_LIMITS) -> Money:
    """The tax in all that is refunded so far. Rounding each refund apart could give back more than was paid."""
    # Tax that was charged with a fraction goes back with it, so that the shares add up to the whole.
    return (limits if limits.fits(tax) else NO_LIMITS).rounded(tax, Fraction(refunded.minor, total.minor))
