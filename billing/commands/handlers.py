"""Finds each command's handler, and checks that its sender is allowed to send it.

A handler is named after its command, as in `extend_grace(tx: Transaction, command: ExtendGrace)`, and is defined in one
of `_MODULES`. It changes the books or raises `Refused`.
"""

from collections.abc import Callable
from inspect import get_annotations, isfunction
from typing import Any

from billing import metadata
from billing.accounts import balance, contacts, erasure, holds, methods, profile
from billing.commands.expectations import refuse_if_stale, refuse_other_sums
from billing.fees import charging
from billing.invoices import autopay, controls, corrections
from billing.lookups import Effect, named_account
from billing.notices import undelivered
from billing.payments import purchases, refunds
from billing.sms import credits
from billing.subscriptions import changes, discounts, dunning, ending, prices, seats, subscribe, trials
from billing.transaction import Transaction
from billing.usage import recording
from duebook.commands import COMMANDS, Command, EraseAccount
from duebook.errors import Code, Refused
from models.accounts import Account

_MODULES = (
    *(balance, contacts, erasure, holds, metadata, methods, profile),
    *(changes, discounts, dunning, ending, prices, seats, subscribe, trials),
    *(autopay, controls, corrections, purchases, refunds),
    *(charging, credits, recording, undelivered),
)
HANDLERS: dict[str, Callable[[Transaction, Any], Effect | None]] = {
    do: function
    for module in _MODULES
    for do, command in COMMANDS.items()
    if isfunction(function := vars(module).get(do)) and get_annotations(function).get("command") is command
}


def carry_out(tx: Transaction, command: Command, account: Account | None) -> Effect:
    _authorise(tx, command, account)
    refuse_if_stale(tx, command, account)
    if command.needs_current_books:
        holds.refuse_while_behind(tx)
    effect = HANDLERS[command.do](tx, command) or Effect()
    refuse_other_sums(tx, command)
    return effect


def _authorise(tx: Transaction, command: Command, account: Account | None) -> None:
    if command.by is None:
        return
    if account and not isinstance(command, EraseAccount):
        named_account(tx, account.id)  # A deleted account has no contacts who could act.
    if command.seller_only:
        raise Refused(Code.SELLER_ONLY, f"Only the seller may send {command.do}.")
    for name in command.seller_only_fields:
        if command.sets(name):
            raise Refused(Code.SELLER_ONLY, f"Only the seller may set {name}.")
    if account:
        contact = contacts.find_contact(tx, account.id, command.by)
        if not (contact and contact.admin):
            raise Refused(Code.NOT_ADMIN, f"That contact is not an administrator of account {account.id}.")
