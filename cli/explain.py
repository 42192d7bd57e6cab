"""`duebook explain`."""

import shutil
import sys
from dataclasses import asdict
from textwrap import wrap
from typing import TYPE_CHECKING, Annotated

import typer

from cli.connections import open_resources
from cli.output import AsJson, Style, option, print_json, say
from cli.unreadable import reporting_unreadable
from duebook.errors import BadInput

if TYPE_CHECKING:
    from backoffice.explain.story import Entry, Explanation, Kind

_STYLES: dict[str, Style] = {
    **dict.fromkeys(["payment.succeeded", "refund.succeeded"], "good"),
    **dict.fromkeys(["payment.failed", "payment.blocked", "refund.failed", "attention.needed"], "bad"),
    **dict.fromkeys(["payment.pending", "method.skipped", "command.refused", "mail.dropped", "billing.held"], "warn"),
    **dict.fromkeys(["mail.delayed", "mail.without_pdf", "template.failed"], "warn"),
    **dict.fromkeys(["subscription.status", "plan.changed", "invoice.issued"], "bold"),
}
_DATE_WIDTH = len("  10 Feb 2027 10:00  ")


def explain(
    name: Annotated[str | None, typer.Argument(help="An invoice, credit note, subscription or account.")] = None,
    invoice: Annotated[str | None, option("NUMBER", "An invoice or a credit note.")] = None,
    subscription: Annotated[str | None, option("ID", "A subscription.")] = None,
    account: Annotated[str | None, option("ID", "An account, with its subscriptions.")] = None,
    whole: Annotated[bool, typer.Option("--all", help="Show every event, and not only the latest.")] = False,
    as_json: AsJson = False,
) -> None:
    """Explain why a customer was charged or suspended, and what happens next."""
    from backoffice.explain import story

    names: dict[Kind | None, str | None] = {None: name, "invoice": invoice, "subscription": subscription}
    given = [(kind, value) for kind, value in [*names.items(), ("account", account)] if value is not None]
    if len(given) != 1:
        raise BadInput("Name one invoice, credit note, subscription or account; see `duebook explain --help`.")
    with open_resources() as resources, reporting_unreadable(as_json):
        explanation = story.explain(resources, given[0][1], given[0][0], most=None if whole else story.MOST_EVENTS)
        if as_json:
            print_json(asdict(explanation))
        else:
            _show(explanation)


def _show(explanation: "Explanation") -> None:
    for place, line in enumerate(explanation.summary):
        _write("  " * line.startswith(" "), line.strip(), "" if place else "bold")
    if explanation.attention:
        _heading("For a person")
        for line in explanation.attention:
            _write("  ", line, "warn")
    _heading("What happened (UTC)")
    if explanation.shortened:
        _write("  ", "Earlier events are left out; --all shows them.", "dim")
    _show_dated(explanation.story)
    if explanation.mail:
        _heading("Mail that has not gone out")
        for line in explanation.mail:
            _write("  ", line, "warn")
    _heading("What happens next")
    _show_dated(explanation.next)
    if not explanation.next:
        _write("  ", "Nothing, by itself.")
    if explanation.account:
        say()
        _write("", f"`duebook explain --account {explanation.account}` adds the rest of its account.", "dim")


def _heading(text: str) -> None:
    say()
    say(text, style="bold")


def _show_dated(entries: list["Entry"]) -> None:
    last = None
    for entry in entries:
        date = f"  {entry.at.day:2} {entry.at:%b %Y %H:%M}"
        style = _STYLES.get(entry.type, "dim" if entry.type.startswith("notice.") else "")
        _write((date if date != last else "").ljust(_DATE_WIDTH), entry.text, style)
        last = date
        for line in entry.working:
            _write(" " * (_DATE_WIDTH + 2), line)


def _write(margin: str, text: str, style: Style = "") -> None:
    """On a terminal, a long sentence runs on beside the margin. In a pipe, it stays one line."""
    width = max(shutil.get_terminal_size().columns - len(margin) - 2, 30)
    first, *more = wrap(text, width, break_on_hyphens=False, break_long_words=False) if sys.stdout.isatty() else [text]
    say(*([(margin[:-1], "dim")] if margin else []), (first, style))
    for line in more:
        say(" " * (len(margin) + 1), (line, style))
