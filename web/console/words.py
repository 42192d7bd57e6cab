"""The filters that put the books' names into words on the console's pages."""

import re
from collections.abc import Callable
from typing import Any

from markupsafe import Markup, escape

from adapters import formats
from backoffice.explain.words import COMMAND_PHRASES, DROPS, NOTICE_TITLES, spelled
from duebook.commands import COMMANDS


def _sentence_case(text: str) -> str:
    return text[:1].upper() + text[1:]


def _with_code(text: str) -> Markup:
    """Our sentences put a command or a field between backticks."""
    return Markup(re.sub(r"`([^`“”]{1,200})`", r"<code>\1</code>", escape(text)))


FILTERS: dict[str, Callable[..., Any]] = {
    "action_title": lambda do: _sentence_case(spelled(do, COMMAND_PHRASES)),
    "action_help": lambda do: _with_code(COMMANDS[do].__doc__ or ""),
    "notice_title": lambda name: _sentence_case(spelled(name, NOTICE_TITLES)),
    "why_dropped": lambda reason: _sentence_case(spelled(reason, DROPS)),
    "spelled": lambda code: _sentence_case(spelled(code)),
    "with_code": _with_code,
    "country": formats.country,
}
