"""A command's fields as flat inputs of text, and those back as a command. Flags and the console's forms are made so."""

import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from duebook.commands import Command, parse_command
from duebook.errors import BadInput, Refused
from duebook.fields import Instant, Metadata, describe

_LAST = ("reason", "key", "by", "actor")
_METADATA = TypeAdapter[dict[str, str]](Metadata)
In = TypeVar("In", bound="Input")


@dataclass(frozen=True)
class Input:
    """One field of a command, as a person gives it."""

    name: str
    schema: Mapping[str, Any]
    help: str = ""
    required: bool = False
    within: str | None = None
    """The method or address that it is a part of."""

    @property
    def spelled(self) -> str:
        """What an error calls it."""
        return self.name

    def read(self, given: Any) -> object:
        if self.name == "price":
            return _price(given, self.spelled)
        if self.name == "metadata":
            return metadata_in(given, self.spelled)
        if self.name == "prices":
            pairs = (each.partition("=") for value in given for each in ([value] if "{" in value else _items([value])))
            return {product.strip(): _price(price, self.spelled) for product, _, price in pairs}
        match self.schema.get("type"):
            case "integer":
                return _number(given)
            case "array":
                return _items(given)
            case "object":
                return _seats(given, self.spelled)
            case "boolean":
                return given
        if self.schema.get("format") == "date-time":
            return instant_in(given, self.spelled)
        return given


def inputs_of(command: type[Command], kind: type[In]) -> list[In]:
    schema = command.model_json_schema()
    inputs = []
    # `expect` is for programs, which show something and send a command later.
    for name in sorted((name for name in schema["properties"] if name != "expect"), key=lambda name: name in _LAST):
        field = schema["properties"][name]
        arms = list(_alternatives(field))
        required = name in schema.get("required", ()) and name not in ("account", "subscription")
        part = next((arm["$ref"].rpartition("/")[2] for arm in arms if "$ref" in arm), None)
        if part in (None, "PriceTable"):
            inputs.append(kind(name, arms[0], field.get("description", ""), required))
            continue
        for inner, shape in schema["$defs"][part]["properties"].items():
            help_text, arm = shape.get("description", ""), next(_alternatives(shape))
            if inner == "id":
                help_text = f"{field.get('description', '')} {help_text}" if len(arms) == 1 else field["description"]
            elif not help_text:
                help_text = f"The {name}'s {inner.replace('_', ' ')}."
            needed = required and inner in schema["$defs"][part].get("required", ())
            inputs.append(kind(name if inner == "id" else inner, arm, help_text.strip(), needed, within=name))
    return inputs


def command_from(command: type[Command], inputs: Sequence[Input], given: Mapping[str, Any]) -> Command:
    fields: dict[str, Any] = {}
    for field in inputs:
        if given.get(field.name) is not None:
            place = fields.setdefault(field.within, {}) if field.within else fields
            place["id" if field.name == field.within else field.name] = field.read(given[field.name])
    if isinstance(method := fields.get("method"), dict) and method.keys() == {"id"} and takes_stored_method(command):
        fields["method"] = method["id"]
    try:
        return parse_command(command.do, fields)
    except Refused as refused:
        raise BadInput(_as_spelled(refused.message.removeprefix(f"{command.do}: "), inputs)) from None


def instant_in(text: str, name: str) -> datetime:
    """A date alone is its first moment, and a time without an offset is UTC, as all billing instants are."""
    try:
        instant = datetime.fromisoformat(text.strip().upper().removesuffix(" UTC"))
        instant = instant if instant.tzinfo else instant.replace(tzinfo=UTC)
        return TypeAdapter[datetime](Instant).validate_python(instant)
    except ValidationError as error:
        raise BadInput(f"{name}: {describe(error)}.") from None
    except (ValueError, OverflowError):
        raise BadInput(f"{name}: expected a date or an instant, such as 2027-01-10 or 2027-01-10T10:00:00Z.") from None


def metadata_in(given: list[str], name: str) -> dict[str, str]:
    """Each is one NAME=VALUE, since a value may hold a comma."""
    pairs = {key: value for key, equals, value in (each.partition("=") for each in given) if equals}
    if len(pairs) < len(given):
        raise BadInput(f"{name}: expected NAME=VALUE, such as crm=8841, with each name once.")
    try:
        return _METADATA.validate_python(pairs)
    except ValidationError as error:
        raise BadInput(f"{name}: {describe(error)}.") from None


def takes_stored_method(command: type[Command]) -> bool:
    return len(list(_alternatives(command.model_json_schema()["properties"]["method"]))) > 1


def _alternatives(schema: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    if arms := schema.get("anyOf") or schema.get("oneOf"):
        for arm in arms:
            yield from _alternatives(arm)
    elif schema.get("type") != "null":
        yield schema


def _number(text: str) -> int | str:
    return int(text) if re.fullmatch(r"\s*[-+]?[0-9]{1,30}\s*", text) else text


def _price(text: str, name: str) -> object:
    """A sum, or a table as billing.toml writes it."""
    try:
        return tomllib.loads(f"price = {text}")["price"] if "{" in text else text.strip()
    except tomllib.TOMLDecodeError:
        raise BadInput(
            f"""{name}: expected a sum, or a table such as '{{ included = 3, each = "10.00" }}'."""
        ) from None


def _items(given: list[str]) -> list[str]:
    return [item.strip() for value in given for item in value.split(",") if item.strip()]


def _seats(given: list[str], name: str) -> dict[str, int | str]:
    seats: dict[str, int | str] = {}
    for product, equals, number in (item.partition("=") for item in _items(given)):
        if not equals:
            raise BadInput(f"{name}: expected a product and a number, such as meetings=3.")
        if product.strip() in seats:
            raise BadInput(f"{name}: {product[:64]} is given twice.")
        seats[product.strip()] = _number(number)
    return seats


def _as_spelled(message: str, inputs: Sequence[Input]) -> str:
    """Each fault begins with the place of its field, which the user knows by another name."""
    spelled = {field.name: field.spelled for field in inputs}
    spelled |= {
        f"{field.within}.{'id' if field.name == field.within else field.name}": field.spelled for field in inputs
    }
    return re.sub(r"(^|(?<=; ))[a-z_.]+", lambda found: spelled.get(found[0], found[0]), message)
