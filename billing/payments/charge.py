"""Where a card is charged or refunded. No transaction is open while the gateway is called."""

from datetime import datetime, timedelta
from typing import assert_never

import structlog

from adapters.gateways.base import CALL_TIMEOUT, Outcome, Reply
from billing.payments import attempts
from billing.payments.attempts import Call
from billing.resources import Resources
from billing.scheduling.steps import if_due
from billing.scheduling.timeline import without_plain_success
from billing.scheduling.workflow_transaction import workflow_transaction
from duebook.state import SubscriptionState
from models.clock import Stopwatch
from models.payloads import Snapshot, StepInput
from models.payments import Attempt, Round

BEHIND = timedelta(seconds=2)
"""A renewal that is charged this late is taken to be one of many."""
log = structlog.get_logger()


def charge_or_refund(resources: Resources, params: StepInput) -> Snapshot:
    """Run a round's next step: commit the attempt, call the gateway once, then record its reply."""
    with workflow_transaction(resources, params, params.step.kind.value) as wtx:
        tx, call = wtx.tx, None
        if if_due(wtx, params.step):
            round_ = tx.row(Round, params.step.of)
            with tx.acting_for(round_.origin):
                call = attempts.prepare_call(tx, round_)
        if call is None:
            return wtx.snapshot()
        since_prepared = Stopwatch()
    # A worker that was frozen here may wake after the attempt was given up, or after its key has expired.
    late = call.verb != "look_up" and since_prepared.elapsed > CALL_TIMEOUT
    reply = Reply(Outcome.UNKNOWN) if late else call_gateway(resources, call)
    with workflow_transaction(resources, params.but(seen=wtx.seen), params.step.kind.value) as wtx:
        if attempt := wtx.tx.find(Attempt, call.transfer.attempt):  # Missing only if a backup was restored just now.
            wtx.tx.origin = wtx.tx.row(Round, attempt.round).origin
            attempts.record_reply(wtx.tx, attempt, reply, call)
        snapshot = without_plain_success(wtx.snapshot(), params.step)
    in_a_run = round_.purpose == "renewal" and _is_plain_and_late(snapshot, tx.now)
    return snapshot.but(mail=False, queue_receipt=True) if in_a_run else snapshot


def _is_plain_and_late(snapshot: Snapshot, charged_at: datetime) -> bool:
    """All went well, but its charge had to wait its turn."""
    state, plain = snapshot.state, snapshot.notices == ("receipt",) and not (snapshot.timeline or snapshot.payment)
    if not plain or snapshot.on_test_clock or not isinstance(state, SubscriptionState) or not state.period_start:
        return False
    return charged_at - state.period_start >= BEHIND


def look_for_late_money(resources: Resources, params: StepInput) -> Snapshot:
    """Look up an attempt that was given up, in case it was paid after all."""
    with workflow_transaction(resources, params, params.step.kind.value) as wtx:
        if not if_due(wtx, params.step):
            return wtx.snapshot()
        call = attempts.call_for(wtx.tx, wtx.tx.row(Attempt, params.step.of), sending=False)
    reply = call_gateway(resources, call)
    with workflow_transaction(resources, params.but(seen=wtx.seen), params.step.kind.value) as wtx:
        attempt = wtx.tx.row(Attempt, params.step.of)
        if attempt.watched == params.step.position and attempt.state != "paid":
            attempts.watch(wtx.tx, attempt)
        attempts.record_reply(wtx.tx, attempt, reply, call)
        return wtx.snapshot()


def call_gateway(resources: Resources, call: Call) -> Reply:
    gateway = resources.gateways.get(call.gateway)
    try:
        if gateway is None:
            reply = Reply(Outcome.FAULT, code="not_configured")
        elif call.verb == "charge" and call.return_url:
            reply = gateway.charge_attended(call.transfer, call.return_url)
        elif call.verb == "charge":
            reply = gateway.charge(call.transfer)
        elif call.verb == "refund":
            reply = gateway.refund(call.transfer)
        elif call.verb == "look_up":
            reply = gateway.look_up(call.transfer)
        else:
            assert_never(call.verb)
    except Exception:
        # Whatever went wrong in there, money may have moved.
        log.exception("a gateway raised an error", gateway=call.gateway)
        reply = Reply(Outcome.UNKNOWN)
    report = log.error if reply.outcome is Outcome.FAULT else log.info
    about = {"attempt": call.transfer.attempt, "gateway": call.gateway, "code": reply.code}
    report(call.verb, amount=call.transfer.amount.with_code, outcome=reply.outcome.value, **about)
    return reply
