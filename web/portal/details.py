"""The business contact, its tax id, the buyer details and the purchase order, as a form."""

import re
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from pydantic import TypeAdapter, ValidationError

from adapters import formats
from duebook.errors import Refused
from duebook.fields import Address, Text
from rules.tax import checked_address
from rules.tax_ids import checked_tax_id
from rules.tax_policy import TaxPolicy
from web.portal.messages import BY_FAULT, customer_message
from web.portal.request import PortalRequest

_ADDRESS = tuple(Address.model_fields)
_PLAIN = ("name", "buyer_details", "po_number", "tax_id")
_REQUIRED = {
    "name": "Enter the business name.",
    "street": "Enter the street address.",
    "city": "Enter the city.",
    "country": BY_FAULT["country"],
}
_TEXT = TypeAdapter(Text)


@dataclass(frozen=True)
class Details:
    """The details form: its values, its faults, and the changes that saving it would make."""

    values: dict[str, str]
    """As edited, or else as stored."""
    faults: dict[str, str] = field(default_factory=dict)
    changes: dict[str, Any] = field(default_factory=dict)
    """The fields of `update_account` for the parts that are valid and were edited."""
    seen: dict[str, str] = field(default_factory=dict)
    """What is stored now, which the form sends back as `expect`."""
    edited: frozenset[str] = frozenset()
    for_tax: dict[str, Any] = field(default_factory=dict)
    """The fields of `update_account` with which a preview gets the tax of the details as they are typed."""


def details_of(portal: PortalRequest) -> Details:
    """A field that was not edited follows the books, so an old page never puts an old value back."""
    account, seen, tax = portal.account, portal.seen, portal.resources.policy.tax
    known = {name: getattr(account, name) for name in _PLAIN} | dict(account.address or Address())
    stored = {name: value or "" for name, value in known.items()}
    sent = portal.values if portal.request.method == "POST" else {}
    typed = {name: _tidy(sent[name]) for name in stored if name in sent}
    shown = {name: seen.get(_expected_as(name), value) for name, value in stored.items()}
    edits = {name: value for name, value in typed.items() if not _is_as_shown(name, value, shown[name])}
    values = stored | edits
    faults = _invalid_text(values)
    address = None
    if not faults.keys() & _ADDRESS:
        try:
            address = checked_address(Address(**{name: values[name] for name in _ADDRESS}), tax)
        except Refused as refused:
            faults[refused.about or "country"] = customer_message(refused)
    saved = dict(values)
    if values["tax_id"] and "tax_id" not in faults:
        try:
            saved["tax_id"] = checked_tax_id(values["tax_id"], values["country"].upper() or None)
        except Refused as refused:
            faults["tax_id"] = customer_message(refused)
    changes: dict[str, Any] = {}
    if address and address != (account.address or Address()):
        changes["address"] = address.model_dump(exclude_none=True)
    for name in _PLAIN:
        if name not in faults and saved[name] != stored[name]:
            changes |= {name: saved[name]} if saved[name] else {"clear": [*changes.get("clear", ()), name]}
    if changes:
        edited = {*changes, *changes.get("clear", ()), *(_ADDRESS if "address" in changes else ())}
        changes["expect"] = {_expected_as(name): value for name, value in shown.items() if name in edited}
    faults |= {name: words for name, words in _required(values["country"], tax).items() if not values[name]}
    for_tax: dict[str, Any] = {}
    if address and ("address" in changes or "tax_id" in edits):
        valid = "tax_id" not in faults and saved["tax_id"]
        for_tax = {"address": changes.get("address")} | ({"tax_id": valid} if valid else {"clear": ["tax_id"]})
    expect = {_expected_as(name): value for name, value in stored.items()}
    return Details(values, faults, changes, expect, frozenset(edits), for_tax)


def _required(country: str, tax: TaxPolicy) -> dict[str, str]:
    rates = [rate for rate in tax.rates if rate.country == country.upper()]
    decides = {"state": any(rate.state for rate in rates), "postal_code": any(rate.postal_codes for rate in rates)}
    return _REQUIRED | {name: BY_FAULT[name] for name, needed in decides.items() if needed}


def _expected_as(name: str) -> str:
    return f"address.{name}" if name in _ADDRESS else name


def _tidy(text: str) -> str:
    return text.replace("\r\n", "\n").strip()


def _is_as_shown(name: str, typed: str, shown: str) -> bool:
    """A browser drops the line breaks from a field of one line."""
    return typed == _tidy(shown) or (name != "buyer_details" and typed == re.sub("[\r\n]", "", shown))


def _invalid_text(values: dict[str, str]) -> dict[str, str]:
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


async def save_changes(portal: PortalRequest, details: Details, key: str) -> str | None:
    """Returns the message for the customer if they were refused."""
    try:
        await portal.send(portal.command("update_account", {"account": portal.account.id, **details.changes}, key))
    except Refused as refused:
        return customer_message(refused)
    return None
