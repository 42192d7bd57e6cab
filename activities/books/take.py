"""Taking a command: once, whatever is repeated, and only after all that is due."""

import json
import re
from decimal import Decimal
from hashlib import sha256
from typing import Any

from sqlmodel import col, select

from activities.books.agenda import Agenda, agenda_of
from activities.books.handlers import carry_out
from activities.books.settle import REFUSALS
from activities.books.transaction import Transaction
from activities.books.visit import Stay, visiting
from activities.messages import Delivery, Message, Refusal, Standing
from activities.world import World
from duebook.addresses import Workflow
from duebook.commands import Command, OnHolds, Record, Subscribe, parse_command
from duebook.errors import Code, DuebookError, Refused
from duebook.events import EventType
from duebook.fields import ID_PATTERN
from duebook.state import Answer
from models.accounts import Account
from models.feed import Result
from models.invoices import Invoice
from models.payments import Origin, Round
from models.timing import Alarm

UNKEYED = "delivery"
OTHERS_CHECKED = 20


class OthersFirst(DuebookError):
    """Another workflow of the account has a step due. The command is delivered again in a moment."""


def take(world: World, delivery: Delivery, *, patient: bool = True) -> Standing:
    command = None
    try:
        command = read_command(Workflow.parse(delivery.workflow), delivery.message)
        with visiting(world, delivery, command.do) as stay:
            return _take(stay, delivery.message, command, patient=patient)
    except Refused as refused:
        return refuse(world, delivery, refused, command)


def read_command(workflow: Workflow, message: Message) -> Command:
    if message.unreadable:
        raise Refused(Code.INVALID, f"{_name(message)}: {message.unreadable}.")
    target: dict[str, object] = {workflow.kind: workflow.name} if workflow.kind in ("account", "subscription") else {}
    command = parse_command(message.name, message.payload, target)
    wanted = Workflow.of(command)
    if wanted.kind != workflow.kind or (wanted != workflow and not isinstance(command, Record)):
        place = "" if isinstance(command, Record) else f", with the id {wanted.id}"
        raise Refused(Code.INVALID, f"{command.do} goes to a workflow of type {wanted.type}{place}.")
    return command


def account_for(stay: Stay, command: Command, agenda: Agenda) -> Account | None:
    return stay.tx.enter(command.account) if isinstance(command, Subscribe) else agenda.account


def _take(stay: Stay, message: Message, command: Command, *, patient: bool) -> Standing:
    tx, agenda = stay.tx, stay.agenda()
    account = account_for(stay, command, agenda)
    result = _earlier_result(tx, message, command)
    if result is None and not agenda.due(tx.now):
        if patient and not isinstance(command, OnHolds):
            _wait_for_others(tx)
        result = _apply(tx, message, command, account)
    return _reply(stay, result)


def _wait_for_others(tx: Transaction) -> None:
    due = select(Alarm.workflow).where(col(Alarm.account).in_(tx.accounts), col(Alarm.next_at) <= tx.now)
    others = due.where(Alarm.workflow != tx.workflow, ~col(Alarm.workflow).startswith("record/"))
    for other in tx.session.exec(others.limit(OTHERS_CHECKED)).all() if tx.accounts else ():
        # An alarm is also due when its workflow has only to read the books again, which nobody need wait for.
        if agenda_of(tx, Workflow.parse(other)).due(tx.now):
            raise OthersFirst(f"Waiting for {other}, which has a step due.")


def _key(message: Message, command: Command) -> tuple[str, str]:
    return ("/".join(command.target or ("all",)), command.key) if command.key else (UNKEYED, message.id)


def _fingerprint(command: Command) -> str:
    """Defaults are left out, so that a field added by a later release does not make a repeat look different."""
    sums = {name: f"{value.normalize():f}" for name, value in command if isinstance(value, Decimal)}  # 5.00 is 5.
    return sha256(json.dumps([command.do, command.payload() | sums], sort_keys=True).encode()).hexdigest()[:32]


def _earlier_result(tx: Transaction, message: Message, command: Command) -> Result | None:
    result = tx.find(Result, (UNKEYED, message.id))
    if result or not command.key or (result := tx.find(Result, _key(message, command))) is None:
        return result
    if result.delivery != message.id and result.round and _frees_key(tx.row(Round, result.round)):
        tx.session.delete(result)
        tx.session.flush()
        return None
    if result.fingerprint != _fingerprint(command):
        raise Refused(Code.KEY_CONFLICT, "That key was already used for another command, or with other fields.")
    return result


def _frees_key(round_: Round) -> bool:
    """A refusal does not use up a key, unless a gateway declined or was left undecided."""
    return round_.refusal in (Code.NO_PAYMENT_METHOD, Code.INVALID)


def _apply(tx: Transaction, message: Message, command: Command, account: Account | None) -> Result:
    tx.origin = Origin(cause=command.do, by=command.by, actor=command.actor)
    start = len(tx.events)
    effect = carry_out(tx, command, account)
    # A purchase is accepted or refused when its round ends.
    own_purchase = effect.round in tx.unsettled and effect.round is not None and effect.round.is_purchase
    if not own_purchase and not isinstance(command, Record):
        named = account.id if account else getattr(command, "account", None)
        about = {"command": command.do, "reason": getattr(command, "reason", None)}
        tx.emit(EventType.COMMAND_ACCEPTED, named, getattr(command, "subscription", None), **about)
        tx.events.insert(start, tx.events.pop())
    target, key = _key(message, command)
    result = Result(
        target=target,
        key=key,
        delivery=message.id,
        fingerprint=_fingerprint(command),
        at=tx.now,
        round=effect.round.id if effect.round else None,
        invoice=effect.invoice.serial if effect.invoice else None,
    )
    return tx.add(result)


def _reply(stay: Stay, result: Result | None) -> Standing:
    """A command is answered when nothing is due, so its answer shows how the rounds that it began went."""
    tx, agenda = stay.tx, stay.conclude()
    if result and result.code:
        return stay.standing(agenda).but(reply=Refusal(code=Code(result.code), message=result.message or ""))
    if result is None or (not result.answered and agenda.due(tx.now)):
        return stay.standing(agenda)
    round_ = tx.row(Round, result.round) if result.round else None
    serial = result.invoice or (round_ and round_.invoice)
    invoice = tx.row(Invoice, serial) if serial else None
    if round_ and round_.refusal:
        code = Code(round_.refusal)
        return stay.standing(agenda).but(reply=Refusal(code=code, message=REFUSALS[code]))
    state, pending = stay.state(agenda), round_ is not None and round_.state == "open"
    if not pending and not result.answered:
        result.answered, result.state = True, state
    standing = stay.standing(agenda, state)
    number = invoice.number if invoice else None
    answer = Answer(outcome="pending" if pending else "done", invoice=number, state=state if pending else result.state)
    return standing.but(reply=answer)


def refuse(world: World, delivery: Delivery, refused: Refused, command: Command | None = None) -> Standing:
    """In a transaction of its own, since all that the command began has been rolled back."""
    message = delivery.message
    with visiting(world, delivery, _name(message)) as stay:
        tx, workflow = stay.tx, stay.workflow
        result = tx.find(Result, (UNKEYED, message.id))
        if result is None:
            known = stay.agenda().account
            account = _account_named(workflow, message) or (known.id if known else None)
            if account:
                tx.enter(account)
            if command:
                tx.origin = Origin(cause=command.do, by=command.by, actor=command.actor)
            subscription = workflow.name if workflow.kind == "subscription" else None
            why: dict[str, Any] = {"code": refused.code.value, "message": refused.message}
            reason = getattr(command, "reason", None)
            tx.emit(EventType.COMMAND_REFUSED, account, subscription, command=_name(message), reason=reason, **why)
            result = tx.add(Result(target=UNKEYED, key=message.id, delivery=message.id, at=tx.now, **why))
        return _reply(stay, result)


def _name(message: Message) -> str:
    return message.name if re.fullmatch(ID_PATTERN, message.name) else "unknown"


def _account_named(workflow: Workflow, message: Message) -> str | None:
    name: object = workflow.name.partition("/")[0]
    if workflow.kind not in ("account", "record"):
        name = message.payload.get("account") if isinstance(message.payload, dict) else None
    return name if isinstance(name, str) and re.fullmatch(ID_PATTERN, name) else None
