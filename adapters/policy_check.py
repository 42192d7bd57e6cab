"""Finding every fault of a billing.toml. Starting with the file names only the first few."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from adapters.files.toml import read_toml
from adapters.policy_file import PolicyFile, load_policy, over_defaults
from duebook.errors import BadInput, Refused
from duebook.fields import faults_of
from duebook.money import Money
from rules.catalog import CyclePrices, name_faults
from rules.cycles import CYCLES
from rules.policy import Policy
from rules.pricing import chargeable, listed_prices
from rules.setting_types import Prices


def faults_in(path: Path) -> list[str]:
    """Each begins with its key. A file that is not TOML raises `BadInput`, which names the line."""
    tables = over_defaults(read_toml(path))
    return sorted({*_value_faults(path, tables), *name_faults(tables), *_price_faults(tables), *_unpriced(tables)})


def _value_faults(path: Path, tables: dict[str, Any]) -> list[str]:
    try:
        Policy.model_validate(tables)
        PolicyFile(path).for_the_record()
    except ValidationError as error:
        return faults_of(error)
    except BadInput as error:
        return [f"seller.logo: {str(error).removesuffix('.')}"]
    return []


def _price_faults(tables: dict[str, Any]) -> Iterator[str]:
    """Prices under the minimum charge. Duebook starts with them, but refuses every purchase at one."""
    try:
        policy = load_policy(changes={name: tables[name] for name in ("payments", "pricing")})
    except BadInput:
        return  # The minimum or the annual discount is itself at fault.
    checks: list[Callable[[], object]] = [
        partial(listed_prices, listed, code, policy, key=key)
        for key, listed in _listed(tables)
        for code in listed.currencies
    ]
    checks += [partial(chargeable, price, policy, what=key) for key, price in _other_prices(tables)]
    for check in checks:
        try:
            check()
        except Refused as refused:
            yield refused.message.removeprefix("The price ").removesuffix(".")


def _unpriced(tables: dict[str, Any]) -> Iterator[str]:
    """Duebook starts with such a plan, but refuses to sell it in that currency."""
    listed = dict(_listed(tables))
    for key, plan in _entries(tables, "", "plans"):
        for meter, prices in _entries(plan, f"{key}.", "usage") if key in listed else ():
            for code in set(listed[key].currencies) - {code.upper() for code in prices}:
                yield f"{meter}: expected a price in {code} too, or the plan cannot be bought in {code}"


def _other_prices(tables: dict[str, Any]) -> Iterator[tuple[str, Money]]:
    """Those of services and of SMS credits that can be read, by key."""
    services = [(f"{key}.price", table.get("price")) for key, table in _entries(tables, "", "services")]
    credits = tables["credits"] if isinstance(tables.get("credits"), dict) else {}
    for key, table in (*services, *_entries(credits, "credits.", "packages")):
        with suppress(ValidationError):
            yield from (
                (key, Money.parse(sum_, code)) for code, sum_ in TypeAdapter(Prices).validate_python(table).items()
            )


def _listed(tables: dict[str, Any]) -> Iterator[tuple[str, CyclePrices]]:
    """The prices that can be read, by key."""
    plans = _entries(tables, "", "plans")
    seats = [entry for key, plan in plans for entry in _entries(plan, f"{key}.", "seats")]
    for key, table in (*_entries(tables, "", "products"), *plans, *seats):
        with suppress(ValidationError):
            yield key, CyclePrices.model_validate({cycle: table.get(cycle) for cycle in CYCLES})


def _entries(parent: dict[str, Any], prefix: str, key: str) -> list[tuple[str, dict[str, Any]]]:
    found = parent[key].items() if isinstance(parent.get(key), dict) else ()
    return [(f"{prefix}{key}.{name}", table) for name, table in found if isinstance(table, dict)]
