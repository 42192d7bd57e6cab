"""A lease gives an endpoint to one sender at a time, which saves its position when the lease ends."""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import structlog
from sqlalchemy import update
from sqlmodel import col, select

from backoffice.webhooks.signing_secrets import seal_with_first_key
from billing.resources import Resources
from billing.transaction import real_now, writing
from duebook.events import EventType
from models.columns import new_id
from models.feed import last_position
from models.unreadable import KEEPING, FeedPage, feed_page, unreadable_in
from models.webhooks import Endpoint

PAGE = 200
LEASE = timedelta(seconds=60)
"""After a worker dies, how long its endpoints wait for another."""
GIVE_UP_AFTER = timedelta(days=5)
LONGEST_WAIT = timedelta(hours=24)
_GAPS = tuple(timedelta(seconds=seconds) for seconds in (5, 30, 120, 300, 900, 1800, 3600))
log = structlog.get_logger()


@dataclass(frozen=True)
class Failure:
    """Why a delivery failed, and what the endpoint asked for: no more events, or a wait."""

    reason: str
    gone: bool = False
    retry_after: timedelta = timedelta()


def try_again_at(now: datetime, failure: Failure, *, failures: int, since: datetime) -> datetime | None:
    """None disables the endpoint. `failures` counts those before this one."""
    if failure.gone or now - since >= GIVE_UP_AFTER:
        return None
    gap = _GAPS[min(failures, len(_GAPS) - 1)] * random.uniform(1, 1.1)
    return now + max(gap, min(failure.retry_after, LONGEST_WAIT))


def due_endpoints(resources: Resources) -> Sequence[str] | None:
    """Those with events to send. None if no endpoint is enabled."""
    with resources.db.read() as session:
        enabled = select(Endpoint.id, Endpoint.position, Endpoint.try_at).where(col(Endpoint.try_at).is_not(None))
        if not (endpoints := session.exec(enabled).all()):
            return None
        now, last = real_now(), last_position(session)
        # One that cannot be read is due to be disabled, and must not stop the others.
        return [row[0] for row in endpoints if unreadable_in(row) or (row[1] < last and row[2] and row[2] <= now)]


def take_lease(resources: Resources, name: str) -> tuple[Endpoint, FeedPage] | None:
    """The endpoint and its next events, unless another sender has it."""
    named = select(Endpoint).where(Endpoint.id == name, col(Endpoint.try_at).is_not(None)).with_for_update()
    with resources.db.write() as session:
        endpoint, now = session.exec(named, execution_options=KEEPING).first(), real_now()
        unreadable = unreadable_in(endpoint)
        if endpoint is None or not (unreadable or (endpoint.try_at and endpoint.try_at <= now)):
            return None
        endpoint.try_at, endpoint.lease = now + LEASE, new_id("lse")
        seal_with_first_key(endpoint, resources.settings.keyring)  # A shell without keys may have added it.
    if unreadable:
        _release(resources, endpoint, {"try_at": None, "fault": f"its stored {unreadable[0].column} cannot be read"})
        return None
    with resources.db.read() as session:
        return endpoint, feed_page(session, endpoint.position, PAGE)


def end_lease(resources: Resources, leased: Endpoint, position: int, failure: Failure | None) -> None:
    """Does nothing if the endpoint was meanwhile replayed, removed or taken over."""
    now = real_now()
    changes: dict[str, object] = {"try_at": now, "failures": 0, "failing_since": None, "fault": None}
    if failure:
        stuck = position == leased.position
        failures, since = (leased.failures, leased.failing_since or now) if stuck else (0, now)
        try_at = try_again_at(now, failure, failures=failures, since=since)
        changes = {"try_at": try_at, "failures": failures + 1, "failing_since": since, "fault": failure.reason}
        log.warning("a webhook endpoint failed", endpoint=leased.id, reason=failure.reason, delivered_to=position)
    elif position == leased.position:
        changes = {"try_at": now}
    _release(resources, leased, changes | {"position": position})


def _release(resources: Resources, leased: Endpoint, changes: dict[str, object]) -> None:
    ours = update(Endpoint).where(col(Endpoint.id) == leased.id, col(Endpoint.lease) == leased.lease)
    with writing(resources, "webhooks", "send_webhooks") as tx:
        if tx.session.exec(ours.values(lease=None, **changes)).rowcount and changes["try_at"] is None:
            tx.emit(EventType.WEBHOOK_DISABLED, None, endpoint=leased.id, reason=changes["fault"])
            log.error("a webhook endpoint is disabled", endpoint=leased.id, reason=changes["fault"])
