"""What the Web UI shows of a workflow."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

from temporalio import workflow
from temporalio.common import Priority, RetryPolicy, SearchAttributeKey, SearchAttributePair, TypedSearchAttributes
from temporalio.exceptions import ActivityError

from activities.timeline import SET_STATUS, PriorityActivity, outcome, set_workflow_priority
from duebook.state import MethodOutcome, PaymentReport, Status, SubscriptionState
from models.payloads import Snapshot, TimelineEntry

STATUS = SearchAttributeKey.for_keyword("BillingStatus")
ACCOUNT = SearchAttributeKey.for_keyword("BillingAccount")
NEXT_AT = SearchAttributeKey.for_datetime("BillingNextAt")
ATTENTION = SearchAttributeKey.for_keyword("BillingAttention")
AMOUNT_DUE = SearchAttributeKey.for_float("BillingAmountDue")
CURRENCY = SearchAttributeKey.for_keyword("BillingCurrency")
OVERDUE_SINCE = SearchAttributeKey.for_datetime("BillingOverdueSince")
FAILURE = SearchAttributeKey.for_keyword("BillingFailure")
Attributes = dict[SearchAttributeKey[Any], Any]

_ATTENTION_MEANS = {
    "pending": "A payment is undecided. Nothing else is tried, and deadlines wait, until the gateway answers.",
    "held": "Billing is on hold until `release`.",
    "broken": "A person is needed. `duebook explain` says why.",
}
_OUTCOMES = {
    "undecided": "is undecided",
    "abandoned": "left no trace at its gateway",
    "blocked": "was rejected for the seller's own set-up",
    "skipped": "was skipped",
}
_SKIPPED = {
    "hard_decline": "After a hard decline, rounds skip it until it is stored again.",
    "attempt_cap": "Rounds skip it for now, since it has failed too often.",
}


def attributes(snapshot: Snapshot) -> Attributes:
    state = snapshot.state
    return {
        STATUS: state.status.value if isinstance(state, SubscriptionState) else None,
        ACCOUNT: snapshot.account,
        NEXT_AT: snapshot.next.at if snapshot.next else None,
        ATTENTION: snapshot.attention,
        **_overdue_attributes(snapshot),
    }


def _overdue_attributes(snapshot: Snapshot) -> Attributes:
    """A closed run's attributes can never be corrected, so an ended subscription has none of these."""
    state, report = snapshot.state, snapshot.payment
    wanted = snapshot.overdue_attributes and not snapshot.finished
    if not (wanted and report and report.status == "open" and isinstance(state, SubscriptionState)):
        return dict.fromkeys((AMOUNT_DUE, CURRENCY, OVERDUE_SINCE, FAILURE))
    codes = [code for each in report.methods if (code := each.gateway_code or each.reason or each.skipped)]
    since = state.overdue_since or report.failed_at or (report.due_at if report.past_due else None)
    unexplained = "past_due" if report.due_at else None if report.methods else "no_payment_method"
    failure = codes[-1][:200] if codes else unexplained if since else None
    amount = float(state.amount_due) or float(report.amount)
    return {AMOUNT_DUE: amount, CURRENCY: report.currency, OVERDUE_SINCE: since, FAILURE: failure}


def upsert(wanted: Attributes) -> None:
    """Upsert only what changed, since each upsert costs the server a write."""
    current = workflow.info().typed_search_attributes
    changed = {key: value for key, value in wanted.items() if current.get(key) != value}
    if changed:
        workflow.upsert_search_attributes(
            [key.value_unset() if value is None else key.value_set(value) for key, value in changed.items()]
        )


def move_to_next_run(snapshot: Snapshot) -> TypedSearchAttributes:
    """Move the attributes to the next run, so that a search by status finds each subscription once."""
    upsert(dict.fromkeys((STATUS, NEXT_AT, ATTENTION, AMOUNT_DUE, CURRENCY, OVERDUE_SINCE, FAILURE)))
    known = attributes(snapshot).items()
    return TypedSearchAttributes([SearchAttributePair(key, value) for key, value in known if value is not None])


def details(snapshot: Snapshot) -> str:
    """The workflow's current details, in Markdown."""
    lines = _summary(snapshot.state, snapshot.payment) if isinstance(snapshot.state, SubscriptionState) else []
    if snapshot.payment:
        lines += _payment(snapshot.payment, held=snapshot.attention == "held")
    if snapshot.attention:
        lines.append(_ATTENTION_MEANS[snapshot.attention])
    if snapshot.on_test_clock:
        lines.append(f"On a test clock, at {_timestamp(snapshot.now)} UTC. Its steps wait for `duebook clock advance`.")
    if snapshot.metered and snapshot.forecast:
        as_of = _timestamp(snapshot.now)
        lines.append(f"The sums below have the usage as of `{as_of}` UTC. The signal `wake` brings them up to date.")
    steps = [
        f"- `{_timestamp(step.at)}` {_escape(step.label)}{f' (waits for {step.waits_for})' if step.waits_for else ''}"
        for step in snapshot.forecast[:6]
    ]
    return "\n\n".join([*lines, "\n".join(["**Next** (UTC)", *steps]) if steps else "Nothing is scheduled."])


def _summary(state: SubscriptionState, report: PaymentReport | None) -> list[str]:
    seats = ", ".join(f"{count} × {_escape(product)}" for product, count in state.seats.items() if count)
    status = f"**{state.status.replace('_', ' ').capitalize()}**, with {state.access.replace('_', '-')} access."
    held = ", ".join(filter(None, [state.plan and f"Plan {_escape(state.plan)}", seats]))
    lines = [f"{status} {held}, {state.cycle}." if held and state.status.running else status]
    if state.trial_end and state.status is Status.TRIALING:
        lines.append(f"The trial ends at `{_timestamp(state.trial_end)}` UTC.")
    if state.next_plan not in (None, state.plan) and state.status.running and not state.cancel_at:
        lines.append(f"It moves to plan {_escape(str(state.next_plan))} on the next billing date.")
    if given := state.discount:
        terms = [given.coupon and f"coupon {_escape(given.coupon)}", given.periods and f"periods left: {given.periods}"]
        off = f"Discount: {given.percent or f'{given.amount} {state.currency}'}"
        lines.append(", ".join(str(part) for part in (off, *terms) if part) + ".")
    return lines + _owed(state, report)


def _owed(state: SubscriptionState, report: PaymentReport | None) -> list[str]:
    due = f"**{state.amount_due} {state.currency}**"
    if report and report.due_at and report.past_due:
        whole = "" if report.past_due == state.amount_due else f" In all, {due} is open."
        return [f"**{report.past_due} {state.currency}** is overdue since {_timestamp(report.due_at)} UTC.{whole}"]
    if state.overdue_since:
        return [f"{due} is overdue since {_timestamp(state.overdue_since)} UTC."]
    if not state.amount_due.strip("0."):
        return []
    return [f"{due} is open." if report and report.due_at else f"{due} is due."]


def _payment(report: PaymentReport, *, held: bool) -> list[str]:
    what = f"Invoice {_escape(report.invoice)}" if report.invoice else "A purchase"
    left = f", with {report.due} {report.currency} left to pay" if report.due else ""
    heading = f"**{what}** of {report.amount} {report.currency} is {report.status}{left}."
    methods = [f"- {_method(each)}" for each in report.methods]
    if report.due_at:
        due_at = _timestamp(report.due_at)
        methods.insert(0, f"- It is on payment terms, with the due date `{due_at}` UTC. Nothing is charged by itself.")
        if report.status == "open":
            methods.append("- `duebook record-payment` enters a bank transfer.")
    methods = methods or ["- No payment method has been tried."]
    mails = [
        f"- `{_timestamp(each.at)}` {_words(each.notice)}: {each.status}"
        + (f" ({_escape(each.reason)})" if each.reason else "")
        for each in report.mails
    ]
    undecided = any(each.outcome == "undecided" for each in report.methods)
    if report.status == "open" and report.failed_at and not held and not undecided:
        methods.append("- The signal `payment_updated` tries again now, with a new `method` if it names one.")
    return ["\n".join([heading, *methods]), *(["\n".join(["**Mails** (UTC)", *mails])] if mails else [])]


def _method(tried: MethodOutcome) -> str:
    line = f"**{_escape(tried.method)}** {_OUTCOMES.get(tried.outcome, tried.outcome)}"
    if tried.gateway_code:
        line += f": {_escape(tried.gateway_code)}"
    if tried.reason in ("soft", "hard"):
        line += f" ({tried.reason})"
    if tried.at:
        line += f", at `{_timestamp(tried.at)}`" + (f", attempt {tried.attempts}" if tried.attempts > 1 else "")
    return f"{line}. {_SKIPPED[tried.skipped]}" if tried.skipped in _SKIPPED else f"{line}."


def shows_waiting_mail(snapshot: Snapshot) -> bool:
    return snapshot.payment is not None and any(each.status == "waiting" for each in snapshot.payment.mails)


def mail_label(snapshot: Snapshot) -> str:
    return f"Mail: {', '.join(map(_words, snapshot.notices)) or 'notices'}"


def priority_activity(snapshot: Snapshot) -> PriorityActivity:
    if snapshot.timeline is None or not isinstance(snapshot.state, SubscriptionState):
        return set_workflow_priority
    return SET_STATUS[snapshot.state.status]


async def show_outcome(entry: TimelineEntry, priority: Priority) -> None:
    """Only a full activity has a label and a colour in the timeline. Billing goes on however it ends."""
    with suppress(ActivityError):
        await workflow.execute_activity(
            outcome,
            entry,
            start_to_close_timeout=timedelta(seconds=5),
            retry_policy=RetryPolicy(maximum_attempts=1),
            summary=entry.label,
            priority=priority,
        )


def _words(name: str) -> str:
    return name.replace("_", " ")


def _escape(words: str) -> str:
    """Ids, invoice series and gateways' codes may hold what Markdown takes for markup."""
    return re.sub(r"([\\`*_\[\]<>&~|!#])", r"\\\1", " ".join(words.split()))


def _timestamp(at: datetime) -> str:
    return f"{at:%Y-%m-%d %H:%M:%S}"
