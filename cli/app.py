"""The `duebook` command. A subcommand's module is loaded only when it is called, so that each starts fast."""

import os
import sys
from collections.abc import Sequence
from difflib import get_close_matches
from pkgutil import resolve_name
from textwrap import fill

import typer

from cli.terminal import complain, print_in_any_locale
from duebook.errors import BadInput, DuebookError, Unavailable

DONE, REFUSED, WRONG_CALL, UNREACHABLE, FAULT = 0, 1, 2, 3, 4
INTERRUPTED, PIPE_CLOSED = 130, 141
SUBCOMMANDS = {
    "Try it": {
        "demo": ("cli.demo:demo", "Watch a few customers' year, then rescue one yourself"),
        "dev": ("cli.dev:dev", "Run the whole system on this machine, keeping its data"),
        "simulate": ("cli.simulate:simulate", "Play a scenario file on a throwaway server and database"),
        "clock": ("cli.clocks:clock", "Create, advance and list test clocks"),
        "sandbox": ("cli.clocks:sandbox", "Steer the sandbox gateway, and read its record"),
    },
    "Read the books": {
        "find": ("cli.find:find", "A customer, by email, name, id, number or reference"),
        "show": ("cli.lists:show", "One subscription or account"),
        "list": ("cli.lists:list_", "Subscriptions, accounts, invoices or failed payments"),
        "access": ("cli.access:access", "An account's plan, features and seats"),
        "usage": ("cli.usage:usage", "A subscription's metered usage this month"),
        "catalog": ("cli.catalog:catalog", "What is for sale; or check a billing.toml"),
        "forecast": ("cli.forecast:forecast", "What happens next, and what will be charged"),
        "explain": ("cli.explain:explain", "Why a customer was charged or suspended"),
        "events": ("cli.events:events", "The feed of all that happened"),
        "invoice": ("cli.invoice:invoice", "An invoice or credit note, or its PDF"),
        "sms": ("cli.sms:sms", "An account's SMS log"),
        "report": ("cli.report:report", "MRR, revenue, receivables or dunning"),
    },
    "Move data": {
        "send": ("cli.send:send", "Send commands from a JSON Lines file"),
        "import": ("cli.importing:import_", "Take over subscriptions from a file or Stripe"),
        "export": ("cli.exporting:export", "Write the books as CSV or XLSX"),
    },
    "Run in production": {
        "worker": ("cli.production:worker", "Run the workflows and activities"),
        "serve": ("cli.production:serve", "Serve the HTTP API, the customer portal and the console"),
        "keys": ("cli.keys:keys", "Create, list and revoke API keys with roles"),
        "webhooks": ("cli.webhooks:webhooks", "Manage the delivery of events to your services"),
        "migrate": ("cli.migrate:migrate", "Bring the database's tables up to date"),
        "policy": ("cli.policy:policies", "List the recorded policies, or put one in force"),
        "reconcile": ("cli.recovery:reconcile", "Compare the books with the gateways"),
        "recover": ("cli.recovery:recover", "Restart the workflows that the books call for"),
    },
}
"""By heading and name: where its function or its `Typer` group is, and its line of help."""
LOCATIONS = {name: location for group in SUBCOMMANDS.values() for name, (location, _) in group.items()}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one call and return its exit code. A subcommand fails by raising an error or `typer.Exit`."""
    print_in_any_locale()
    try:
        code = _dispatch(list(sys.argv[1:] if arguments is None else arguments))
        sys.stdout.flush()
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except Exception as error:
        return _report(error)
    return code


def _dispatch(arguments: list[str]) -> int:
    as_json = arguments[:1] == ["--json"]
    name, *rest = arguments[as_json:] or ["--help"]
    if name == "help" and rest:
        name, rest = rest[0], [*rest[1:], "--help"]
    if name in ("--help", "-h", "help"):
        print(overview())
        return DONE
    if name == "--version":
        from importlib.metadata import version

        print(f"duebook {version('duebook')}")
        return DONE
    name = name.replace("_", "-")
    if as_json:
        rest.insert(rest.index("--") if "--" in rest else len(rest), "--json")
    group = typer.main.get_command(_app_for(name))
    try:
        # Not by the group's own `main`, which would turn a closed pipe into the exit code of a refusal.
        with group.make_context("duebook", [name, *rest]) as context:
            group.invoke(context)
    except typer.Exit as end:
        return end.exit_code
    except typer.TyperException as error:
        message = error.format_message()
        if not message.startswith("Usage:"):
            sentence = " ".join(message.split())
            message = f"{sentence}{'' if sentence.endswith(('.', '?', '?)')) else '.'} See `duebook {name} --help`."
        complain(message)
        return WRONG_CALL
    return DONE


def _app_for(name: str) -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 110},
    )
    app.callback()(lambda: None)
    if name not in LOCATIONS:
        _check_is_command(name)
        from cli.commands import register

        register(app, name)
    elif isinstance(subcommand := resolve_name(LOCATIONS[name]), typer.Typer):
        app.add_typer(subcommand, name=name)
    else:
        app.command(name)(subcommand)
    return app


def billing_commands() -> dict[str, str]:
    """Each one's topic. The other subcommands start without loading their types."""
    from duebook.commands import COMMANDS

    return {do.replace("_", "-"): command.topic for do, command in COMMANDS.items()}


def _check_is_command(name: str) -> None:
    if name not in billing_commands():
        close = get_close_matches(name.lower().lstrip("-"), [*LOCATIONS, *billing_commands()], n=1)
        hint = f"did you mean `{close[0]}`?" if close else "see `duebook --help`."
        raise BadInput(f"`{name[:64]}` is not a subcommand; {hint}")


def _report(error: BaseException) -> int:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    if not isinstance(error, DuebookError):
        from cli.connections import as_duebook_error

        if (known := as_duebook_error(error)) is None:
            return _report_fault(error)
        error = known
    complain(str(error))
    return WRONG_CALL if isinstance(error, BadInput) else UNREACHABLE if isinstance(error, Unavailable) else REFUSED


def _report_fault(error: BaseException) -> int:
    import structlog

    from adapters.logs import configure_logging, name_exception

    if os.environ.get("DUEBOOK_LOG_LEVEL", "").lower() == "debug":
        configure_logging("debug")
        structlog.get_logger().error("command.failed", exc_info=error)
    complain(f"Duebook met a fault of its own ({name_exception(error)}); DUEBOOK_LOG_LEVEL=debug shows where.")
    return FAULT


def overview() -> str:
    from duebook.commands import TOPICS

    lines = ["Duebook: subscription billing on Temporal.", "", "Usage: duebook SUBCOMMAND [--json] [--help]"]
    for title, subcommands in SUBCOMMANDS.items():
        lines += ["", title, *(f"  {name:<15}{summary}" for name, (_, summary) in subcommands.items())]
    lines += ["", "Send one command (--preview shows what it would cost)"]
    for title in TOPICS:
        listed = ", ".join(name for name, topic in billing_commands().items() if topic == title)
        lines.append(fill(f"  {title:<15}{listed}", 79, subsequent_indent=" " * 17, break_on_hyphens=False))
    lines += ["", "Exit codes: 0 done, 1 refused, 2 a wrong call or file, 3 out of reach."]
    lines.append("New here? Try `duebook demo`.")
    return "\n".join(lines)
