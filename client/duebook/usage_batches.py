"""Cutting usage events into batches that Temporal takes, and adding up the answers."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from duebook.commands import MAX_BATCH, RecordUsage, parse_command
from duebook.errors import Refused
from duebook.state import RefusedEvent, UsageAnswer

BATCH_BYTES = 250_000
"""Temporal warns of a payload above 256 KiB, and refuses one above 2 MiB."""
UsageEvents = Iterable[RecordUsage | Mapping[str, Any]]


@dataclass
class UsageBatch:
    events: list[dict[str, Any]] = field(default_factory=list)
    indexes: list[int] = field(default_factory=list)
    """Each event's place in the whole input."""
    malformed: list[RefusedEvent] = field(default_factory=list)
    size: int = 0

    def with_input_indexes(self, answer: UsageAnswer) -> UsageAnswer:
        refused = [each.model_copy(update={"index": self.indexes[each.index]}) for each in answer.refused]
        return answer.model_copy(update={"refused": (*refused, *self.malformed)})


def in_batches(events: UsageEvents) -> Iterator[UsageBatch]:
    """It reads only one event beyond the batch that it yields."""
    batch = UsageBatch()
    for index, event in enumerate(events):
        try:
            payload = (event if isinstance(event, RecordUsage) else parse_command(RecordUsage.do, event)).payload()
        except Refused as why:
            batch.malformed.append(RefusedEvent(index=index, code=why.code.value, message=why.message))
            continue
        size = len(json.dumps(payload))
        if len(batch.events) == MAX_BATCH or batch.size + size > BATCH_BYTES:
            yield batch
            batch = UsageBatch()
        batch.events.append(payload)
        batch.indexes.append(index)
        batch.size += size
    yield batch


def total_of(answers: list[UsageAnswer]) -> UsageAnswer:
    return UsageAnswer(
        accepted=sum(each.accepted for each in answers),
        repeated=sum(each.repeated for each in answers),
        refused=tuple(sorted((fault for each in answers for fault in each.refused), key=lambda fault: fault.index)),
    )
