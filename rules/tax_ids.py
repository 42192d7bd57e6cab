"""Buyers' tax ids. Only their form and check digits are tested: no registry is asked."""

import re

from duebook.errors import Code, Refused

_EU = "AT BE BG CY CZ DE DK EE ES FI FR GR HR HU IE IT LT LU LV MT NL PL PT RO SE SI SK"
VAT_PREFIXES = {country: (country,) for country in _EU.split()} | {"GR": ("EL",), "GB": ("GB", "XI")}
"""For each country of the EU, and the UK, how its VAT ids begin."""
_EVERY_PREFIX = tuple(each for prefixes in VAT_PREFIXES.values() for each in prefixes)


def compact_tax_id(typed: str) -> str:
    """Without separators, in capitals, and if it is a VAT id, with the leading zeros that some countries leave out."""
    from stdnum import vatin  # Slow to load, and many sellers have no use for it.

    tax_id = re.sub(r"[\s./-]", "", typed).upper()
    if tax_id.startswith(_EVERY_PREFIX) and vatin.is_valid(tax_id):
        return tax_id[:2] + vatin.compact(tax_id).removeprefix("GR").removeprefix(tax_id[:2])
    return tax_id


def checked_tax_id(typed: str, country: str | None) -> str:
    """Its compact form. With no country yet, one that looks European is checked as such."""
    from stdnum import vatin

    tax_id = compact_tax_id(typed)
    if not any(map(str.isalnum, tax_id)):
        raise Refused(Code.INVALID, "tax_id: expected letters or digits.", about="tax_id")
    if country not in VAT_PREFIXES and (country or not tax_id.startswith(_EVERY_PREFIX)):
        return tax_id
    if country and not tax_id.startswith(VAT_PREFIXES[country]):
        expected = f"the address is in {country}, so expected an id that begins with {VAT_PREFIXES[country][0]}"
        raise Refused(Code.INVALID, f"tax_id: {expected}.", about="tax_id")
    if not vatin.is_valid(tax_id):
        raise Refused(Code.INVALID, "tax_id: its length or its check digits are wrong.", about="tax_id")
    return tax_id
