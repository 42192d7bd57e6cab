"""Duebook's public API: commands, events, money and the client.

Each name is loaded when it is first used, so that `duebook.money` does not bring in Temporal's SDK.
"""

# ruff: noqa: F403 (the star imports are only for type checkers)
from importlib import import_module
from typing import TYPE_CHECKING

_NAMES_IN = {
    "client": ("Client",),
    "errors": ("BadInput", "Code", "DuebookError", "Refused", "Unavailable"),
    "events": ("Event", "EventType"),
    "fields": ("Address", "Method"),
    "money": ("Money",),
    "state": (
        "AccountState",
        "Answer",
        "Entitlement",
        "Preview",
        "Status",
        "SubscriptionState",
        "Upcoming",
        "UsageAnswer",
        "RefusedEvent",
        "MeterUsage",
    ),
    "sync": ("SyncClient",),
}
"""The public names of each module. Every command is public too."""

if TYPE_CHECKING:
    from duebook.client import Client as Client
    from duebook.commands import *
    from duebook.errors import *
    from duebook.events import *
    from duebook.fields import Address as Address
    from duebook.fields import Method as Method
    from duebook.money import Money as Money
    from duebook.state import *
    from duebook.sync import SyncClient as SyncClient
else:  # A type checker that saw `__getattr__` would accept any misspelt name.

    def _command_names() -> list[str]:
        return ["Command", *(command.__name__ for command in import_module("duebook.commands").COMMANDS.values())]

    def __getattr__(name: str) -> object:
        if name == "__all__":
            return sorted([*_command_names(), *(each for names in _NAMES_IN.values() for each in names)])
        module = next((module for module, names in _NAMES_IN.items() if name in names), None)
        # `from duebook import money` asks here first, and must not load the commands.
        if module or (name[:1].isupper() and name in _command_names()):
            return globals().setdefault(name, getattr(import_module(f"duebook.{module or 'commands'}"), name))
        raise AttributeError(f"module 'duebook' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__getattr__("__all__")})
