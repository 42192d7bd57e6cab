"""`duebook keys`."""

from typing import Annotated

import typer

from backoffice.keys import create_key, list_keys, revoke_key
from cli.connections import open_resources
from cli.output import AsJson, note, print_json, print_result, print_table, say
from duebook.fields import rfc3339
from models.keys import ApiKey
from rules.roles import Role

Name = Annotated[str, typer.Argument(metavar="NAME", help="The person or service, which is recorded as who acted.")]
keys = typer.Typer(help="Manage the keys of the HTTP API and the console.", no_args_is_help=True)
_ROLES = (
    "app checks access, reads the catalogue, makes portal links and records usage and messages. read only reads. "
    "support also makes links, does what a customer may, extends grace and resends mail. admin does everything."
)


@keys.command()
def create(name: Name, role: Annotated[Role, typer.Option(help=_ROLES)], as_json: AsJson = False) -> None:
    """Create a key, and print it once. Only its hash is stored."""
    with open_resources(create=True) as resources:
        key = create_key(resources, name, role)
    if as_json:
        print_json({"name": name, "role": role, "key": key})
    else:
        note(f"The {role} key of {name}. Keep it now, since it cannot be shown again:")
        say(key)


@keys.command("list")
def list_(as_json: AsJson = False) -> None:
    """List the keys' names and roles, including those that were revoked."""
    with open_resources() as resources:
        found = list_keys(resources)
    if as_json:
        for key in found:
            print_json(_record(key))
        return
    rows = [(key.name, key.role, rfc3339(key.created_at), key.revoked_at and rfc3339(key.revoked_at)) for key in found]
    if not print_table(("Name", "Role", "Created", "Revoked"), rows):
        note("There are no stored keys; `duebook keys create NAME --role ROLE` makes one.")


@keys.command()
def revoke(name: Name, as_json: AsJson = False) -> None:
    """Stop a key at once, and end its sessions in the console."""
    with open_resources() as resources:
        key = revoke_key(resources, name)
    print_result(as_json, _record(key), f"The key of {name} is revoked.")


def _record(key: ApiKey) -> dict[str, object]:
    return {name: getattr(key, name) for name in ("name", "role", "created_at", "revoked_at")}
