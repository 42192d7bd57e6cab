"""What the holder of an API key may do."""

from typing import Literal

from duebook.commands import Command, ExtendGrace, RecordSms, RecordUsage, Resend

Role = Literal["app", "read", "support", "admin"]
Permission = Literal["access", "catalog", "codec", "links", "read"]
"""What a route that is no command may need. `read` is every other read, and includes `access` and `catalog`."""

_READS: set[Permission] = {"access", "catalog", "read"}
_PERMISSIONS: dict[Role, set[Permission]] = {
    "app": {"access", "catalog", "links"},
    "read": _READS,
    "support": {*_READS, "links"},
    "admin": {*_READS, "codec", "links"},
}
_SELLERS_COMMANDS: dict[Role, tuple[type[Command], ...]] = {
    "app": (RecordUsage, RecordSms),
    "read": (),
    "support": (ExtendGrace, Resend),
    "admin": (Command,),
}


def may(role: Role, permission: Permission) -> bool:
    return permission in _PERMISSIONS[role]


def may_send(role: Role, kind: type[Command]) -> bool:
    """Support may also do what a customer may. `forbidden_fields` then says what it must leave out."""
    return sends_as_seller(role, kind) or (role == "support" and not kind.seller_only)


def sends_as_seller(role: Role, kind: type[Command]) -> bool:
    return issubclass(kind, _SELLERS_COMMANDS[role])


def forbidden_fields(role: Role, kind: type[Command]) -> tuple[str, ...]:
    return () if sends_as_seller(role, kind) else kind.seller_only_fields
