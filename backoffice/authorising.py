"""Whether a key may send a command, and who is recorded as sending it. The API and the console both ask here."""

from typing import TypeVar

from backoffice.keys import Caller, key_named
from billing.commands.results import has_final_result
from billing.resources import Resources
from billing.transaction import Transaction, reading
from duebook.commands import ChangePlan, Command, Subscribe
from duebook.errors import Code, Refused
from models.subscriptions import latest_subscription
from rules.roles import forbidden_fields, may_send, sends_as_seller

C = TypeVar("C", bound=Command)


def authorised(resources: Resources, caller: Caller, command: C) -> C:
    """The command to preview or send, with the key's name as its `actor`. Raises `Refused` as `forbidden`.

    It may read the books, so call it from a thread.
    """
    kind = type(command)
    if not may_send(caller.role, kind):
        raise _forbidden(caller, f"send {kind.do}")
    if field := next(filter(command.sets, forbidden_fields(caller.role, kind)), None):
        raise _forbidden(caller, f"set {field}", about=field)
    if isinstance(command, Subscribe | ChangePlan) and command.plan and not sends_as_seller(caller.role, kind):
        with reading(resources) as tx:
            if (plan := tx.policy.plans.get(command.plan)) and not plan.public and not _keeps_its_plan(tx, command):
                raise _forbidden(caller, f"give plan `{command.plan}`, which is not public", about="plan")
    if caller.name:
        if command.actor not in (None, caller.name):
            raise Refused(Code.FORBIDDEN, f"This key acts as {caller.name}, so leave `actor` out.", about="actor")
        return command.model_copy(update={"actor": caller.name})
    if command.actor:
        with reading(resources) as tx:
            # The name may have been free when the command was first sent.
            if (key := key_named(tx.session, command.actor)) and not has_final_result(tx, command):
                raise Refused(Code.FORBIDDEN, f"Only the key named {key.name} may act as {key.name}.", about="actor")
    return command


def _keeps_its_plan(tx: Transaction, command: Subscribe | ChangePlan) -> bool:
    """Naming the current plan only takes a scheduled change back, which a customer may do."""
    own = latest_subscription(tx.session, command.subscription) if isinstance(command, ChangePlan) else None
    return own is not None and own.schedule.current.plan_id == command.plan


def _forbidden(caller: Caller, to: str, *, about: str | None = None) -> Refused:
    return Refused(Code.FORBIDDEN, f"A key with the role {caller.role} may not {to}.", about=about)
