"""The `duebook` command. A subcommand's module is loaded only when it is called, so that each starts fast."""

import sys
from collections.abc import Sequence
from importlib import import_module

import typer

from duebook.errors import BadInput, DuebookError

MODULES = {
    "cli.simulate": ("simulate",),
    "cli.dev": ("dev",),
    "cli.demo": ("demo",),
    "cli.serve": ("serve", "webhooks"),
    "cli.recovery": ("reconcile", "recover"),
    "cli.moving": ("import", "export"),
    "cli.explain": ("explain",),
    "cli.sms": ("sms",),
}
"""Each has `register(app)`, which adds these subcommands."""


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, no_args_is_help=True)
    app.callback()(lambda: None)
    called = [module for module, names in MODULES.items() if arguments and arguments[0] in names]
    for module in called or MODULES:
        import_module(module).register(app)
    try:
        app(arguments, prog_name="duebook")
    except DuebookError as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, BadInput) else 1
    return 0
