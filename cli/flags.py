"""A command's fields as flags."""

from inspect import Parameter
from typing import Annotated, Any

import typer

from adapters.command_inputs import Input, inputs_of
from duebook.commands import Command
from duebook.fields import ID_PATTERN

_METAVARS = {"email": "EMAIL", "by": "EMAIL", "expires": "YYYY-MM", "invoice": "NUMBER", "return_url": "URL"}
_METAVARS |= {"coupon": "CODE", "metadata": "NAME=VALUE"}
_PRICE_METAVARS = {"price": "PRICE", "prices": "PRODUCT=PRICE", "percent": "N%"}


class Flag(Input):
    """The command-line option for one field of a command."""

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


def flags_of(command: type[Command]) -> list[Flag]:
    return inputs_of(command, Flag)
