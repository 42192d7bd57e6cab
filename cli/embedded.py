"""What `dev` and `demo` share: watching their Temporal server, and printing lines that work when pasted."""

import asyncio
import os
import shlex
import shutil
import sys
from pathlib import Path
from urllib.parse import quote

from adapters.settings import Settings
from duebook.errors import Unavailable
from runtime.temporal_program import find_temporal
from runtime.temporal_server import TemporalServer


async def pause_while_up(server: TemporalServer) -> None:
    await asyncio.sleep(0.25)
    if not server.running:
        raise Unavailable("Temporal's server stopped by itself; run this command again.")


def duebook_program() -> str:
    """As it must be typed in another terminal, in this folder."""
    beside = Path(sys.executable).with_name("duebook")
    return _as_typed(beside) if beside.exists() else "duebook"


def temporal_command(settings: Settings, server: TemporalServer, *arguments: str) -> str:
    program = find_temporal(settings)
    beside = Path(sys.executable).with_name("temporal")
    typed = _as_typed(beside if beside.resolve() == program.resolve() else program, relative=False)
    # A key, TLS or a namespace in the user's own settings is meant for another server.
    own_settings = any(name.startswith("TEMPORAL_") for name in os.environ)
    no_config = ["--disable-config-env", "--disable-config-file"] if own_settings else []
    return f"{typed} {shlex.join([*arguments, '--address', server.address, *no_config])}"


def namespace_page(server: TemporalServer) -> str:
    return f"{server.ui_url}/namespaces/default"


def with_web_ui(settings: Settings, server: TemporalServer) -> Settings:
    """So that the console links to this server's workflows."""
    return settings.model_copy(update={"web_ui_url": namespace_page(server)})


def workflow_page(server: TemporalServer, workflow: str) -> str:
    return f"{namespace_page(server)}/workflows/{quote(workflow, safe='')}"


def subscriptions_page(server: TemporalServer) -> str:
    """Temporal has no supported way to hide a Schedule's runs from the list, so the link filters them out."""
    return f"{namespace_page(server)}/workflows?query=" + quote('WorkflowType="Subscription"')


def _as_typed(program: Path, *, relative: bool = True) -> str:
    if (on_path := shutil.which(program.name)) and Path(on_path).resolve() == program.resolve():
        return program.name
    if relative and program.parent.parent.is_relative_to(Path.cwd()):
        program = program.relative_to(Path.cwd())
    return shlex.quote(str(program))
