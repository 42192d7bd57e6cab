"""The activity that stores a batch of usage events."""

import json

import structlog
from temporalio import activity
from temporalio.common import RawValue

from activities.interceptor import current_resources
from billing.usage.recording import events_in, record_batch
from duebook.errors import Code, Refused
from duebook.fields import exact_number
from duebook.keyring import Keyring
from duebook.sealing import CannotOpen, open_payload
from models.outbox import has_new_notice
from models.payloads import StoredUsage

log = structlog.get_logger()


@activity.defn(no_thread_cancel_exception=True)
def store_usage(owner: str, batch: RawValue) -> StoredUsage:
    """The batch comes as the sender's own bytes, so that no quantity has been through a float."""
    resources = current_resources()
    try:
        answer = record_batch(resources, events_in(_read(batch, resources.settings.keyring)), owner=owner)
    except Refused as why:
        return StoredUsage(fault=why.message)
    with resources.db.read() as session:
        return StoredUsage(answer=answer, mail=has_new_notice(session, owner))


def _read(batch: RawValue, keyring: Keyring) -> object:
    try:
        return json.loads(open_payload(batch.payload, keyring).data, parse_float=exact_number)
    except CannotOpen as why:
        log.error("a sealed batch of usage was refused", reason=str(why))
        raise Refused(Code.INVALID, f"No event was stored, because {why}.") from None
    except (RecursionError, ValueError):
        raise Refused(Code.INVALID, "The payload is not JSON, or is nested too deeply.") from None
