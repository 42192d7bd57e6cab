"""Sealed Temporal payloads. docs/temporal.md gives the format, for senders in other languages."""

import re
from contextlib import suppress

from google.protobuf.message import DecodeError
from temporalio.api.common.v1 import Payload

from duebook.errors import DuebookError
from duebook.keyring import VARIABLE, Keyring

ENCODING = b"binary/encrypted"
KEY_ID = "encryption-key-id"


class CannotOpen(DuebookError):
    """A payload is sealed, and no key at hand opens it. Its message is a clause that says why."""


def is_sealed(payload: Payload) -> bool:
    return payload.metadata.get("encoding") == ENCODING


def seal_payload(payload: Payload, keyring: Keyring) -> Payload:
    metadata = {"encoding": ENCODING, KEY_ID: keyring.ids[0].encode()}
    return Payload(metadata=metadata, data=keyring.seal(payload.SerializeToString()))


def open_payload(payload: Payload, keyring: Keyring) -> Payload:
    """A plain one is returned as it is. Every key is tried, so the sender's id for its key is only a hint."""
    if not is_sealed(payload):
        return payload
    if (plain := keyring.open(payload.data)) is not None:
        with suppress(DecodeError):
            return Payload.FromString(plain)
        raise CannotOpen("the sealed bytes are not a Temporal Payload")
    key_id = payload.metadata.get(KEY_ID, b"").decode(errors="replace")
    if key_id in keyring.ids:
        raise CannotOpen(f"the payload is sealed with the key {key_id}, but is damaged")
    key = f"the key {key_id}, which" if re.fullmatch("[0-9a-f]{8}", key_id) else "a key that"
    raise CannotOpen(f"the payload is sealed with {key} is not in the worker's {VARIABLE}")
