"""The Jinja environment of our templates: sandboxed, strict, and with users' text kept as text."""

import re
import unicodedata
from collections.abc import Mapping

from jinja2 import DictLoader, Environment, StrictUndefined
from jinja2.sandbox import SandboxedEnvironment
from markupsafe import Markup

from adapters import formats
from adapters.postal_addresses import address
from rules.documents import UnitPrice

_BREAKS = re.compile("[\t-\r\x1c-\x1f\x85\u2028\u2029]+")
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_FILTERS = ("money", "number", "percent", "day", "moment", "month", "period", "country", "tax_label")


class Prose(str):
    """Text that a template wrote, in which users' text is already isolated. HTML still escapes it."""


def one_line(text: str) -> str:
    """The text with no line break, control character or change of direction."""
    return _CONTROLS.sub("", _BREAKS.sub(" ", text))


def environment(sources: Mapping[str, str]) -> Environment:
    # Layouts come back from the database, so they get no way to run code.
    jinja = SandboxedEnvironment(
        loader=_NamedLoader(sources),
        autoescape=lambda name: name is not None and name.endswith(".html"),
        undefined=StrictUndefined,
        finalize=_printable,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
        extensions=["jinja2.ext.do"],
    )
    jinja.filters.update({name: getattr(formats, name) for name in _FILTERS}, address=address)
    return jinja


class _NamedLoader(DictLoader):
    """Puts a template's name in tracebacks, where the line of a mistake is found."""

    def get_source(self, environment: Environment, template: str) -> tuple[str, str, None]:  # type: ignore[override]
        return super().get_source(environment, template)[0], template, None


def _printable(value: object) -> object:
    if value is None:
        return ""
    if isinstance(value, UnitPrice):
        return formats.money(value)
    if not isinstance(value, str) or isinstance(value, Markup | Prose):
        return value
    text = one_line(value)
    if text.isascii() or not any(unicodedata.bidirectional(letter) in ("R", "AL") for letter in text):
        return text
    # Otherwise a Hebrew or Arabic name pulls the sums and dates beside it out of order.
    return f"\N{FIRST STRONG ISOLATE}{text}\N{POP DIRECTIONAL ISOLATE}"
