"""What the Web UI shows of a workflow."""

from datetime import datetime
from typing import Any

from temporalio import workflow
from temporalio.common import SearchAttributeKey, SearchAttributePair, TypedSearchAttributes

from activities.messages import Standing
from duebook.state import SubscriptionState

STATUS = SearchAttributeKey.for_keyword("BillingStatus")
ACCOUNT = SearchAttributeKey.for_keyword("BillingAccount")
NEXT_AT = SearchAttributeKey.for_datetime("BillingNextAt")
ATTENTION = SearchAttributeKey.for_keyword("BillingAttention")

_ATTENTION_MEANS = {
    "pending": "A payment is undecided. Nothing else is tried, and deadlines wait, until the gateway answers.",
    "held": "Billing is on hold until `release`.",
    "broken": "A person is needed. `duebook explain` says why.",
}


def attributes(standing: Standing) -> dict[SearchAttributeKey[Any], Any]:
    state = standing.state
    return {
        STATUS: state.status.value if isinstance(state, SubscriptionState) else None,
        ACCOUNT: standing.account,
        NEXT_AT: standing.next.at if standing.next else None,
        ATTENTION: standing.attention,
    }


def index(wanted: dict[SearchAttributeKey[Any], Any]) -> None:
    """Upsert only what changed, since each upsert costs the server a write."""
    current = workflow.info().typed_search_attributes
    changed = {key: value for key, value in wanted.items() if current.get(key) != value}
    if changed:
        workflow.upsert_search_attributes(
            [key.value_unset() if value is None else key.value_set(value) for key, value in changed.items()]
        )


def hand_on(standing: Standing) -> TypedSearchAttributes:
    """Move the attributes to the next run, so that a search by status finds each subscription once."""
    index(dict.fromkeys((STATUS, NEXT_AT, ATTENTION)))
    known = attributes(standing).items()
    return TypedSearchAttributes([SearchAttributePair(key, value) for key, value in known if value is not None])


def details(standing: Standing) -> str:
    """Markdown."""
    lines = _summary(standing.state) if isinstance(standing.state, SubscriptionState) else []
    if standing.attention:
        lines.append(_ATTENTION_MEANS[standing.attention])
    if standing.on_test_clock:
        lines.append(f"On a test clock, at {_moment(standing.now)} UTC. Its steps wait for `duebook clock advance`.")
    steps = [
        f"- `{_moment(step.at)}` {_text(step.label)}{f' (waits for {step.waits_for})' if step.waits_for else ''}"
        for step in standing.forecast[:6]
    ]
    return "\n\n".join([*lines, "\n".join(["**Next** (UTC)", *steps]) if steps else "Nothing is scheduled."])


def _summary(state: SubscriptionState) -> list[str]:
    seats = ", ".join(f"{count} × {_text(product)}" for product, count in state.seats.items() if count)
    status = f"**{state.status.replace('_', ' ').capitalize()}**, with {state.access.replace('_', '-')} access."
    lines = [f"{status} {seats}, {state.cycle}." if seats else status]
    due = f"**{state.amount_due} {state.currency}**"
    if state.overdue_since:
        since = _moment(state.overdue_since)
        lines.append(f"{due} is overdue since {since} UTC. Send the signal `payment_updated` to try again now.")
    elif state.amount_due.strip("0."):
        lines.append(f"{due} is due.")
    return lines


def _text(words: str) -> str:
    """Of what an id may hold, only the underscore is markup."""
    return words.replace("_", "\\_")


def _moment(at: datetime) -> str:
    return f"{at:%Y-%m-%d %H:%M:%S}"
