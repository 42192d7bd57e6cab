"""Plain JSON payloads, read so that no sender can stall a workflow or have a signal dropped in silence."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite
from typing import Any

from pydantic_core import from_json
from temporalio.api.common.v1 import Payload
from temporalio.contrib.pydantic import PydanticPayloadConverter, ToJsonOptions
from temporalio.converter import DataConverter

from activities.messages import Message
from duebook.fields import MAX_COMMAND_BYTES

MAX_NESTING = 16


@dataclass(frozen=True)
class Unreadable:
    why: str


class _Converter(PydanticPayloadConverter):
    def __init__(self) -> None:
        super().__init__(ToJsonOptions(exclude_unset=True))

    def from_payloads(self, payloads: Sequence[Payload], type_hints: list[type] | None = None) -> list[Any]:
        # Only what comes from outside has no type: the arguments of workflows, signals and updates.
        if type_hints is None or all(hint is Any for hint in type_hints):
            return [_read(payload) for payload in payloads]
        return super().from_payloads(payloads, type_hints)


CONVERTER = DataConverter(payload_converter_class=_Converter)


def _read(payload: Payload) -> Any:
    if payload.metadata.get("encoding") == b"binary/null":
        return None
    if len(payload.data) > MAX_COMMAND_BYTES:
        return Unreadable(f"the payload is larger than {MAX_COMMAND_BYTES // 1024} KiB")
    try:
        value = from_json(payload.data, allow_inf_nan=False)
    except ValueError:
        return Unreadable("the payload is not JSON")
    return _fault_in(value, MAX_NESTING) or value


def _fault_in(value: Any, depth: int) -> Unreadable | None:
    if depth < 0:
        return Unreadable(f"the payload is nested deeper than {MAX_NESTING}")
    if isinstance(value, float) and not isfinite(value):
        # It would be passed on as null, which means a field left out: for a refund, all of it.
        return Unreadable("the payload holds a number that is too large")
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return next(filter(None, (_fault_in(item, depth - 1) for item in inner)), None)


def message(sending: str, name: str, arguments: Sequence[Any]) -> Message:
    payload = arguments[0] if arguments else None
    if len(arguments) > 1:
        payload = Unreadable("expected one JSON object, not several arguments")
    if isinstance(payload, Unreadable):
        return Message(id=sending, name=name, unreadable=payload.why)
    return Message(id=sending, name=name, payload=payload)
