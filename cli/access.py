"""`duebook access`."""

from contextlib import closing
from typing import Annotated

import typer
from pydantic import TypeAdapter, ValidationError

from backoffice.explain.words import seats
from backoffice.reports.access import Entitlements
from cli.connections import open_resources, run
from cli.output import AsJson, option, print_facts, print_json, say
from cli.targets import checked_id
from duebook.errors import BadInput
from duebook.fields import Text, describe


def access(
    account: Annotated[str, typer.Argument(metavar="ACCOUNT", help="The account's id.")],
    user: Annotated[str | None, option("USER", "Also list the products that this user is entitled to.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show what an account may use, as the route /access gives it to your application."""
    try:
        user = TypeAdapter(Text).validate_python(user) if user else None
    except ValidationError as error:
        raise BadInput(f"--user: {describe(error)}.") from None
    with open_resources() as resources, closing(Entitlements(resources)) as entitlements:
        found = run(entitlements.read(checked_id(account), user))
    if as_json:
        print_json(found)
        return
    say(f"Account {account}", style="bold")
    print_facts(
        {
            "Access": found.access.replace("_", " "),
            "Plan": found.plan,
            "Features": ", ".join(found.features),
            "Seats": seats(found.seats),
            f"Seats of {user}": user and (", ".join(found.products) or "none"),
        }
    )
