"""Reading a batch of `record_usage` without building a command for each event.

The usual event is checked inside pydantic's core. It takes only what `RecordUsage` would take. Anything else is
parsed as that command, which alone decides and words a refusal.
"""

from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal
from functools import cache
from typing import NotRequired, TypedDict

from pydantic import TypeAdapter
from pydantic_core import SchemaValidator
from pydantic_core import core_schema as core

from duebook.commands import RecordUsage, parse_command
from duebook.errors import Code, Refused
from duebook.fields import ID_PATTERN, MAX_USAGE, UsageQuantity

_INSTANT = r"^2[0-9]{3}-[0-9]{2}-[0-9]{2}T[0-9]{2}:[0-9]{2}:[0-9]{2}(\.[0-9]{1,9})?(Z|[+-][0-9]{2}:[0-9]{2})$"


class SentEvent(TypedDict):
    subscription: str
    id: str
    meter: str
    quantity: NotRequired[int | Decimal | None]
    used_at: NotRequired[datetime | None]
    value: NotRequired[str | None]


def read_events(batch: Sequence[object]) -> tuple[dict[int, SentEvent], dict[int, Refused]]:
    """The events and the refusals, both by index."""
    events, refused = {}, {}
    for index, usual in enumerate(_usual_events().validate_python(list(batch))):
        try:
            events[index] = usual or _parsed(batch[index])
        except Refused as why:
            refused[index] = why
    return events, refused


def sent_as(command: RecordUsage) -> SentEvent:
    return SentEvent(
        subscription=command.subscription,
        id=command.id,
        meter=command.meter,
        quantity=command.quantity,
        used_at=command.used_at,
        value=command.value,
    )


def _parsed(fields: object) -> SentEvent:
    command = parse_command(RecordUsage.do, fields)
    assert isinstance(command, RecordUsage)
    if command.by:
        raise Refused(Code.SELLER_ONLY, f"Only the seller may send {command.do}.")
    if command.expect:
        raise Refused(Code.INVALID, "expect: a batch does not check it, so send this event by itself.", about="expect")
    return sent_as(command)


@cache
def _usual_events() -> SchemaValidator:
    """It gives None in place of any other event."""
    name = core.str_schema(strict=True, pattern=ID_PATTERN)
    token = core.str_schema(strict=True, max_length=255, pattern=r"^[^\x00-\x1f\x7f]+$")
    whole = core.int_schema(strict=True, ge=0, le=MAX_USAGE)
    quantity = core.union_schema([whole, TypeAdapter(UsageQuantity).core_schema], mode="left_to_right")
    instant = core.no_info_after_validator_function(
        datetime.fromisoformat, core.str_schema(strict=True, pattern=_INSTANT)
    )
    required = {"subscription": name, "id": token, "meter": name}
    optional = {"quantity": quantity, "used_at": instant, "value": token}
    fields = {field: core.typed_dict_field(schema) for field, schema in required.items()}
    for field, schema in optional.items():
        fields[field] = core.typed_dict_field(core.nullable_schema(schema), required=False)
    event = core.typed_dict_schema(fields, strict=True, extra_behavior="forbid")
    return SchemaValidator(core.list_schema(core.with_default_schema(event, default=None, on_error="default")))
