"""The filters that put the books' names into words on the console's pages."""

import re
from collections.abc import Callable
from typing import Any

from markupsafe import Markup, escape

from adapters.postal_addresses import address
from backoffice.explain.words import COMMAND_PHRASES, DROPS, NOTICE_TITLES, spelled
from duebook.commands import COMMANDS
from rules.documents import Buyer

_TITLES = COMMAND_PHRASES | {"cancel": "cancel the subscription"}
_FOR_PROGRAMS = " Omitted fields do not change."
"""A form shows what is stored, so there an emptied field does change."""


def _sentence_case(text: str) -> str:
    return text[:1].upper() + text[1:]


def _with_code(text: str) -> Markup:
    """Our sentences put a command or a field between backticks. What they quote is a person's, and stays as it is."""
    ours = re.compile("“.*”|`([^`]+)`", re.DOTALL)
    return Markup(ours.sub(lambda found: f"<code>{found[1]}</code>" if found[1] else found[0], str(escape(text))))


FILTERS: dict[str, Callable[..., Any]] = {
    "action_title": lambda do: _sentence_case(spelled(do, _TITLES)),
    "action_help": lambda do: _with_code((COMMANDS[do].__doc__ or "").removesuffix(_FOR_PROGRAMS)),
    "notice_title": lambda name: _sentence_case(spelled(name, NOTICE_TITLES)),
    "why_dropped": lambda reason: _sentence_case(spelled(reason, DROPS)),
    "spelled": lambda code: _sentence_case(spelled(code)),
    "with_code": _with_code,
    "postal_address": lambda account: "\n".join(address(Buyer(account=account.id, **dict(account.address)))),
}
