"""`duebook simulate`. The heavy imports wait until the server is starting, so that the two overlap."""

import shutil
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from adapters import formats
from adapters.policy_file import load_policy
from adapters.settings import Settings
from cli.connections import log_quietly, open_settings, run
from cli.narration import Entry, print_events
from cli.output import AsJson, counted, note, option, progress, say
from duebook.money import Money
from models.payments import OFFLINE
from runtime.scenario import Scenario, read_scenario
from runtime.temporal_server import launched_server

if TYPE_CHECKING:
    from billing.resources import Resources


def simulate(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The scenario, in TOML; - is standard input.")],
    out: Annotated[Path | None, option("DIR", "A folder for its PDFs and .eml files.")] = None,
    as_json: AsJson = False,
) -> None:
    """Play a scenario through the real workflows, on a throwaway server and database, and tell what happened."""
    settings, scenario = open_settings(), read_scenario(file)
    log_quietly(settings)
    if out:
        out.mkdir(parents=True, exist_ok=True)

    with progress("Simulating"):
        story, saved = run(_play(scenario, settings, out))
    if as_json:
        print_events(story, as_json=True)
    else:
        _print_story(story)
    if saved:
        note(saved)


async def _play(scenario: Scenario, settings: Settings, out: Path | None) -> tuple[list[Entry], str | None]:
    """Of `settings`, only the policy and the templates are used."""
    policy = load_policy(settings.config, scenario.config)
    with TemporaryDirectory(prefix="duebook-") as home, launched_server(settings) as server:
        from runtime.rehearsal import rehearsing

        throwaway = settings.model_copy(update={"home": Path(home), "database_url": None, "smtp_url": None})
        async with rehearsing(await server.connect(), throwaway, policy, scenario.steps[0][0]) as rehearsal:
            rehearsal.resources.printer.warm()
            await rehearsal.play(scenario)
            return list(rehearsal.story()), _save_documents(rehearsal.resources, out) if out else None


def _print_story(story: list[Entry]) -> None:
    names = {entry.get("subscription") or entry.get("account") for entry in story}
    # The sandbox's log would repeat each payment, so here it is only summed.
    print_events((entry for entry in story if not entry["type"].startswith("gateway.")), named=len(names) > 1)
    moved: Counter[tuple[str, str]] = Counter()
    for entry in story:
        by_hand = entry["type"] == "payment.succeeded" and entry["method"] == OFFLINE
        if by_hand or entry["type"].startswith("gateway."):
            amount = Money.parse(entry["amount"], entry["currency"])
            moved["recorded" if by_hand else entry["type"].removeprefix("gateway."), amount.currency] += amount.minor
    kinds = Counter(entry["type"] for entry in story)
    sums = [f"{formats.money(Money(minor, currency))} {how}" for (how, currency), minor in sorted(moved.items())]
    counts = {
        "invoice": kinds["invoice.issued"],
        "decline": kinds["payment.failed"],
        "mail": sum(times for kind, times in kinds.items() if kind.startswith("notice.")),
        "refused command": kinds["command.refused"],
    }
    parts = [*(sums or ["No money moved"]), *(counted(times, thing) for thing, times in counts.items() if times)]
    say("")
    say((", ".join(parts) + ".", "bold"), ("Times are UTC.", "dim"))


def _save_documents(resources: "Resources", out: Path) -> str:
    from backoffice.reports.listing import list_documents
    from billing.notices.rendering import pdf_of

    pdfs, mails = 0, sorted((resources.settings.home / "mail").glob("*.eml"))
    for found in list_documents(resources):
        (out / formats.pdf_name(found.document.number)).write_bytes(pdf_of(resources, found.document, found.layout))
        pdfs += 1
    for mail in mails:
        shutil.copyfile(mail, out / mail.name)
    return f"Wrote {counted(pdfs, 'PDF')} and {counted(len(mails), 'mail')} to {out}"
