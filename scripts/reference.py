"""Writes docs/reference.md from the code. Run it as `.venv/bin/python -m scripts.reference`."""

import json
import tomllib
from collections.abc import Iterable, Iterator, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_settings import BaseSettings

from adapters.gateways.sandbox import SandboxSettings
from adapters.gateways.settings import PayPalSettings, StripeSettings
from adapters.settings import Settings
from duebook.commands import COMMANDS, Command
from duebook.errors import Code
from duebook.events import Event, EventType
from duebook.fields import Address, Method
from duebook.prices import PriceTable, Tier
from rules.dunning_policy import DunningPolicy
from rules.policy import Policy

PAGE = Path(__file__).parent.parent / "docs" / "reference.md"
HOW = ".venv/bin/python -m scripts.reference"
INTRODUCTION = f"""# Reference

Every [command](#commands), [event](#events), [refusal](#refusals), [billing.toml key](#billingtoml) and
[environment setting](#environment). [The rules](rules.md) explain them. This page is made from the code by
`{HOW}`.

In JSON a sum is a string in major units, such as `"36.00"`, and an instant is RFC 3339. Null counts as left out."""


def table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(' '.join(cell.split()).replace('|', '&#124;') for cell in row)} |" for row in rows]
    return "\n".join([f"| {' | '.join(heads)} |", "|---" * len(heads) + "|", *lines])


def shown(value: object) -> str:
    match value:
        case None | ():
            return ""
        case dict():
            return "`{ " + ", ".join(f"{name} = {json.dumps(item)}" for name, item in value.items()) + " }`"
    return f"`{json.dumps(value, default=str)}`"


def kind(schema: dict[str, Any]) -> str:
    """A JSON Schema in a few words."""
    if arms := schema.get("anyOf") or schema.get("oneOf"):
        return " or ".join(kind(arm) for arm in arms if arm.get("type") != "null")
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2].lower()
        return f"[{name}](#{name})"
    if "enum" in schema:
        return ", ".join(f"`{value}`" for value in schema["enum"])
    match schema["type"]:
        case "array":
            return f"list of {kind(schema['items'])}"
        case "object" if "patternProperties" not in schema:
            return f"{kind(schema['additionalProperties'])} for each name"
        case "object":
            (values,) = schema["patternProperties"].values()
            return f"{kind(values)} for each id"
        case "integer" if "maximum" in schema:
            return f"{schema['minimum']:,} to {schema['maximum']:,}"
        case "string" if "maxLength" in schema:
            return f"text up to {schema['maxLength']:,}"
        case "string" if "pattern" in schema:
            return "sum" if "examples" in schema else "id"
        case "string":
            return "instant" if schema.get("format") == "date-time" else "text"
    return str(schema["type"])


def default(field: FieldInfo) -> str:
    return "required" if field.is_required() else "" if field.default_factory else shown(field.default)


def fields(model: type[BaseModel], names: Iterable[str], seller_only: Sequence[str] = ()) -> str:
    schemas, known = model.model_json_schema()["properties"], model.model_fields
    rows = (
        (
            f"`{name}`",
            kind(schemas[name]),
            default(known[name]),
            f"{known[name].description or ''} {'Seller only.' if name in seller_only else ''}",
        )
        for name in names
    )
    return table(("Field", "Value", "Default", "Meaning"), rows)


def commands() -> Iterator[str]:
    yield "## Commands"
    yield "An id has 1 to 128 letters, digits, `_`, `.` or `-`. Any command may carry these fields:"
    yield fields(Command, Command.model_fields)
    for name, command in COMMANDS.items():
        yield f"### `{name}`"
        yield f"{command.__doc__}{' Seller only.' if command.seller_only else ''}"
        own = [
            name for name, it in command.model_fields.items() if name not in Command.model_fields or it.is_required()
        ]
        own.sort(key=lambda field: (field not in command.targets, not command.model_fields[field].is_required()))
        yield fields(command, own, command.seller_only_fields)
    for value in (Method, Address, PriceTable, Tier):
        yield from (f"### {value.__name__}", str(value.__doc__), fields(value, value.model_fields))


def events() -> Iterator[str]:
    yield "## Events"
    yield "Each has these fields, where it has a value for them:"
    yield fields(Event, Event.model_fields)
    rows = ((f"`{each}`", each.meaning, ", ".join(f"`{name}`" for name in each.fields)) for each in EventType)
    yield table(("Type", "Meaning", "Further fields"), rows)


def keys(model: type[BaseModel], defaults: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str, str]]:
    for name, field in model.model_fields.items():
        inner, value = field.annotation, defaults.get(name)
        entry = get_args(inner)[-1] if get_origin(inner) is dict else None
        if isinstance(inner, type) and issubclass(inner, BaseModel):
            yield from keys(inner, value or {}, f"{prefix}{name}.")
        elif isinstance(entry, type) and issubclass(entry, BaseModel):
            for each, listed in (value or {"ID": {}}).items():
                yield from keys(entry, listed, f"{prefix}{name}.{each}.")
        elif isinstance(value, dict) and all(isinstance(item, dict) for item in value.values()):
            yield from (
                (f"`{prefix}{name}.{key}`", shown(item), field.description or "") for key, item in value.items()
            )
        else:
            stated = shown(value) if name in defaults else default(field)
            stated = f"that of `dunning.{name}`" if model is DunningPolicy else stated
            yield f"`{prefix}{name}`", stated, field.description or ""


def policy() -> Iterator[str]:
    yield "## billing.toml"
    yield (
        "The file that `DUEBOOK_CONFIG` names holds only what differs from these defaults: tables merge, and other\n"
        "values replace. Add your own products, services and packages. A duration takes `s`, `m`, `h` or `d`."
    )
    defaults = tomllib.loads(files("rules").joinpath("defaults.toml").read_text(encoding="utf-8"))
    yield table(("Key", "Default", "Meaning"), keys(Policy, defaults))


def environment() -> Iterator[str]:
    yield "## Environment"
    yield (
        "Temporal is found by its own standard variables, such as `TEMPORAL_ADDRESS` and `TEMPORAL_NAMESPACE`.\n"
        "A gateway's required settings are needed only if you use that gateway.\n"
        "A secret can also be [read from the file](security.md#secrets) that its variable with `_FILE` names."
    )
    groups: tuple[type[BaseSettings], ...] = (Settings, SandboxSettings, StripeSettings, PayPalSettings)
    rows = (
        (f"`{group.model_config['env_prefix']}{name.upper()}`", default(field), field.description or "")
        for group in groups
        for name, field in group.model_fields.items()
    )
    yield table(("Variable", "Default", "Meaning"), rows)


def reference() -> str:
    refusals = ("## Refusals", table(("Code", "Meaning"), ((f"`{code}`", code.meaning) for code in Code)))
    return "\n\n".join([INTRODUCTION, *commands(), *events(), *refusals, *policy(), *environment()]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
