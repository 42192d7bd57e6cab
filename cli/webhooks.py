"""`duebook webhooks`."""

from datetime import timedelta
from typing import Annotated

import typer

from backoffice.webhooks import endpoints
from backoffice.webhooks.signing_secrets import sealed_with
from billing.resources import Resources
from cli.connections import open_resources
from cli.output import AsJson, Styled, note, print_json, print_result, print_table, say
from duebook.fields import rfc3339
from models.webhooks import Endpoint

Name = Annotated[str, typer.Argument(metavar="ID", help="Your own name for the endpoint.")]
webhooks = typer.Typer(help="Send events to your own services.", no_args_is_help=True)


@webhooks.command()
def add(
    name: Name,
    url: Annotated[str, typer.Argument(help="Where to post events.")],
    types: Annotated[
        list[str] | None, typer.Option("--type", help="Only these, such as 'invoice.*'. May be repeated.")
    ] = None,
    after: Annotated[int | None, typer.Option(help="Start after this position of the feed, and not from now.")] = None,
    as_json: AsJson = False,
) -> None:
    """Add an endpoint, and print its signing secret."""
    patterns = [pattern.strip() for given in types or () for pattern in given.split(",")]
    with open_resources() as resources:
        endpoint = endpoints.add_endpoint(resources, name, url, patterns, after=after)
        _warn_if_in_the_clear(resources)
    _print_secret(endpoint, f"Events after position {endpoint.position} go to {name}. Its secret:", as_json)


@webhooks.command("list")
def list_(as_json: AsJson = False) -> None:
    """List the endpoints, and how far each has got."""
    with open_resources() as resources:
        found, last = endpoints.list_endpoints(resources)
    if as_json:
        for endpoint in found:
            print_json(_record(endpoint) | {"behind": last - endpoint.position, "key": sealed_with(endpoint.secret)})
        return
    rows = [
        (
            *(each.id, _state(each), each.position, last - each.position, " ".join(each.types), each.url),
            *(_storage(each), _fault(each)),
        )
        for each in found
    ]
    headers = ("ID", "State", "Position", "Behind", "Types", "URL", "Secret", "Fault")
    if not print_table(headers, rows, right=("Position", "Behind")):
        note("There are no endpoints; `duebook webhooks add ID URL` adds one.")


@webhooks.command()
def rotate(
    name: Name,
    hours: Annotated[int, typer.Option(min=0, max=720, help="How long the old secret signs too.")] = 24,
    as_json: AsJson = False,
) -> None:
    """Give an endpoint a new secret, and print it."""
    with open_resources() as resources:
        endpoint = endpoints.rotate_secret(resources, name, timedelta(hours=hours))
        _warn_if_in_the_clear(resources)
    _print_secret(endpoint, f"The old secret of {name} signs too for {hours} h. The new one:", as_json)


@webhooks.command()
def replay(
    name: Name,
    after: Annotated[int | None, typer.Option(help="Send everything after this position; 0 is the whole feed.")] = None,
    as_json: AsJson = False,
) -> None:
    """Try an endpoint now, even a disabled one: from where it stands, or from another position."""
    with open_resources() as resources:
        endpoint = endpoints.replay(resources, name, after=after)
    print_result(as_json, _record(endpoint), f"Events after position {endpoint.position} go to {name}.")


@webhooks.command()
def remove(name: Name, as_json: AsJson = False) -> None:
    """Remove an endpoint."""
    with open_resources() as resources:
        endpoints.remove_endpoint(resources, name)
    print_result(as_json, {"id": name, "state": "removed"}, f"Removed {name}.")


def _warn_if_in_the_clear(resources: Resources) -> None:
    if not resources.settings.keyring:
        note("The secret is stored in the clear until a worker that has DUEBOOK_PAYLOAD_KEYS seals it.")


def _storage(endpoint: Endpoint) -> Styled:
    return (f"key {key}", "good") if (key := sealed_with(endpoint.secret)) else ("unsealed", "warn")


def _print_secret(endpoint: Endpoint, remark: str, as_json: bool) -> None:
    if as_json:
        print_json(_record(endpoint) | {"secret": endpoint.secret})
    else:
        note(remark)
        say(endpoint.secret)


def _record(endpoint: Endpoint) -> dict[str, object]:
    shown = {name: getattr(endpoint, name) for name in ("id", "url", "types", "position", "fault", "failing_since")}
    return shown | {"state": _state(endpoint)[0], "next_try": endpoint.try_at if endpoint.fault else None}


def _state(endpoint: Endpoint) -> Styled:
    if endpoint.try_at is None:
        return "disabled", "bad"
    return ("failing", "warn") if endpoint.fault else ("active", "good")


def _fault(endpoint: Endpoint) -> str | None:
    retry = f"; next try {rfc3339(endpoint.try_at)}" if endpoint.try_at else ""
    return endpoint.fault and endpoint.fault + retry
