"""A subcommand for each command, made from its type."""

import asyncio
from contextlib import suppress
from decimal import Decimal
from inspect import Parameter, Signature
from pathlib import Path
from typing import Annotated, Any
from uuid import uuid4

import typer

from adapters import formats
from adapters.command_inputs import command_from
from cli.connections import open_client, open_resources, run, wait_for_workers
from cli.flags import Flag, flags_of
from cli.output import AsJson, note, option, print_json, say
from cli.views import print_preview, print_state, print_steps
from duebook.commands import (
    COMMANDS,
    AddCharge,
    AdjustBalance,
    AdjustCredits,
    Command,
    CreditInvoice,
    EraseAccount,
    RecordPayment,
    RecordSms,
    Refund,
    ReissueInvoice,
    Reprice,
    SetPrice,
    VoidInvoice,
)
from duebook.errors import BadInput, Refused, Unavailable
from duebook.state import AccountState, Answer, SubscriptionState, Upcoming

_Preview = Annotated[bool, typer.Option("--preview", help="Show what it would cost, and change nothing.")]
_NoWait = Annotated[bool, typer.Option("--no-wait", help="Send it as a signal, which needs no running worker.")]
_MOVES_BALANCE = AdjustBalance | CreditInvoice | RecordPayment | ReissueInvoice | VoidInvoice
_REPRICING_ALL = {
    "all": Annotated[bool | None, typer.Option("--all", help="Every subscription. It is safe to run again.")],
    "plan": Annotated[str | None, option("ID", "With --all: only subscriptions that have this plan.", "--plan")],
    "product": Annotated[str | None, option("ID", "With --all: only those with seats of this product.", "--product")],
    "proposed": Annotated[Path | None, option("FILE", "With --all --preview: a billing.toml to try.", "--proposed")],
}


def register(app: typer.Typer, name: str) -> None:
    kind = COMMANDS[name.replace("-", "_")]
    flags, target = flags_of(kind), kind.targets[0]

    def subcommand(named: str | None, preview: bool, no_wait: bool, as_json: bool, **given: Any) -> None:
        if preview and no_wait:
            raise BadInput("--preview sends nothing, so it cannot go with --no-wait.")
        if kind is Reprice and any(given[name] not in (None, False) for name in _REPRICING_ALL):
            _reprice_all(flags, given | {"named": named, "no_wait": no_wait}, preview, as_json)
        command = command_from(kind, flags, _with_target(kind, named, given))
        try:
            if preview:
                _preview(command, as_json)
            else:
                _send(command.model_copy(update={"key": command.key or uuid4().hex}), no_wait, as_json)
        except Refused as refused:
            if as_json:
                print_json({"outcome": "refused", "code": refused.code, "message": refused.message})
            raise Refused(refused.code, f"Refused ({refused.code}): {refused.message}") from None

    argument = typer.Argument(metavar=target.upper(), help=f"The {target}'s id, or give --{target}.")
    parameters = [
        Parameter("named", Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[str | None, argument]),
        *(flag.parameter for flag in flags),
        *(
            Parameter(flag, Parameter.KEYWORD_ONLY, default=None, annotation=shape)
            for flag, shape in (_REPRICING_ALL.items() if kind is Reprice else ())
        ),
        *(
            Parameter(switch, Parameter.KEYWORD_ONLY, default=False, annotation=shape)
            for switch, shape in (("preview", _Preview), ("no_wait", _NoWait), ("as_json", AsJson))
        ),
    ]
    vars(subcommand)["__signature__"] = Signature(parameters)
    subcommand.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    app.command(name, help=kind.__doc__, context_settings={"token_normalize_func": _with_hyphens})(subcommand)


def _with_hyphens(flag: str) -> str:
    return flag.replace("_", "-")


def _with_target(kind: type[Command], named: str | None, given: dict[str, Any]) -> dict[str, Any]:
    target = kind.targets[0]
    if named is not None:
        if given[target] not in (None, named):
            raise BadInput(f"The argument and --{target} name different {target}s; give one of them.")
        given = given | {target: named}
    if not given.get("all") and all(given[each] is None for each in kind.targets):
        everyone = ", or give --all" if "all" in given else ""
        raise BadInput(f"Name the {target}, as in `duebook {_with_hyphens(kind.do)} acme`{everyone}.")
    if kind.do == "subscribe" and given["account"] is None:
        given = given | {"account": given["subscription"]}
    return given


def _reprice_all(flags: list[Flag], given: dict[str, Any], preview: bool, as_json: bool) -> None:
    from cli.reprice import Selection, preview_all, reprice_all

    if not given["all"]:
        raise BadInput("--plan, --product and --proposed go with --all.")
    if any(given[name] for name in ("named", "subscription", "key", "by", "no_wait")):
        raise BadInput("--all cannot go with a subscription, --key, --by or --no-wait.")
    selection = Selection(given["plan"], given["product"])
    if preview:
        preview_all(selection, given["proposed"], as_json)
    elif given["proposed"]:
        raise BadInput("--proposed goes with --preview. To charge its prices, first run `duebook policy use FILE`.")
    else:
        reprice_all(selection, command_from(Reprice, flags, given | {"subscription": "each"}).payload(), as_json)


def _preview(command: Command, as_json: bool) -> None:
    from billing.commands.preview import preview

    with open_resources(create=True) as resources:
        seen = preview(resources, command)
        if isinstance(command, Reprice) and not as_json:
            from cli.reprice import print_new_cost

            print_new_cost(resources, command.subscription)
    if as_json:
        print_json(seen)
        return
    if isinstance(command, EraseAccount):
        say(f"Its personal data would be erased for good. `duebook export account {command.account}` shows it.")
        say("This is a preview: nothing was changed.", style="dim")
        return
    print_preview(seen, with_balance=isinstance(command, _MOVES_BALANCE))


def _send(command: Command, no_wait: bool, as_json: bool) -> None:
    answer = run(_deliver(command, no_wait))
    if as_json:
        print_json(answer or {"outcome": "sent", "key": command.key})
    elif answer is None:
        say(("Sent.", "good"), "`duebook events` shows how it went, once a worker has taken it.")
    else:
        pending = ("Pending: the gateway has not decided yet. Duebook keeps asking it.", "warn")
        say(pending if answer.outcome == "pending" else ("Done.", "good"), *filter(None, [_outcome(command, answer)]))
        if isinstance(answer.state, SubscriptionState) and (effect := _effect(command, answer.state)):
            say(effect)
        if answer.state:
            print_state(answer.state, sms=isinstance(command, AdjustCredits | RecordSms))
        if isinstance(answer.state, SubscriptionState) and answer.state.status.overdue:
            _print_deadlines(answer.state.subscription)


def _outcome(command: Command, answer: Answer) -> str | None:
    def part(amount: Decimal | None) -> str:
        return formats.cash(f"{amount:f}", answer.state.currency) if amount and answer.state else "All that was left"

    match command:
        case Refund() if answer.outcome == "done":
            return f"{part(command.amount)} of invoice {command.invoice} is refunded."
        case CreditInvoice():
            return f"{part(command.amount)} of invoice {command.invoice} is credited."
        case RecordPayment() if command.amount:
            return f"A payment of {part(command.amount)} is recorded for invoice {command.invoice}."
        case RecordPayment() | VoidInvoice():
            return f"Invoice {answer.invoice} is {'void' if isinstance(command, VoidInvoice) else 'paid'}."
        case ReissueInvoice():
            return f"Invoice {answer.invoice} replaces {command.invoice}."
        case EraseAccount():
            return "A worker goes on to delete its closed workflows, and then writes the event erasure.finished."
        case AdjustBalance() if isinstance(state := answer.state, AccountState):
            return f"The balance is {formats.cash(str(state.balance), state.currency)}."
    return f"Invoice {answer.invoice}." if answer.invoice else None


def _effect(command: Command, state: SubscriptionState) -> str | None:
    """What a command did that its subscription's state does not show."""
    match command:
        case SetPrice():
            return _new_price(command, state)
        case AddCharge():
            return f"{formats.cash(f'{command.amount:f}', state.currency)} waits for the next invoice."
        case Reprice():
            return f"`duebook explain {state.subscription}` shows any new cost and its date."
    return None


def _new_price(command: SetPrice, state: SubscriptionState) -> str:
    from rules.price_forms import price_of

    cycle, price = command.cycle or state.cycle, price_of(command.price, state.currency)
    when = f"From the {'end of the trial' if state.trial_end else 'next renewal'}"
    if command.meter:
        return f"{when}, each month's price for meter {command.meter} is {price.in_words()} ({state.currency})."
    words = (
        formats.money(price.unit_price) + " each" * bool(command.product)
        if price.is_plain
        else f"{price.in_words()} ({state.currency})"
    )
    what = f"base fee of plan {command.plan}" if command.plan else f"price of {command.product} seats"
    text = f"{when}, the {cycle} {what} is {words}."
    return text if cycle == state.next_cycle else f"{text} That renewal is {state.next_cycle}, so it does not use it."


def _print_deadlines(subscription: str) -> None:
    async def forecast() -> list[Upcoming]:
        return await (await open_client()).forecast(subscription)

    # The command is done by now, and must not seem to have failed.
    with suppress(Unavailable, Refused):
        steps = run(forecast())
        say("Unless it is paid", style="bold")
        print_steps(steps)


async def _deliver(command: Command, no_wait: bool) -> Answer | None:
    client = await open_client(needs_worker=not no_wait)
    again = f"It may still be carried out; repeat it with --key {command.key}, and it is done once."
    try:
        if no_wait:
            await client.signal(command)
            return None
        return await wait_for_workers(client, client.send(command))
    except Unavailable as lost:
        raise Unavailable(f"{str(lost).partition('; it is safe')[0].rstrip('.')}. {again}") from None
    except asyncio.CancelledError:
        note(f"Stopped before the answer came. {again}")
        raise
