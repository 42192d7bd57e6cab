"""`duebook serve` and `duebook webhooks`."""

import asyncio
from contextlib import suppress
from datetime import timedelta
from typing import TYPE_CHECKING, Annotated

import typer

from cli.opening import open_settings, open_world, run
from cli.output import AsJson, Styled, note, print_json, print_table, say
from duebook.errors import BadInput
from duebook.fields import rfc3339

if TYPE_CHECKING:
    from activities.world import World
    from models.webhooks import Endpoint

SHORT_KEY = 20
Name = Annotated[str, typer.Argument(metavar="ID", help="Your own name for the endpoint.")]


def register(app: typer.Typer) -> None:
    app.command()(serve)
    webhooks = typer.Typer(help="Send events to your own services.", no_args_is_help=True)
    webhooks.command()(add)
    webhooks.command("list")(list_all)
    webhooks.command()(rotate)
    webhooks.command()(replay)
    webhooks.command()(remove)
    app.add_typer(webhooks, name="webhooks")


def serve(
    host: Annotated[str, typer.Option(help="Where to listen. 0.0.0.0 is every interface.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free one.")] = 8000,
) -> None:
    """Serve the HTTP API, the gateways' webhooks and the portal."""
    from activities.logs import configure_logging
    from web.keys import api_keys

    settings = open_settings()
    if not (keys := api_keys(settings)):
        raise BadInput("There is no API key: set DUEBOOK_API_KEYS to one, such as `openssl rand -hex 32` prints.")
    if min(map(len, keys)) < SHORT_KEY:
        note(f"A key in DUEBOOK_API_KEYS has under {SHORT_KEY} characters, and could be guessed.")
    with open_world(settings) as world, suppress(KeyboardInterrupt):
        configure_logging(settings.log_level)
        world.gateways  # noqa: B018 (a wrong setting stops it now, and not at the first webhook)
        run(_serve(world, host, port))


async def _serve(world: "World", host: str, port: int) -> None:
    from runtime.core_logs import relay_core_logs
    from web.server import serving

    relay_core_logs()
    async with serving(world, host=host, port=port) as url:
        print(f"Serving on {url}", flush=True)
        await asyncio.Event().wait()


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
    from activities.webhooks.endpoints import add_endpoint

    patterns = [pattern.strip() for given in types or () for pattern in given.split(",")]
    with open_world(create=False) as world:
        endpoint = add_endpoint(world, name, url, patterns, after=after)
    _print_secret(endpoint, f"Events after position {endpoint.position} go to {name}. Its secret:", as_json)


def list_all(as_json: AsJson = False) -> None:
    """List the endpoints, and how far each has got."""
    from activities.webhooks.endpoints import list_endpoints

    with open_world(create=False) as world:
        endpoints, last = list_endpoints(world)
    if as_json:
        for endpoint in endpoints:
            print_json(_record(endpoint) | {"behind": last - endpoint.position})
        return
    rows = [
        (each.id, _state(each), each.position, last - each.position, " ".join(each.types), each.url, _trouble(each))
        for each in endpoints
    ]
    if not print_table(
        ("ID", "State", "Position", "Behind", "Types", "URL", "Fault"), rows, right=("Position", "Behind")
    ):
        note("There are no endpoints; `duebook webhooks add ID URL` adds one.")


def rotate(
    name: Name,
    hours: Annotated[int, typer.Option(min=0, max=720, help="How long the old secret signs too.")] = 24,
    as_json: AsJson = False,
) -> None:
    """Give an endpoint a new secret, and print it."""
    from activities.webhooks.endpoints import rotate_secret

    with open_world(create=False) as world:
        endpoint = rotate_secret(world, name, timedelta(hours=hours))
    _print_secret(endpoint, f"The old secret of {name} signs too for {hours} h. The new one:", as_json)


def replay(
    name: Name,
    after: Annotated[int | None, typer.Option(help="Send everything after this position; 0 is the whole feed.")] = None,
    as_json: AsJson = False,
) -> None:
    """Try an endpoint now, even a disabled one: from where it stands, or from another position."""
    from activities.webhooks import endpoints

    with open_world(create=False) as world:
        endpoint = endpoints.replay(world, name, after=after)
    if as_json:
        print_json(_record(endpoint))
    else:
        say(f"Events after position {endpoint.position} go to {name}.")


def remove(name: Name, as_json: AsJson = False) -> None:
    """Remove an endpoint."""
    from activities.webhooks.endpoints import remove_endpoint

    with open_world(create=False) as world:
        remove_endpoint(world, name)
    if as_json:
        print_json({"id": name, "state": "removed"})
    else:
        say(f"Removed {name}.")


def _print_secret(endpoint: "Endpoint", remark: str, as_json: bool) -> None:
    if as_json:
        print_json(_record(endpoint) | {"secret": endpoint.secret})
    else:
        note(remark)
        say(endpoint.secret)


def _record(endpoint: "Endpoint") -> dict[str, object]:
    shown = {name: getattr(endpoint, name) for name in ("id", "url", "types", "position", "fault", "failing_since")}
    return shown | {"state": _state(endpoint)[0], "next_try": endpoint.try_at if endpoint.fault else None}


def _state(endpoint: "Endpoint") -> Styled:
    if endpoint.try_at is None:
        return "disabled", "bad"
    return ("failing", "warn") if endpoint.fault else ("active", "good")


def _trouble(endpoint: "Endpoint") -> str | None:
    return (
        f"{endpoint.fault}; next try {rfc3339(endpoint.try_at)}"
        if endpoint.fault and endpoint.try_at
        else endpoint.fault
    )
