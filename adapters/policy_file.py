"""Reading a seller's billing.toml, or the copy of it that the books keep."""

import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from hashlib import sha256
from importlib.resources import files
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from adapters.files.toml import read_toml
from adapters.templates.brand import LogoFile, read_logo
from duebook.errors import BadInput, Unavailable
from duebook.fields import describe
from rules.policy import Policy, overlay


def load_policy(path: Path | None = None, changes: dict[str, Any] | None = None) -> Policy:
    """The defaults, overridden by the file and then by `changes`."""
    return _checked(read_toml(path) if path else {}, path, changes or {})


@dataclass(frozen=True)
class PolicyText:
    """A policy in the form that the books record."""

    id: str
    toml: str
    logo: bytes | None


class PolicyFile:
    """A billing.toml as it was when the process started. Without a path, the defaults."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._tables = read_toml(path) if path else {}
        self.policy = _checked(self._tables, path, {})

    @property
    def toml(self) -> str:
        return tomli_w.dumps(over_defaults(self._tables))

    def for_the_record(self) -> PolicyText:
        """The id leaves the defaults out, so that an upgrade does not make a replaced file look new."""
        logo = LogoFile.read(Path(self.policy.seller.logo)) if self.policy.seller.logo else None
        if logo:
            read_logo(logo)  # Every process will use it, so a broken picture must not be recorded.
        digest = sha256(tomli_w.dumps(self._tables).encode() + (logo.data if logo else b""))
        return PolicyText(digest.hexdigest()[:12], self.toml, logo.data if logo else None)


def recorded_policy(toml: str) -> Policy:
    try:
        return _checked(tomllib.loads(toml), None, {})
    except (tomllib.TOMLDecodeError, BadInput):
        raise Unavailable(
            "The policy that the books have recorded cannot be read; record it again with `duebook policy use FILE`."
        ) from None


def changed_settings(before: str | None, after: str) -> list[str]:
    """The dotted names of the settings that differ. With nothing readable `before`, those that are not defaults."""
    try:
        old = dict(_settings(over_defaults(tomllib.loads(before or ""))))
    except tomllib.TOMLDecodeError:
        old = dict(_settings(over_defaults({})))
    new = dict(_settings(over_defaults(tomllib.loads(after))))
    return sorted(name for name in old.keys() | new.keys() if old.get(name) != new.get(name))


def _settings(tables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tables.items():
        if isinstance(value, dict):
            yield from _settings(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def over_defaults(own: dict[str, Any]) -> dict[str, Any]:
    defaults = tomllib.loads(files("rules").joinpath("defaults.toml").read_text(encoding="utf-8"))
    if own.get("examples") is False:
        dropped = {"products", "services"} | ({"credits"} - own.keys())
        defaults = {name: table for name, table in defaults.items() if name not in dropped}
    return overlay(defaults, own)


def _checked(own: dict[str, Any], path: Path | None, changes: dict[str, Any]) -> Policy:
    if path and isinstance(own.get("seller"), dict) and isinstance(logo := own["seller"].get("logo"), str):
        own = overlay(own, {"seller": {"logo": str(path.parent / logo)}})
    try:
        return Policy.model_validate(over_defaults(overlay(own, changes)))
    except ValidationError as error:
        raise BadInput(f"{path or 'config'}: {describe(error)}.") from None
