"""The two transactions around each gateway call: commit the attempt, then record the reply."""

from dataclasses import dataclass, replace
from typing import Literal

from adapters.gateways.base import CALL_TIMEOUT, Instrument, Outcome, Reply, Transfer, limits_of
from billing.attention import GATEWAY_FAULT, clear_fixed_fault, request_attention
from billing.invoices.recovery import note_failure
from billing.payments.refunds import return_stray_money
from billing.payments.round_handlers import announce_payment, handler_for
from billing.payments.rounds import new_attempt
from billing.payments.settlement import next_method, on_round_failed, on_round_paid
from billing.transaction import InvariantViolation, Transaction
from duebook.addresses import Workflow, account_workflow
from duebook.errors import Code
from duebook.events import EventType
from models import payments
from models.accounts import Method
from models.invoices import Invoice
from models.payments import CURRENCY_STEP, NO_TRACE, Attempt, AttemptState, Claim, Fault, Round, faults_in
from models.subscriptions import Subscription
from rules.rounds import MAX_LOST_ATTEMPTS, REFUND_PATIENCE, ask_again_at, watch_again_at

MAX_CALLS = 2
"""A step that was begun this often without an end, as when a gateway hangs, counts as unanswered."""


@dataclass(frozen=True)
class Call:
    """One request to a gateway, prepared in a transaction and made after its commit."""

    gateway: str
    verb: Literal["charge", "refund", "look_up"]
    transfer: Transfer
    position: int = 0
    return_url: str | None = None
    """For a charge that the customer is there to authenticate."""


def instrument(method: Method) -> Instrument:
    return Instrument(method.account, method.id, method.serial, method.kind, method.token, method.customer)


def call_for(tx: Transaction, attempt: Attempt, *, sending: bool, position: int = 0) -> Call:
    method = tx.row(Method, attempt.method_serial)
    # A refusal of a later send says nothing of the first, which may have paid before the token was deleted.
    first_paypal_charge = sending and attempt.sends == 1 and attempt.kind == "charge" and method.kind == "paypal"
    transfer = Transfer(
        attempt=attempt.id,
        instrument=instrument(method),
        amount=attempt.amount,
        debt=attempt.debt,
        invoices=attempt.invoices,
        created_at=attempt.created_at,
        now=tx.now,
        reference=attempt.reference,
        refund_of=tx.row(Attempt, attempt.refund_of).reference if attempt.refund_of else None,
        paid_before=payments.last_paid_reference(tx.session, method) if first_paypal_charge else None,
    )
    return Call(attempt.gateway, attempt.kind if sending else "look_up", transfer, position)


def prepare_call(tx: Transaction, round_: Round) -> Call | None:
    """The call to make once this transaction is committed. None if the round moved on without one."""
    attempt = tx.row(Attempt, round_.attempt) if round_.attempt else _begin(tx, round_)
    if attempt is None:
        return None
    if attempt.kind == "charge" and attempt.sends == 0 and _has_refused_fraction(tx, attempt):
        _blocked(tx, round_, attempt, Reply(Outcome.FAULT, code=CURRENCY_STEP))
        return None
    if round_.calls >= MAX_CALLS:
        _unanswered(tx, round_, attempt, Reply(Outcome.UNKNOWN))
        return None
    round_.calls += 1
    round_.asking = round_.asking or (attempt.sends > 0 and not _may_resend(tx, round_, attempt))
    if not round_.asking:
        attempt.sends, attempt.sent_at = attempt.sends + 1, tx.now
    call = call_for(tx, attempt, sending=not round_.asking, position=round_.position)
    # By the time an attempt is sent again, the customer has left.
    return replace(call, return_url=round_.return_url) if call.verb == "charge" and attempt.sends == 1 else call


def _has_refused_fraction(tx: Transaction, attempt: Attempt) -> bool:
    """An invoice never changes, so one from before its gateway declared a step can still have a fraction."""
    gateway = tx.resources.gateways.get(attempt.gateway)
    if gateway is None or attempt.currency not in gateway.currency_steps:
        return False
    return not limits_of({attempt.gateway: gateway}).fits(attempt.amount)


def _begin(tx: Transaction, round_: Round) -> Attempt | None:
    invoices = handler_for(round_).open_invoices(tx, round_)
    if (method := next_method(tx, round_, invoices)) is None:
        return None
    named = [tx.row(Invoice, round_.invoice)] if round_.is_refund and round_.invoice else invoices
    attempt = new_attempt(tx, round_, method)
    attempt.invoices = tuple(str(invoice.number) for invoice in named)
    # A refund has reserved its sum, and a purchase or a fee belongs to this round alone.
    claim(tx, tx.add(attempt), [invoice.debt for invoice in invoices] or [round_.id])
    round_.attempt, round_.asking = attempt.id, False
    return attempt


def claim(tx: Transaction, attempt: Attempt, debts: list[str]) -> None:
    for debt in debts:
        if other := tx.find(Claim, debt):
            raise InvariantViolation(f"Attempt {other.attempt} already claims what attempt {attempt.id} would pay.")
        tx.add(Claim(debt=debt, attempt=attempt.id))


def _may_resend(tx: Transaction, round_: Round, attempt: Attempt) -> bool:
    gateway = tx.resources.gateways.get(attempt.gateway)
    if gateway is None or tx.now + 2 * CALL_TIMEOUT >= attempt.created_at + gateway.key_life:
        return False
    if attempt.kind == "refund":
        return True
    usable = tx.row(Method, attempt.method_serial).state in ("provisional", "stored")
    return usable and not round_.halted and not tx.holds(tx.account(round_.account))


def record_reply(tx: Transaction, attempt: Attempt, reply: Reply, call: Call | None = None) -> None:
    """Record a gateway's reply or, without a `call`, the seller's decision. Safe to repeat, and in any order."""
    round_ = tx.row(Round, attempt.round)
    with tx.acting_for(round_.origin if call or round_.is_purchase else tx.origin):
        if attempt.state != "undecided":
            if attempt.state != "paid" and reply.outcome is Outcome.PAID:
                _arrived_late(tx, attempt, reply)
            elif reply.outcome is Outcome.PAID:
                attempt.reference = attempt.reference or reply.reference  # The seller's decision had none.
            return
        attempt.reference = reply.reference or attempt.reference
        if reply.outcome is Outcome.PAID:
            _paid(tx, round_, attempt)
        elif reply.outcome.declined:
            _declined(tx, round_, attempt, reply)
        elif call and call.position == round_.position:
            _undecided(tx, round_, attempt, reply, looked_up=call.verb == "look_up")


def _paid(tx: Transaction, round_: Round, attempt: Attempt) -> None:
    _close(tx, round_, attempt, "paid")
    clear_fixed_fault(tx, tx.account(round_.account))
    on_round_paid(tx, round_, attempt)


def _declined(tx: Transaction, round_: Round, attempt: Attempt, reply: Reply) -> None:
    _close(tx, round_, attempt, "declined")
    attempt.reason, attempt.code = reply.outcome.value, reply.code
    clear_fixed_fault(tx, tx.account(round_.account))
    if attempt.kind == "refund":
        _end_refund(tx, round_, attempt, reply.code)
        return
    why = {"invoices": attempt.invoices, "reference": attempt.reference, "reason": attempt.reason}
    fields = attempt.event_fields | {"gateway_code": reply.code}
    tx.emit(EventType.PAYMENT_FAILED, round_.account, round_.subscription, **fields, **why)
    if not round_.is_purchase:
        note_failure(tx, handler_for(round_).open_invoices(tx, round_))
    method = tx.row(Method, attempt.method_serial)
    method.blocked = method.blocked or reply.outcome is Outcome.HARD
    round_.passed += (method.serial,)
    # The notice must say that the customer can still authenticate, whatever the other methods replied.
    if round_.failure != Outcome.AUTHENTICATION_REQUIRED:
        round_.failure = attempt.reason
    round_.asked = 0
    tx.unsettled.append(round_)


def _end_refund(tx: Transaction, round_: Round, attempt: Attempt, code: str | None) -> None:
    emit_for(tx, EventType.REFUND_FAILED, attempt, gateway_code=code)
    on_round_failed(tx, round_, Code.NOT_REFUNDABLE)


def _undecided(tx: Transaction, round_: Round, attempt: Attempt, reply: Reply, *, looked_up: bool) -> None:
    never_arrived = reply.outcome is Outcome.NO_TRACE or attempt.reference is None  # As far as anyone can tell.
    if reply.outcome is Outcome.FAULT and not looked_up and attempt.sends == 1:
        _blocked(tx, round_, attempt, reply)
    elif looked_up and never_arrived and _may_resend(tx, round_, attempt):
        _advance(round_)
        round_.asking = False
    elif reply.outcome is Outcome.NO_TRACE and _lag_has_passed(tx, attempt):
        _lost(tx, round_, attempt)
    else:
        _unanswered(tx, round_, attempt, reply)


def _lost(tx: Transaction, round_: Round, attempt: Attempt) -> None:
    """A new attempt follows, but a gateway that loses one after another has to be looked into."""
    earlier = faults_in(tx.session, round_.id).get(str(attempt.method_serial))
    abandon(tx, round_, attempt)
    if payments.count_abandoned(tx.session, round_.id, attempt.method_serial) < MAX_LOST_ATTEMPTS:
        return
    if attempt.kind == "refund":
        _end_refund(tx, round_, attempt, NO_TRACE)
    else:
        _after_fault(tx, round_, attempt, NO_TRACE, earlier)


def abandon(tx: Transaction, round_: Round, attempt: Attempt) -> None:
    _close(tx, round_, attempt, "abandoned")
    watch(tx, attempt)
    emit_for(tx, EventType.PAYMENT_ABANDONED, attempt)
    tx.unsettled.append(round_)


def _lag_has_passed(tx: Transaction, attempt: Attempt) -> bool:
    lag = tx.resources.gateways[attempt.gateway].reporting_lag
    return tx.now >= (attempt.sent_at or attempt.created_at) + CALL_TIMEOUT + lag


def _unanswered(tx: Transaction, round_: Round, attempt: Attempt, reply: Reply) -> None:
    _advance(round_)
    round_.asking = True
    fault = (reply.code or "rejected") if reply.outcome is Outcome.FAULT else None
    if fault and fault != round_.fault:
        emit_for(tx, EventType.PAYMENT_BLOCKED, attempt, gateway_code=fault)
    round_.fault = fault
    _ask_later(tx, round_)
    if attempt.unanswered:
        return
    attempt.unanswered = True
    emit_for(tx, EventType.REFUND_PENDING if attempt.kind == "refund" else EventType.PAYMENT_PENDING, attempt)
    if round_.subscription_serial:
        tx.touch(tx.row(Subscription, round_.subscription_serial))


def _blocked(tx: Transaction, round_: Round, attempt: Attempt, reply: Reply) -> None:
    earlier = faults_in(tx.session, round_.id).get(str(attempt.method_serial))
    _close(tx, round_, attempt, "blocked")
    _after_fault(tx, round_, attempt, reply.code, earlier)


def _after_fault(tx: Transaction, round_: Round, attempt: Attempt, code: str | None, earlier: Fault | None) -> None:
    """No money moved, and the customer is not at fault. A charge goes on to the next method; a refund has no other."""
    account = tx.account(round_.account)
    attempt.code, round_.fault = code, code or "rejected"
    new = earlier is None or earlier.code != round_.fault
    if new:
        emit_for(tx, EventType.PAYMENT_BLOCKED, attempt, gateway_code=round_.fault)
    if new or account.attention is None:
        request_attention(tx, account, GATEWAY_FAULT)
    if attempt.kind == "charge":
        round_.passed, round_.asked = (*round_.passed, str(attempt.method_serial)), 0
        tx.unsettled.append(round_)
    elif earlier and tx.now >= round_.opened_at + REFUND_PATIENCE:
        _end_refund(tx, round_, attempt, round_.fault)
    else:
        _ask_later(tx, round_)


def emit_for(tx: Transaction, kind: EventType, attempt: Attempt, **details: object) -> None:
    if kind in (EventType.REFUND_PENDING, EventType.REFUND_FAILED):
        details = {"invoice": next(iter(attempt.invoices), None), **details}
    subscription = tx.row(Round, attempt.round).subscription if attempt.round else None
    tx.emit(kind, attempt.account, subscription, **details, **attempt.event_fields)


def _ask_later(tx: Transaction, round_: Round) -> None:
    round_.due_at, round_.asked = ask_again_at(tx.now, asked=round_.asked), round_.asked + 1
    hand_over(tx, round_)


def hand_over(tx: Transaction, round_: Round) -> None:
    """A record's workflow is short-lived, so the account's workflow takes over a round that has to wait."""
    if Workflow.parse(round_.owner).kind == "record":
        round_.owner = account_workflow(round_.account)
    tx.touch(round_)


def _advance(round_: Round) -> None:
    round_.position, round_.calls = round_.position + 1, 0


def _close(tx: Transaction, round_: Round, attempt: Attempt, state: AttemptState) -> None:
    attempt.state, attempt.decided_at = state, tx.now
    _advance(round_)
    round_.attempt, round_.asking, round_.due_at = None, False, min(round_.due_at or tx.now, tx.now)
    tx.touch(round_)
    if state != "blocked":
        round_.fault = None
    if state != "paid":
        payments.release_claims(tx.session, attempt)
    if tx.row(Method, attempt.method_serial).state == "removed":
        tx.touch(tx.account(attempt.account))  # It can be detached now.


def watch(tx: Transaction, attempt: Attempt) -> None:
    """Look a given-up attempt up again later."""
    attempt.watch_at, attempt.watched = watch_again_at(tx.now, watched=attempt.watched), attempt.watched + 1
    tx.touch(tx.account(attempt.account))


def _arrived_late(tx: Transaction, attempt: Attempt, reply: Reply) -> None:
    attempt.state, attempt.decided_at, attempt.watch_at = "paid", tx.now, None
    attempt.reference = reply.reference or attempt.reference
    if attempt.kind == "charge":
        announce_payment(tx, attempt, (), None)
        return_stray_money(tx, attempt)
    else:
        request_attention(tx, tx.account(attempt.account), "late_refund")
