"""Moving in and out."""

import typer

from cli.exporting import export
from cli.importing import import_


def register(app: typer.Typer) -> None:
    app.command("import")(import_)
    app.command()(export)
