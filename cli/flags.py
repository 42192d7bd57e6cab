"""A command's fields as flags, and those flags back as a command."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from inspect import Parameter
from typing import Annotated, Any

import typer
from pydantic import TypeAdapter, ValidationError

from duebook.commands import Command, parse_command
from duebook.errors import BadInput, Refused
from duebook.fields import ID_PATTERN, Instant, describe

_LAST = ("key", "by", "actor")
_METAVARS = {"email": "EMAIL", "by": "EMAIL", "expires": "YYYY-MM", "invoice": "NUMBER", "return_url": "URL"}
_METAVARS |= {"coupon": "CODE"}
_PRICE_METAVARS = {"price": "PRICE", "prices": "PRODUCT=PRICE", "percent": "N%"}


@dataclass(frozen=True)
class Flag:
    """The command-line option for one field of a command."""

    name: str
    schema: Mapping[str, Any]
    help: str = ""
    required: bool = False
    within: str | None = None
    """The method or address that it is a part of."""

    @property
    def spelled(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def parameter(self) -> Parameter:
        """Values come in as text, so that the command's own type does all the validation."""
        kind = self.schema.get("type")
        choices = self.schema.get("enum") or self.schema.get("items", {}).get("enum")
        parts = [self.help, f"Any of {', '.join(choices)}." if kind == "array" else "", "[required]" * self.required]
        names = self.spelled
        shape: Any = list[str] | None if kind in ("array", "object") else str | None
        if kind == "boolean":
            names, shape = (
                names if self.name in ("all", "primary", "take_back") else f"{names}/--no-{names[2:]}",
                bool | None,
            )
        option = typer.Option(names, metavar=self._metavar, help=" ".join(filter(None, parts)), show_default=False)
        return Parameter(self.name, Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[shape, option])

    @property
    def _metavar(self) -> str:
        if self.name in _PRICE_METAVARS:
            return _PRICE_METAVARS[self.name]
        if "enum" in self.schema:
            return "|".join(self.schema["enum"])
        if self.schema.get("format") == "date-time":
            return "INSTANT"
        if "examples" in self.schema:
            return "SUM"
        by_type = {"integer": "N", "object": "PRODUCT=N", "array": "A,B"}.get(self.schema.get("type", ""))
        return _METAVARS.get(self.name) or by_type or ("ID" if self.schema.get("pattern") == ID_PATTERN else "TEXT")

    def read(self, given: Any) -> object:
        if self.name == "price":
            return _price(given, self.spelled)
        if self.name == "prices":
            pairs = (each.partition("=") for value in given for each in ([value] if "{" in value else _items([value])))
            return {product.strip(): _price(price, self.spelled) for product, _, price in pairs}
        match self.schema.get("type"):
            case "integer":
                return _number(given)
            case "array":
                return _items(given)
            case "object":
                return _seats(given)
            case "boolean":
                return given
        if self.schema.get("format") == "date-time":
            return instant_in(given, self.spelled)
        return given


def flags_of(command: type[Command]) -> list[Flag]:
    schema = command.model_json_schema()
    flags = []
    # `expect` is for programs, which show something and send a command later.
    for name in sorted((name for name in schema["properties"] if name != "expect"), key=lambda name: name in _LAST):
        field = schema["properties"][name]
        arms = list(_alternatives(field))
        required = name in schema.get("required", ()) and name not in ("account", "subscription")
        part = next((arm["$ref"].rpartition("/")[2] for arm in arms if "$ref" in arm), None)
        if part in (None, "PriceTable"):
            flags.append(Flag(name, arms[0], field.get("description", ""), required))
            continue
        for inner, shape in schema["$defs"][part]["properties"].items():
            help_text, arm = shape.get("description", ""), next(_alternatives(shape))
            if inner == "id":
                help_text = f"{field.get('description', '')} {help_text}" if len(arms) == 1 else field["description"]
            elif not help_text:
                help_text = f"The {name}'s {inner.replace('_', ' ')}."
            needed = required and inner in schema["$defs"][part].get("required", ())
            flags.append(Flag(name if inner == "id" else inner, arm, help_text.strip(), needed, within=name))
    return flags


def command_from(command: type[Command], flags: list[Flag], given: Mapping[str, Any]) -> Command:
    fields: dict[str, Any] = {}
    for flag in flags:
        if given.get(flag.name) is not None:
            place = fields.setdefault(flag.within, {}) if flag.within else fields
            place["id" if flag.name == flag.within else flag.name] = flag.read(given[flag.name])
    if isinstance(method := fields.get("method"), dict) and method.keys() == {"id"} and _takes_stored(command):
        fields["method"] = method["id"]
    try:
        return parse_command(command.do, fields)
    except Refused as refused:
        raise BadInput(_in_flags(refused.message.removeprefix(f"{command.do}: "), flags)) from None


def instant_in(text: str, flag: str) -> datetime:
    """A date alone is its first moment, and a time without an offset is UTC, as all billing instants are."""
    try:
        instant = datetime.fromisoformat(text.strip().upper().removesuffix(" UTC"))
        instant = instant if instant.tzinfo else instant.replace(tzinfo=UTC)
        return TypeAdapter[datetime](Instant).validate_python(instant)
    except ValidationError as error:
        raise BadInput(f"{flag}: {describe(error)}.") from None
    except (ValueError, OverflowError):
        raise BadInput(f"{flag}: expected a date or an instant, such as 2027-01-10 or 2027-01-10T10:00:00Z.") from None


def _takes_stored(command: type[Command]) -> bool:
    return len(list(_alternatives(command.model_json_schema()["properties"]["method"]))) > 1


def _alternatives(schema: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    if arms := schema.get("anyOf") or schema.get("oneOf"):
        for arm in arms:
            yield from _alternatives(arm)
    elif schema.get("type") != "null":
        yield schema


def _number(text: str) -> int | str:
    return int(text) if re.fullmatch(r"\s*[-+]?[0-9]{1,30}\s*", text) else text


def _price(text: str, flag: str) -> object:
    """A sum, or a table as billing.toml writes it."""
    try:
        return tomllib.loads(f"price = {text}")["price"] if "{" in text else text.strip()
    except tomllib.TOMLDecodeError:
        raise BadInput(
            f"""{flag}: expected a sum, or a table such as '{{ included = 3, each = "10.00" }}'."""
        ) from None


def _items(given: list[str]) -> list[str]:
    return [item.strip() for value in given for item in value.split(",") if item.strip()]


def _seats(given: list[str]) -> dict[str, int | str]:
    seats: dict[str, int | str] = {}
    for product, equals, number in (item.partition("=") for item in _items(given)):
        if not equals:
            raise BadInput("--seats: expected a product and a number, such as meetings=3.")
        if product.strip() in seats:
            raise BadInput(f"--seats: {product[:64]} is given twice.")
        seats[product.strip()] = _number(number)
    return seats


def _in_flags(message: str, flags: list[Flag]) -> str:
    """Each fault begins with the place of its field, which the user knows by its flag."""
    spelled = {flag.name: flag.spelled for flag in flags}
    spelled |= {f"{flag.within}.{'id' if flag.name == flag.within else flag.name}": flag.spelled for flag in flags}
    return re.sub(r"(^|(?<=; ))[a-z_.]+", lambda found: spelled.get(found[0], found[0]), message)
