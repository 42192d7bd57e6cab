"""Turning the payload of a start, signal or update into a `Message`, in a workflow or from its history."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite
from typing import Any

from pydantic_core import from_json
from temporalio.api.common.v1 import Payload

from duebook.fields import ID_PATTERN, MAX_COMMAND_BYTES
from duebook.keyring import Keyring
from duebook.sealing import CannotOpen, open_payload
from models.payloads import Message

MAX_NESTING = 16


@dataclass(frozen=True)
class BadPayload:
    """Stands in for a payload that is refused, so that the sender still gets an answer."""

    why: str
    sealed: bool = False


def read_payload(payload: Payload, keyring: Keyring) -> Any:
    try:
        payload = open_payload(payload, keyring)
    except CannotOpen as why:
        return BadPayload(str(why), sealed=True)
    if payload.metadata.get("encoding") == b"binary/null":
        return None
    if len(payload.data) > MAX_COMMAND_BYTES:
        return BadPayload(f"the payload is larger than {MAX_COMMAND_BYTES // 1024} KiB")
    try:
        value = from_json(payload.data, allow_inf_nan=False)
    except ValueError:
        return BadPayload("the payload is not JSON")
    return _fault_in(value, MAX_NESTING) or value


def _fault_in(value: Any, depth: int) -> BadPayload | None:
    if depth < 0:
        return BadPayload(f"the payload is nested deeper than {MAX_NESTING}")
    if isinstance(value, float) and not isfinite(value):
        # It would be passed on as null, which means a field left out: for a refund, all of it.
        return BadPayload("the payload holds a number that is too large")
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return next(filter(None, (_fault_in(item, depth - 1) for item in inner)), None)


def message(message_id: str, name: str, arguments: Sequence[Any]) -> Message:
    message_id, payload = without_nul(message_id), arguments[0] if arguments else None
    if len(arguments) > 1:
        payload = BadPayload("expected one JSON object, not several arguments")
    if isinstance(payload, BadPayload):
        return Message(id=message_id, name=name, unreadable=payload.why, sealed=payload.sealed)
    return Message(id=message_id, name=name, payload=payload)


def start_message(run_id: str, workflow_type: str, arguments: Sequence[Any]) -> Message | None:
    """The command in a workflow's input. Without one, a workflow carries on from the books."""
    if workflow_type not in ("Subscription", "Record") or not arguments or arguments[0] is None:
        return None
    name = "subscribe" if workflow_type == "Subscription" else _field(arguments[0], "do") or "record"
    return message(f"{run_id}/start", name, arguments)


def record_name(given: Any, first_run_id: str) -> str:
    """A Record workflow's name in the books. It can be restarted under this id if its fee is still being charged."""
    account = _field(given, "account")
    return f"record/{account if re.fullmatch(ID_PATTERN, account) else ''}/{first_run_id}"


def _field(given: Any, name: str) -> str:
    return str(given.get(name, "")) if isinstance(given, dict) else ""


def without_nul(name: str) -> str:
    """Temporal accepts a NUL in an id, and PostgreSQL does not."""
    return name.replace("\0", "\\0")
