"""`duebook dev`."""

import os
import shlex
import sys
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from pydantic import SecretStr

from adapters.settings import Settings
from cli.connections import open_settings, run
from cli.embedded import duebook_program, pause_while_up, subscriptions_page, with_web_ui
from cli.output import print_facts, say
from cli.production import PORT, warn_of_low_prices, warn_of_weak_link_secret
from duebook.errors import BadInput
from duebook.fields import MAX_SEATS
from runtime.dev_home import API_KEY, LINK_SECRET, publishing_address, stored_secret
from runtime.processes import LOOPBACK, port_is_free
from runtime.temporal_server import TemporalServer, launched_server

if TYPE_CHECKING:
    from billing.resources import Resources


def dev(
    port: Annotated[int, typer.Option(min=1, max=65_535, help="The port of the API, portal and console.")] = PORT,
    temporal_port: Annotated[int, typer.Option(min=1, max=65_535, help="Temporal's port.")] = 7233,
    ui_port: Annotated[int, typer.Option(min=1, max=65_535, help="The port of Temporal's Web UI.")] = 8233,
) -> None:
    """Run Temporal, its Web UI, a worker, the API, the portal and the console here, until Ctrl-C.

    Everything is kept in DUEBOOK_HOME (.duebook), and is there again at the next start.
    """
    ports = {"--temporal-port": temporal_port, "--ui-port": ui_port, "--port": port}
    if len(set(ports.values())) < len(ports):
        raise BadInput("--port, --temporal-port and --ui-port must differ.")
    for flag, number in ports.items():
        if not port_is_free(number):
            raise BadInput(f"Port {number} is taken, perhaps by another `duebook dev`; stop that, or change {flag}.")
    settings = _with_own_secrets(open_settings(), f"http://{LOOPBACK}:{port}")
    with suppress(KeyboardInterrupt):
        run(_run(settings, port, temporal_port, ui_port))
    with suppress(OSError):  # The terminal may have closed.
        say()
        say(f"Stopped. The data stays in {settings.home.absolute()}.")


def _with_own_secrets(settings: Settings, url: str) -> Settings:
    key = settings.api_keys or SecretStr(stored_secret(settings.home / API_KEY))
    secret = settings.link_secret or SecretStr(stored_secret(settings.home / LINK_SECRET))
    public_url = settings.public_url or url
    return settings.model_copy(update={"api_keys": key, "link_secret": secret, "public_url": public_url})


async def _run(settings: Settings, port: int, temporal_port: int, ui_port: int) -> None:
    with launched_server(settings, data=settings.home, port=temporal_port, ui_port=ui_port) as server:
        # These take about as long to load as the server does to start.
        from adapters.logs import configure_logging
        from billing.resources import Resources
        from duebook.client import Client
        from runtime.workers import working
        from web.app import serving
        from web.services import PATIENCE

        configure_logging(settings.log_level)
        with Resources(with_web_ui(settings, server)) as resources:
            temporal = await server.connect()
            client = Client(temporal, patience=PATIENCE, payload_keys=settings.keyring)
            async with working(temporal, resources), serving(resources, client, host=LOOPBACK, port=port) as url:
                with publishing_address(settings.home, server.address):
                    _welcome(resources, server, url)
                    warn_of_low_prices(resources.policy)
                    warn_of_weak_link_secret(settings)
                    while True:
                        await pause_while_up(server)


def _welcome(resources: "Resources", server: TemporalServer, url: str) -> None:
    settings = resources.settings
    home, key_file = settings.home.absolute(), _key_file(settings)
    live = f"{', '.join(resources.gateways)} (not the sandbox)", "warn"
    say("Duebook is running.", style="bold")
    say()
    print_facts(
        {
            "Web UI": server.ui_url,
            "Subscriptions": subscriptions_page(server),
            "Temporal": server.address,
            "API, portal": url,
            "Console": f"{url}/console (sign in with the API key)",
            "API key": f"in {key_file.absolute()}" if key_file else "from DUEBOOK_API_KEYS",
            "Books": resources.db.place if settings.database_url else home / "books.db",
            "Mail": "by DUEBOOK_SMTP_URL" if settings.smtp_url else home / "mail",
            "Gateway": live if resources.live else "the sandbox",
        }
    )
    say()
    say("Try this in another terminal, in this folder:")
    say()
    for line in _first_steps(resources, url):
        say(f"  {line}")
    say()
    say("Ctrl-C stops it.", style="dim")
    sys.stdout.flush()


def _key_file(settings: Settings) -> Path | None:
    if os.environ.get("DUEBOOK_API_KEYS"):
        return None
    return Path(os.environ.get("DUEBOOK_API_KEYS_FILE") or settings.home / API_KEY)


def _first_purchase(resources: "Resources") -> str | None:
    """The flags that buy something monthly, and not free, from this catalogue."""
    from backoffice.reports.catalog import catalog_of

    listed = catalog_of(resources.policy)
    offers = [
        (f"--plan {plan.id}" + " --no-trial" * bool(plan.trial_days), code)
        for plan in listed.plans
        for code, fees in plan.base_fee.items()
        if Decimal(fees.get("monthly", 0))
    ]
    offers += [
        (f"--seats {product.id}={min(max(3, product.min), product.max or MAX_SEATS)}", code)
        for product in listed.products
        for code, prices in product.prices.items()
        if "monthly" in prices
    ]
    return next((flags if code == "USD" else f"{flags} --currency {code}" for flags, code in offers), None)


def _first_steps(resources: "Resources", url: str) -> list[str]:
    """Commands to try. Only new books get those that add a customer, since a second run would be refused."""
    from backoffice.reports import has_accounts_or_clocks

    duebook, settings = duebook_program(), resources.settings
    key, read = "${DUEBOOK_API_KEYS%%,*}", "cut -d, -f1" if os.environ.get("DUEBOOK_API_KEYS_FILE") else "cat"
    if file := _key_file(settings):
        key = f"$({read} {shlex.quote(str(file))})"
    lines = [f"export DUEBOOK_HOME={shlex.quote(str(settings.home))}"] if "home" in settings.model_fields_set else []
    curl = f'curl -H "Authorization: Bearer {key}" {url}/v1'
    if has_accounts_or_clocks(resources) or resources.live or not (purchase := _first_purchase(resources)):
        return [*lines, f"{duebook} list", f"{duebook} forecast", f"{curl}/events"]
    return [
        *lines,
        f"{duebook} clock create try",
        f"{duebook} subscribe zinc --email zoe@zinc.test \\",
        f"    {purchase} --method visa --token ok --clock try",
        f"{duebook} sandbox set zinc visa declined",
        f"{duebook} clock advance try --by 33d",
        f"{duebook} explain zinc",
        f"{curl}/subscriptions/zinc",
    ]
