"""`duebook demo`."""

import os
import shlex
import sys
import tempfile
from datetime import UTC, datetime
from pathlib import Path
from secrets import token_hex
from typing import Annotated

import typer
from pydantic import SecretStr

from adapters.settings import Settings
from cli.connections import run
from cli.embedded import duebook_program, with_web_ui
from cli.output import say
from cli.production import PORT
from duebook.errors import BadInput
from runtime.processes import LOOPBACK, free_port
from runtime.temporal_server import launched_server


def demo(
    out: Annotated[
        Path | None,
        typer.Option(help="A new or empty folder for the PDFs, mails and books. [default: a temporary one]"),
    ] = None,
    stay: Annotated[
        bool | None, typer.Option("--stay/--no-stay", help="Stay up afterwards. [default: on a terminal]")
    ] = None,
) -> None:
    """Watch four customers' year on real workflows, and then rescue a fifth yourself.

    It has a Temporal server and books of its own, charges only the sandbox, and writes its mail to files.
    """
    if out and out.exists() and any(out.iterdir()):
        raise BadInput(f"{out} is not empty; give --out a new folder.")
    home = out.absolute() if out else Path(tempfile.mkdtemp(prefix="duebook-demo-"))
    stay = sys.stdout.isatty() if stay is None else stay
    year = datetime.now(UTC).year - 1
    say(f"Duebook bills four customers through {year}.", style="bold")
    say("The workflows, books, PDFs and mails are real. The clock and the gateway are not.", style="dim")
    say()
    sys.stdout.flush()
    run(_run(_isolated_settings(home, portal=stay), year, stay=stay))


def _isolated_settings(home: Path, *, portal: bool) -> Settings:
    """Of the environment it takes only where the `temporal` program is."""
    program = os.environ.get("DUEBOOK_TEMPORAL_PROGRAM")
    return Settings.model_construct(
        home=home,
        temporal_program=Path(program) if program else None,
        api_keys=SecretStr(token_hex(32)),
        link_secret=SecretStr(token_hex(32)),
        public_url=f"http://{LOOPBACK}:{free_port()}" if portal else None,
    )


async def _run(settings: Settings, year: int, *, stay: bool) -> None:
    with launched_server(settings, ui=stay) as server:
        # These take about as long to load as the server does to start.
        from adapters.logs import configure_logging
        from adapters.policy_file import load_policy
        from backoffice.keys import create_key
        from cli.demo_year import play_year
        from runtime.demo import PAY_URL, year_scenario
        from runtime.rehearsal import rehearsing

        if stay:
            from cli.demo_live import run_live_customer

        configure_logging("error")
        settings = with_web_ui(settings, server) if stay else settings
        scenario = year_scenario(year)
        policy = load_policy(changes=scenario.config | ({} if stay else {"seller": {"pay_url": PAY_URL}}))
        async with rehearsing(await server.connect(), settings, policy, scenario.steps[0][0]) as rehearsal:
            rehearsal.resources.printer.warm()
            await play_year(rehearsal, scenario)
            if stay:
                await run_live_customer(rehearsal, server)
            else:
                _print_way_to_console(settings.home, create_key(rehearsal.resources, "you", "read"))


def _print_way_to_console(home: Path, key: str) -> None:
    """Its Temporal server is thrown away, so the key only reads."""
    say()
    say("The demo ends here. To look at its customers in the console, run:")
    say(f"  DUEBOOK_HOME={shlex.quote(str(home))} {duebook_program()} serve", style="bold")
    say(f"While that runs, sign in with the key {key} at:")
    say(f"  http://{LOOPBACK}:{PORT}/console", style="bold")
