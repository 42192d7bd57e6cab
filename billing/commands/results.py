"""Stores each command's result, so that a repeat, a retry or a reset does nothing twice."""

import json
import re
from decimal import Decimal
from hashlib import sha256
from typing import Any

from billing.accounts.holds import books_are_behind
from billing.transaction import Transaction
from duebook.addresses import ALL_ACCOUNTS, Workflow
from duebook.commands import Command, Hold, OnHolds
from duebook.errors import Code, Refused
from duebook.events import EventType
from duebook.fields import ID_PATTERN
from models.accounts import is_erased
from models.clock import unix_milliseconds
from models.feed import Counter, Result, keyed_result_of
from models.keys import is_key_name
from models.payloads import Message
from models.payments import Origin, Round
from models.personal_data import ERASED
from models.personal_data.columns import erased_origin
from models.timing import everyone

UNKEYED = "delivery"
_FREE_THE_KEY = (Code.NO_PAYMENT_METHOD, Code.INVALID)


class MayHaveRun(Refused):
    """A command was recovered from a history, and the books do not show whether it already ran."""

    def __init__(self) -> None:
        super().__init__(
            Code.INVALID,
            "The command came again from a workflow's history, and the books cannot say whether it was carried out. "
            "Check, and send it again if it was not.",
        )


def key_of(message: Message, command: Command) -> tuple[str, str]:
    return (_target_of(command), command.key) if command.key else (UNKEYED, message.id)


def _target_of(command: Command) -> str:
    return "/".join(command.target or ("all",))


def key_is_taken(tx: Transaction, command: Command) -> bool:
    """Whether this or any other command has been accepted under its key."""
    return tx.find(Result, (_target_of(command), command.key)) is not None


def has_final_result(tx: Transaction, command: Command) -> bool:
    """Whether sending it again is certain to do nothing."""
    result = tx.find(Result, (_target_of(command), command.key)) if command.key else None
    if result is None or result.fingerprint not in fingerprints(tx, command):
        return False
    round_ = tx.row(Round, result.round) if result.round else None
    return round_ is None or (round_.state != "open" and round_.refusal not in _FREE_THE_KEY)


def fingerprints(tx: Transaction, command: Command) -> tuple[str, ...]:
    """Those that its result may have. The first is the one to store.

    An actor that is an API key's name is left out, since a repeat may come with another key. It is in the second,
    because that key may be younger than the result.
    """
    if command.key and command.actor and is_key_name(tx.session, command.actor):
        return fingerprint(command.model_copy(update={"actor": None})), fingerprint(command)
    return (fingerprint(command),)


def fingerprint(command: Command) -> str:
    """Defaults are left out, so that a field added by a later release does not make a repeat look different."""
    sums = {name: f"{value.normalize():f}" for name, value in command if isinstance(value, Decimal)}  # 5.00 is 5.
    return sha256(json.dumps([command.do, command.payload() | sums], sort_keys=True).encode()).hexdigest()[:32]


def result_of_delivery(tx: Transaction, message: Message) -> Result | None:
    return next(filter(None, (tx.find(Result, (UNKEYED, name)) for name in message.ids)), None)


def result_without_reading(tx: Transaction, workflow: Workflow, message: Message) -> Result | None:
    """A worker that could open a sealed command may have stored its result under the key that is inside."""
    if (result := result_of_delivery(tx, message)) or not message.sealed:
        return result
    return keyed_result_of(tx.session, "all" if workflow.id == ALL_ACCOUNTS else workflow.id, message.ids)


def earlier_result(tx: Transaction, message: Message, command: Command) -> Result | None:
    result = result_of_delivery(tx, message)
    if result or not command.key or (result := tx.find(Result, key_of(message, command))) is None:
        return result
    refusal = result.delivery not in message.ids and result.round and tx.row(Round, result.round).refusal
    # A refusal does not use up a key, unless a gateway declined or was left undecided.
    if refusal in _FREE_THE_KEY:
        _copy(tx, result, result.delivery)
        tx.session.delete(result)
        tx.session.flush()
        return None
    if result.fingerprint not in fingerprints(tx, command):
        raise Refused(Code.KEY_CONFLICT, "That key was already used for another command, or with other fields.")
    return result


def store_under_each_id(tx: Transaction, message: Message, result: Result) -> None:
    """The runs that a reset came from may be reset again, and their histories expire before this one's."""
    for name in message.ids if message.originals else ():
        _copy(tx, result, name)


def _copy(tx: Transaction, result: Result, delivery: str) -> None:
    if tx.find(Result, (UNKEYED, delivery)) is None:
        copy: dict[str, Any] = {**dict(result), "target": UNKEYED, "key": delivery}
        tx.add(Result(**copy))


def refuse_if_it_may_have_run(tx: Transaction, message: Message, command: Command) -> None:
    """For a command that has no result. One with a key or an id of its own is always safe to execute."""
    if command.key or command.high_volume:
        return
    if message.untraceable or (message.sent_at and _backup_may_lack(tx, message.sent_at)):
        raise MayHaveRun


def _backup_may_lack(tx: Transaction, sent_at: int) -> bool:
    return books_are_behind(tx) or sent_at <= tx.row(Counter, "adopted_at").value


def keep_holds_in_order(tx: Transaction, message: Message, command: OnHolds) -> None:
    """A new run may take a hold before the sweep finds the run that a release was left in."""
    name = f"held/{command.account or everyone()}"
    latest = tx.find(Counter, name)
    if isinstance(command, Hold):
        latest = latest or tx.add(Counter(name=name))
        latest.value = max(latest.value, message.sent_at or unix_milliseconds())
    elif latest and message.sent_at and message.sent_at < latest.value:
        raise Refused(Code.ON_HOLD, "The release came from a workflow's history, and a hold has been taken since.")


def record_refusal(
    tx: Transaction, message: Message, refused: Refused, command: Command | None, account: str | None
) -> Result:
    if command:
        tx.origin = Origin(cause=command.do, by=command.by, actor=command.actor)
    subscription = subscription_named(Workflow.parse(tx.workflow), message)
    why: dict[str, Any] = {"code": refused.code.value, "message": refused.message}
    reason = command.reason if command else None
    if command and command.by and is_erased(tx.session, account):  # A late command must not bring a contact back.
        tx.origin, reason = erased_origin(tx.origin), reason and ERASED
    tx.emit(EventType.COMMAND_REFUSED, account, subscription, command=name_of(message), reason=reason, **why)
    return tx.add(Result(target=UNKEYED, key=message.id, delivery=message.id, at=tx.now, **why))


def subscription_named(workflow: Workflow, message: Message) -> str | None:
    if workflow.kind != "record":
        return workflow.name if workflow.kind == "subscription" else None
    name = message.payload.get("subscription") if isinstance(message.payload, dict) else None
    return name if isinstance(name, str) and re.fullmatch(ID_PATTERN, name) else None


def name_of(message: Message) -> str:
    return message.name if re.fullmatch(ID_PATTERN, message.name) else "unknown"
