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
    """Markdown. Ids may hold underscores, so all that can hold one is set as code."""
    state, lines = standing.state, []
    if isinstance(state, SubscriptionState):
        lines.append(f"**{state.status.replace('_', ' ').capitalize()}**, {_summary(state)}")
    if standing.attention:
        lines.append(_ATTENTION_MEANS[standing.attention])
    if standing.on_test_clock:
        lines.append(f"On a test clock, at {_moment(standing.now)}.")
    steps = (
        f"- {_moment(step.at)}: `{step.label}`{f' (waits for {step.waits_for})' if step.waits_for else ''}"
        for step in standing.forecast[:6]
    )
    return "\n\n".join([*lines, "\n".join(steps) or "Nothing is scheduled."])


def _summary(state: SubscriptionState) -> str:
    due = f"{state.amount_due} {state.currency} due"
    if state.overdue_since:
        return f"{due} since {_moment(state.overdue_since)}. Signal `payment_updated` to try again now."
    seats = ", ".join(f"{count} × `{product}`" for product, count in state.seats.items())
    return f"{seats}, {state.cycle}. {due}." if seats else f"no seats. {due}."


def _moment(at: datetime) -> str:
    return f"{at:%Y-%m-%d %H:%M:%S} UTC"
