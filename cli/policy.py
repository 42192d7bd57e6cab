"""`duebook policy`."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Annotated

import typer
from pydantic import TypeAdapter, ValidationError

from adapters import formats
from adapters.policy_file import PolicyFile, load_policy, recorded_policy
from billing.policies import policy_named, retire_gateway, use_policy
from billing.resources import Resources
from cli.connections import open_resources
from cli.output import AsJson, print_json, print_result, print_table, say
from duebook.errors import BadInput, Code, Refused
from duebook.fields import Text, describe
from models.policies import policy_history

NONE_YET = "No policy is recorded yet; the first worker that starts records its own."


def _text(value: str | None) -> str | None:
    try:
        return value if value is None else TypeAdapter(Text).validate_python(value)
    except ValidationError as error:
        raise typer.BadParameter(describe(error)) from None


Reason = Annotated[str, typer.Option(callback=_text, help="Why. It is kept in the event.")]
Actor = Annotated[str | None, typer.Option(callback=_text, help="Which of your people or services acts.")]
policies = typer.Typer(help="List the policies that the books have recorded, print one, or put one in force.")


@policies.callback(invoke_without_command=True)
def history(context: typer.Context, as_json: AsJson = False) -> None:
    if context.invoked_subcommand:
        return
    with _books() as resources, resources.db.read() as session:
        changes = policy_history(session)
        live, gateways = resources.active.live, list(resources.active.gateways)
    marked = [(policy, at, place == len(changes)) for place, (policy, at) in enumerate(changes, 1)]
    if as_json:
        for policy, at, newest in marked:
            more = {"live": live, "gateways": gateways} if newest else {}
            print_json({"policy": policy, "since": at, "in_force": newest, **more})
        return
    table = [(policy, formats.moment(at), ("in force", "good") if newest else "") for policy, at, newest in marked]
    if not print_table(("Policy", "Since", ""), table):
        say(NONE_YET)
    if live:
        say(f"The books are live{', with ' + ' and '.join(gateways) if gateways else ''}.")


@policies.command()
def show(
    policy: Annotated[str | None, typer.Argument(metavar="ID", help="The one in force, if left out.")] = None,
    as_json: AsJson = False,
) -> None:
    """Print a recorded policy as a whole billing.toml."""
    with _books() as resources, resources.db.read() as session:
        if not (name := policy or (resources.active.record and resources.active.record.id)):
            raise Refused(Code.NOT_FOUND, NONE_YET)
        if not (text := policy_named(session, name)):
            raise Refused(Code.NOT_FOUND, "No policy has that id; `duebook policy` lists them.")
    if as_json:
        print_json({"policy": text.id, "toml": text.toml})
    else:
        print(text.toml, end="")


@policies.command()
def use(
    policy: Annotated[str, typer.Argument(metavar="ID|FILE", help="A recorded policy, or a billing.toml.")],
    reason: Reason,
    actor: Actor = None,
    as_json: AsJson = False,
) -> None:
    """Put a policy in force, even one that was replaced. Running workers follow it at once."""
    with _books() as resources:
        with resources.db.read() as session:
            text = policy_named(session, policy)
        if text is None and not Path(policy).exists():
            raise BadInput("That is neither a file nor a recorded policy's id; `duebook policy` lists those.")
        text = text or PolicyFile(Path(policy)).for_the_record()
        resources.check_templates_fit(recorded_policy(text.toml))
        changed = use_policy(resources, text, reason=reason, actor=actor)
    sentence = f"Policy {text.id} is in force{'' if changed else ' already'}."
    print_result(as_json, {"policy": text.id, "changed": changed}, sentence)


@policies.command()
def retire(
    gateway: Annotated[str, typer.Argument(metavar="NAME", help="Such as paypal.")],
    reason: Reason,
    actor: Actor = None,
    as_json: AsJson = False,
) -> None:
    """Stop using a gateway, so that workers start without its variables and its limits no longer apply."""
    with _books() as resources:
        retire_gateway(resources, gateway, reason=reason, actor=actor)
        left = list(resources.active.gateways)
    text = f"The books now use {' and '.join(left)}. A worker that starts with {gateway}'s variables brings it back."
    print_result(as_json, {"gateways": left}, text)


def _books() -> AbstractContextManager[Resources]:
    """Neither this shell's file nor the recorded policy is loaded, so that a broken one can be replaced from here."""
    return open_resources(policy=load_policy())
