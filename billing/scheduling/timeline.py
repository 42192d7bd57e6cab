"""The events that a workflow's timeline names in the Web UI."""

from collections.abc import Iterable, Mapping
from typing import Any

from sqlmodel import Session

from billing.transaction import as_json
from duebook.events import EventType
from models.clock import unix_milliseconds
from models.feed import newest_events
from models.payloads import FeedCursor, Snapshot, TimelineEntry
from rules.steps import Step

MOST_ENTRIES = 20
_GOOD = {
    EventType.PAYMENT_SUCCEEDED: "{method} paid {amount} {currency}{for_invoices}",
    EventType.REFUND_SUCCEEDED: "{method} got back {amount} {currency}: {credit_note}",
}
_BAD = {
    EventType.PAYMENT_FAILED: "{method} declined: {gateway_code}{hard}",
    EventType.PAYMENT_BLOCKED: "{method} rejected by the gateway: {gateway_code}",
    EventType.PAYMENT_PENDING: "{method} undecided: no answer yet on {amount} {currency}",
    EventType.PAYMENT_ABANDONED: "{method} left no trace at its gateway",
    EventType.METHOD_SKIPPED: "{method} skipped: {reason}",
    EventType.REFUND_PENDING: "Refund to {method} undecided",
    EventType.REFUND_FAILED: "Refund to {method} refused: {gateway_code}",
    EventType.MAIL_DELAYED: "Mail is late: {notice}",
    EventType.MAIL_DROPPED: "Mail dropped ({reason}): {notice}",
}
_LABELS: dict[str, str] = {**_GOOD, **_BAD}  # type: ignore[dict-item]
_DECLINES = (EventType.PAYMENT_FAILED, EventType.PAYMENT_BLOCKED, EventType.REFUND_FAILED)


def entries_for(events: Iterable[tuple[str, Mapping[str, Any]]]) -> tuple[TimelineEntry, ...]:
    """Each event is given as its type and its details."""
    return tuple(_entry(kind, as_json(details)) for kind, details in events if kind in _LABELS)[-MOST_ENTRIES:]


def _entry(kind: str, details: Mapping[str, Any]) -> TimelineEntry:
    invoices = details.get("invoices", ())
    words = {
        **details,
        "gateway_code": details.get("gateway_code") or details.get("reason") or "no code",
        "hard": " (hard)" if details.get("reason") == "hard" else "",
        "for_invoices": f" for {invoices[0]}" if len(invoices) == 1 else "",
        "notice": details.get("notice", "").replace("_", " "),
    }
    return TimelineEntry(label=_LABELS[kind].format_map(words)[:200], ok=kind in _GOOD, declined=kind in _DECLINES)


def entries_since(
    session: Session, subscription: str, seen: FeedCursor
) -> tuple[tuple[TimelineEntry, ...], FeedCursor]:
    """What other workflows and the outbox did for a subscription, and the cursor from which to go on."""
    events = newest_events(session, subscription, _LABELS, after=seen.position, limit=MOST_ENTRIES)
    if events:
        seen = FeedCursor(position=events[0].position, event=events[0].id, seen_at=unix_milliseconds())
    return entries_for((each.type, each.details) for each in reversed(events)), seen


def without_plain_success(snapshot: Snapshot, step: Step) -> Snapshot:
    """If a round's first call pays, that activity already shows it, so a billing run needs no extra activity."""
    plain = step.position == 0 and not snapshot.payment and all(each.ok for each in snapshot.timeline or ())
    return snapshot.but(timeline=()) if plain else snapshot
