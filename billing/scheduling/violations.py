"""Stopping one workflow and answering its commands, when its rows may be unreadable. Only plain columns are read."""

from billing.commands.execute import read_command
from billing.commands.results import UNKEYED, fingerprints, key_of, name_of, record_refusal
from billing.payments.settlement import REFUSALS
from billing.resources import Resources
from billing.scheduling.next_steps import account_behind
from billing.transaction import Transaction, writing
from duebook.addresses import Workflow
from duebook.commands import Command
from duebook.errors import Code, Refused
from duebook.events import EventType
from duebook.state import Answer
from models.accounts import lock_account_only
from models.feed import outcome_of
from models.payloads import ActivityInput, CommandInput, Message, Refusal, Snapshot
from models.timing import NO_ACCOUNT, Wakeup, update_wakeup, why_broken


def mark_broken(resources: Resources, params: ActivityInput, reason: str) -> Snapshot:
    """The workflow takes no step until its account is released."""
    with writing(resources, params.workflow, "broken") as tx:
        account = stop_workflow(tx, reason)
        return Snapshot(now=tx.now, account=account, attention="broken", seen=params.seen)


def stop_workflow(tx: Transaction, reason: str) -> str | None:
    """Returns the id of its account."""
    workflow, account = Workflow.parse(tx.workflow), _lock_account(tx)
    if not (known := why_broken(tx.session, workflow.id)):
        tx.add(Wakeup(workflow=workflow.id, account=account or NO_ACCOUNT, clock=tx.clock))
    earlier = known[0] if known else None
    update_wakeup(tx.session, workflow.id, broken=earlier or reason, attention="broken", next_at=None, woken_by=None)
    if earlier is None:
        subscription = workflow.name if workflow.kind == "subscription" else None
        tx.emit(EventType.ATTENTION_NEEDED, account, subscription, reason=reason)
    return account


def _lock_account(tx: Transaction) -> str | None:
    if (found := lock_account_only(tx.session, account_behind(tx, Workflow.parse(tx.workflow)))) is None:
        return None
    tx.use_clock(found[1])
    return found[0]


def answer_or_refuse(resources: Resources, params: CommandInput, refused: Refused) -> Answer | Refusal:
    """A command that was carried out before the fault appeared is answered, though without a state."""
    message = params.message
    try:
        command = read_command(Workflow.parse(params.workflow), message)
    except Refused as mistake:
        command, refused = None, mistake
    with writing(resources, params.workflow, name_of(message)) as tx:
        account = _lock_account(tx)
        if reply := _earlier_reply(tx, message, command):
            return reply
        record_refusal(tx, message, refused, command, account)
    return Refusal(code=refused.code, message=refused.message)


def _earlier_reply(tx: Transaction, message: Message, command: Command | None) -> Answer | Refusal | None:
    keyed = (*key_of(message, command), fingerprints(tx, command)) if command else None
    if (found := outcome_of(tx.session, [(UNKEYED, key) for key in message.ids], keyed)) is None:
        return None
    code, why, refusal, pending = found
    if code:
        return Refusal(code=Code(code), message=why or "")
    if refusal:
        return Refusal(code=Code(refusal), message=REFUSALS[Code(refusal)])
    return Answer(outcome="pending" if pending else "done")
