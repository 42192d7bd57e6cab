"""Moving a round on to its next method, and ending it. What differs between purposes is in `round_handlers`."""

from collections.abc import Sequence
from typing import assert_never

from billing.payments.method_choice import Paid
from billing.payments.recovered_transfers import use_recovered
from billing.payments.round_handlers import handler_for
from billing.transaction import Transaction
from duebook.errors import Code
from duebook.events import EventType
from models.accounts import Method
from models.invoices import Invoice
from models.payments import Attempt, Round

REFUSALS = {
    Code.PAYMENT_DECLINED: "The payment was declined.",
    Code.NO_PAYMENT_METHOD: "There is no payment method that can be tried.",
    Code.INVALID: "The gateway rejected Duebook's set-up or the method's token; no money moved.",
    Code.ENDED: "What was to be paid for has ended; any money that arrives goes back.",
    Code.NOT_REFUNDABLE: "The gateway turned the refund down. Return the money another way, then record the reversal.",
}


def settle_rounds(tx: Transaction) -> None:
    """End the rounds that need no gateway, and choose a method for the rest. Ending one may open others."""
    while tx.unsettled:
        round_ = tx.unsettled.pop(0)
        if round_.state != "open" or round_.attempt:
            continue
        handler = handler_for(round_)
        invoices = handler.open_invoices(tx, round_)
        if recovered := handler.recovered_transfer(tx, round_, invoices):
            on_round_paid(tx, round_, use_recovered(tx, round_, recovered, invoices))
        else:
            next_method(tx, round_, invoices)


def next_method(tx: Transaction, round_: Round, invoices: Sequence[Invoice]) -> Method | None:
    """The method to try now. None if the round has to wait, or has ended instead."""
    match decision := handler_for(round_).decide(tx, round_, invoices):
        case Method() | None:
            return decision
        case Paid(attempt):
            on_round_paid(tx, round_, attempt)
        case Code():
            on_round_failed(tx, round_, decision)
        case _:
            assert_never(decision)
    return None


def on_round_paid(tx: Transaction, round_: Round, attempt: Attempt | None) -> None:
    """The round's money has moved, or none was needed."""
    round_.state = "paid"
    _end(tx, round_, Code.ENDED if round_.unwanted else None)
    handler_for(round_).on_paid(tx, round_, attempt)


def on_round_failed(tx: Transaction, round_: Round, refusal: Code) -> None:
    """No method paid. A halted round is dropped instead: nobody is dunned or notified."""
    round_.state = "dropped" if round_.halted else "failed"
    _end(tx, round_, refusal)
    if round_.only and (method := tx.row(Method, round_.only)).state == "provisional":
        method.state = "gone"
    handler_for(round_).on_failed(tx, round_)


def _end(tx: Transaction, round_: Round, refusal: Code | None) -> None:
    round_.due_at, round_.attempt, round_.fault, round_.refusal = None, None, None, refusal
    tx.touch(round_)
    if (account := tx.account(round_.account)).deleted_at:
        tx.touch(account)
    if round_.is_purchase:
        about = (round_.account, round_.subscription)
        if refusal:
            why = {"code": refusal.value, "message": REFUSALS[refusal]}
            tx.emit(EventType.COMMAND_REFUSED, *about, command=round_.origin.cause, reason=round_.origin.reason, **why)
        else:
            tx.emit(EventType.COMMAND_ACCEPTED, *about, command=round_.origin.cause, reason=round_.origin.reason)
