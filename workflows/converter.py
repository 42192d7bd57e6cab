"""JSON payloads, plain or sealed, read so that a malformed one cannot stall a workflow or be dropped unnoticed."""

from collections.abc import Sequence
from typing import Any

from temporalio.api.common.v1 import Payload
from temporalio.contrib.pydantic import PydanticPayloadConverter, ToJsonOptions
from temporalio.converter import DataConverter

from activities.messages import read_payload
from duebook.keyring import Keyring


def converter_with(keyring: Keyring) -> DataConverter:
    """It opens commands, and seals nothing: what a worker writes to a history holds only ids, sums and instants.

    So no key is needed to replay a history, or to read an answer. A command reaches only local activities, whose
    inputs are not recorded.
    """

    class Converter(PydanticPayloadConverter):
        def __init__(self) -> None:
            super().__init__(ToJsonOptions(exclude_unset=True))

        def from_payloads(self, payloads: Sequence[Payload], type_hints: list[type] | None = None) -> list[Any]:
            # Only what comes from outside has no type: the arguments of workflows, signals and updates.
            if type_hints is None or all(hint is Any for hint in type_hints):
                return [read_payload(payload, keyring) for payload in payloads]
            return super().from_payloads(payloads, type_hints)

    return DataConverter(payload_converter_class=Converter)
