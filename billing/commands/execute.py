"""Executes a command exactly once, however often it is delivered, and only after every step that is due."""

import re
from contextlib import suppress

import structlog

from billing.attention import request_attention
from billing.commands import results
from billing.commands.handlers import carry_out
from billing.payments.settlement import REFUSALS
from billing.resources import Resources
from billing.scheduling.interruptions import recovery_first
from billing.scheduling.next_steps import NextSteps, next_steps_of
from billing.scheduling.workflow_transaction import WorkflowTransaction, workflow_transaction
from billing.transaction import InvariantViolation, Transaction
from duebook.addresses import Workflow
from duebook.commands import Command, OnHolds, Subscribe, parse_command
from duebook.errors import Code, DuebookError, Refused
from duebook.events import EventType
from duebook.fields import ID_PATTERN
from duebook.state import Answer
from models.accounts import Account
from models.columns import UnreadableValue
from models.feed import Result
from models.invoices import Invoice
from models.payloads import CommandInput, Message, Refusal, Snapshot
from models.payments import Origin, Round
from models.subscriptions import account_of
from models.timing import others_due
from rules.steps import StepKind

OTHERS_CHECKED = 20
log = structlog.get_logger()


class OthersFirst(DuebookError):
    """Another workflow of the account has a step due. The command is delivered again in a moment."""


def execute_command(resources: Resources, params: CommandInput, *, patient: bool = True) -> Snapshot:
    command = None
    try:
        command = read_command(Workflow.parse(params.workflow), params.message)
        with workflow_transaction(resources, params, command.do) as wtx:
            return _execute(wtx, params, command, patient=patient)
    except Refused as refused:
        return refuse(resources, params, refused, command)


def read_command(workflow: Workflow, message: Message) -> Command:
    if message.unreadable:
        raise Refused(Code.INVALID, f"{results.name_of(message)}: {message.unreadable}.")
    target: dict[str, object] = {workflow.kind: workflow.name} if workflow.kind in ("account", "subscription") else {}
    command = parse_command(message.name, message.payload, target)
    wanted = Workflow.of(command)
    if wanted.kind != workflow.kind or (wanted != workflow and not command.high_volume):
        place = "" if command.high_volume else f", with the id {wanted.id}"
        raise Refused(Code.INVALID, f"{command.do} goes to a workflow of type {wanted.type}{place}.")
    return command


def account_for(wtx: WorkflowTransaction, command: Command, next_steps: NextSteps) -> Account | None:
    return wtx.tx.enter(command.account) if isinstance(command, Subscribe) else next_steps.account


def was_handled(tx: Transaction, workflow: Workflow, message: Message) -> bool:
    if results.result_without_reading(tx, workflow, message):
        return True
    try:
        return tx.find(Result, results.key_of(message, read_command(workflow, message))) is not None
    except Refused:
        return False


def _execute(wtx: WorkflowTransaction, params: CommandInput, command: Command, *, patient: bool) -> Snapshot:
    tx, next_steps, message = wtx.tx, wtx.next_steps(), params.message
    account = account_for(wtx, command, next_steps)
    result = results.earlier_result(tx, message, command)
    # A release that is yet to be recovered must not end a hold that was sent after it.
    at_once = params.at_once and isinstance(command, OnHolds) and not tx.is_recovering
    due = next_steps.due(tx.now)
    if result is None and (due is None or at_once or (params.recovered and due.kind is StepKind.RECOVER)):
        results.refuse_if_it_may_have_run(tx, message, command)
        if isinstance(command, OnHolds):
            results.keep_holds_in_order(tx, message, command)
        elif patient:
            _wait_for_others(tx)
        result = _apply(tx, message, command, account)
    if result:
        results.store_under_each_id(tx, message, result)
    return _reply(wtx, result, at_once=at_once or params.recovered)


def _wait_for_others(tx: Transaction) -> None:
    others = others_due(tx.session, tx.workflow, tx.accounts, tx.now, limit=OTHERS_CHECKED) if tx.accounts else ()
    for other in map(Workflow.parse, others):
        # A wakeup is also due when its workflow only has to read the books again, and the command need not wait then.
        # A workflow that cannot read its books reports that itself.
        with suppress(InvariantViolation, UnreadableValue):
            if recovery_first(tx, other, next_steps_of(tx, other)).due(tx.now):
                raise OthersFirst(f"Waiting for {other.id}, which has a step due.")


def _apply(tx: Transaction, message: Message, command: Command, account: Account | None) -> Result:
    tx.origin = Origin(cause=command.do, by=command.by, actor=command.actor, reason=command.reason)
    start = len(tx.events)
    effect = carry_out(tx, command, account)
    # A purchase is accepted or refused when its round ends.
    own_purchase = effect.round in tx.unsettled and effect.round is not None and effect.round.is_purchase
    if not own_purchase and (command.reason or not command.high_volume):
        subscription = getattr(command, "subscription", None)
        named = account.id if account else getattr(command, "account", None)
        named = named or (subscription and account_of(tx.session, subscription))  # A usage event locks no account.
        about: dict[str, object] = {"command": command.do, "reason": command.reason}
        about |= {"now": True} if getattr(command, "now", False) else {}
        tx.emit(EventType.COMMAND_ACCEPTED, named, subscription, **about)
        tx.events.insert(start, tx.events.pop())
    target, key = results.key_of(message, command)
    result = Result(
        target=target,
        key=key,
        delivery=message.id,
        fingerprint=results.fingerprints(tx, command)[0],
        at=tx.now,
        round=effect.round.id if effect.round else None,
        invoice=effect.invoice.serial if effect.invoice else None,
    )
    return tx.add(result)


def _reply(wtx: WorkflowTransaction, result: Result | None, *, at_once: bool = False) -> Snapshot:
    """A command is answered when nothing is due, so its answer shows how the rounds that it began went."""
    tx, next_steps = wtx.tx, wtx.conclude()
    if result and result.code:
        return wtx.snapshot(next_steps).but(reply=Refusal(code=Code(result.code), message=result.message or ""))
    if result is None or (not result.answered and not at_once and next_steps.due(tx.now)):
        return wtx.snapshot(next_steps)
    round_ = tx.row(Round, result.round) if result.round else None
    serial = result.invoice or (round_ and round_.invoice)
    invoice = tx.row(Invoice, serial) if serial else None
    if round_ and round_.refusal:
        code = Code(round_.refusal)
        return wtx.snapshot(next_steps).but(reply=Refusal(code=code, message=REFUSALS[code]))
    state, pending = wtx.state(next_steps), round_ is not None and round_.state == "open"
    if not pending and not result.answered:
        result.answered, result.state = True, state
    snapshot = wtx.snapshot(next_steps, state)
    number = invoice.number if invoice else None
    first = None if pending else result.state  # Erasure blanks it too.
    answer = Answer(outcome="pending" if pending else "done", invoice=number, state=first or state)
    return snapshot.but(reply=answer)


def refuse(resources: Resources, params: CommandInput, refused: Refused, command: Command | None = None) -> Snapshot:
    """Record a refusal in a new transaction, because the command's own has been rolled back."""
    message = params.message
    with workflow_transaction(resources, params, results.name_of(message)) as wtx:
        tx = wtx.tx
        if (result := results.result_without_reading(tx, wtx.workflow, message)) is None:
            known = wtx.next_steps().account
            subscription = results.subscription_named(wtx.workflow, message)
            name = _account_named(wtx.workflow, message) or (known.id if known else None)
            name = name or (account_of(tx.session, subscription) if subscription else None)
            account = tx.enter(name) if name else None
            result = results.record_refusal(tx, message, refused, command, name)
            if account and isinstance(refused, results.MayHaveRun):
                request_attention(tx, account, "command_not_repeated")
            if message.sealed:
                log.error("a sealed command was refused", command=results.name_of(message), reason=message.unreadable)
            # The sender of a signal hears of no refusal, and did nothing wrong if the worker lacks a key.
            if account and message.sealed and message.is_signal:
                request_attention(tx, account, "command_not_opened")
        results.store_under_each_id(tx, message, result)
        return _reply(wtx, result)


def _account_named(workflow: Workflow, message: Message) -> str | None:
    name: object = workflow.name.partition("/")[0]
    if workflow.kind not in ("account", "record"):
        name = message.payload.get("account") if isinstance(message.payload, dict) else None
    return name if isinstance(name, str) and re.fullmatch(ID_PATTERN, name) else None
