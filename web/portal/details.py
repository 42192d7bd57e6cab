"""The business contact and the buyer details, as a form."""

from dataclasses import dataclass, field
from functools import cache
from typing import Any

from pydantic import TypeAdapter, ValidationError

from activities import formats
from duebook.errors import Refused
from duebook.fields import Address, Text
from rules.tax import checked_address
from web.portal.visit import Visit

_ADDRESS = tuple(Address.model_fields)
_REQUIRED = {
    "name": "Enter the business name.",
    "street": "Enter the street address.",
    "city": "Enter the city.",
    "country": "Choose the country.",
}
_TEXT = TypeAdapter(Text)


@dataclass(frozen=True)
class Details:
    values: dict[str, str]
    """As typed, or else as stored."""
    faults: dict[str, str] = field(default_factory=dict)
    changes: dict[str, Any] = field(default_factory=dict)
    """The fields of `update_account` for the parts that are sound and differ from the books."""


def details_of(visit: Visit) -> Details:
    account = visit.account
    known = {"name": account.name, "buyer_details": account.buyer_details, **dict(account.address or Address())}
    stored = {name: value or "" for name, value in known.items()}
    sent = visit.values if visit.request.method == "POST" else {}
    values = {name: sent.get(name, value).replace("\r\n", "\n").strip() for name, value in stored.items()}
    faults = _unfit(values)
    address = None
    if not faults.keys() & _ADDRESS:
        try:
            address = checked_address(Address(**{name: values[name] for name in _ADDRESS}), visit.world.policy.tax)
        except Refused as refused:
            faults |= _STATE if refused.message.startswith("address.state") else {"country": _REQUIRED["country"]}
    changes: dict[str, Any] = {}
    if address and address != (account.address or Address()):
        changes["address"] = address.model_dump(exclude_none=True)
    for name in ("name", "buyer_details"):
        if name not in faults and values[name] != stored[name]:
            changes |= {name: values[name]} if values[name] else {"clear": [*changes.get("clear", ()), name]}
    faults |= {name: words for name, words in _REQUIRED.items() if not values[name]}
    by_state = any(rate.state and rate.country == values["country"].upper() for rate in visit.world.policy.tax.rates)
    return Details(values, faults | (_STATE if by_state and not values["state"] else {}), changes)


_STATE = {"state": "Enter the state's code, as TX is for Texas."}


def _unfit(values: dict[str, str]) -> dict[str, str]:
    faults = {}
    for name, value in values.items():
        try:
            _TEXT.validate_python(value or "-")
        except ValidationError:
            faults[name] = "Use at most 200 characters of plain text."
    return faults


@cache
def countries() -> list[tuple[str, str]]:
    import pycountry  # Slow to load.

    codes = [country.alpha_2 for country in pycountry.countries] + ["XK"]
    return sorted(((code, formats.country(code)) for code in codes), key=lambda each: each[1].replace("Å", "A"))
