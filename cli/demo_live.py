"""The demo's second part: a customer in real time whose payment fails, until the viewer sends a new card."""

import asyncio
import json
import sys
from collections.abc import Sequence
from contextlib import suppress
from urllib.parse import urlsplit

from adapters import formats
from backoffice.keys import create_key
from backoffice.reports import read_subscription
from backoffice.reports.listing import list_events
from billing.notices.links import portal_link
from billing.resources import Resources
from cli.demo_year import line_of, row
from cli.embedded import duebook_program, pause_while_up, temporal_command, workflow_page
from cli.output import say
from duebook.addresses import Workflow
from duebook.events import Event
from runtime.demo import LIVE, LIVE_CONTACT, NEW_CARD, begin_live_customer, is_busy, save_attachments
from runtime.rehearsal import CLOCK, Rehearsal
from runtime.temporal_server import TemporalServer
from web.app import serving


async def run_live_customer(rehearsal: Rehearsal, server: TemporalServer) -> None:
    """Until Ctrl-C, which is its normal end."""
    resources = rehearsal.resources
    async with serving(resources, rehearsal.client, port=urlsplit(resources.settings.public_url or "").port or 0):
        say()
        say("Your turn: Ember Books is billed right now, on a real timer", style="bold")
        sys.stdout.flush()
        await begin_live_customer(rehearsal)
        with suppress(asyncio.CancelledError):
            await _follow_events(resources, server)
    with suppress(OSError):  # The terminal may have closed.
        say()
        say(f"The PDFs and mails stay in {resources.settings.home}.")


async def _follow_events(resources: Resources, server: TemporalServer) -> None:
    """A line for each thing that happens, once its events have stopped coming and its mail is out."""
    position, key = 0, create_key(resources, "you", "admin")
    fresh: list[Event] = []
    while True:
        await pause_while_up(server)
        if more := list(list_events(resources, position, account=LIVE)):
            position, fresh = more[-1].position, [*fresh, *more]
        elif fresh and not is_busy(resources):
            _print_events(resources, server, fresh, key)
            sys.stdout.flush()
            fresh = []


def _print_events(resources: Resources, server: TemporalServer, events: Sequence[Event], key: str) -> None:
    if line := line_of(events):
        say(*row(f"{line.at.astimezone():%H:%M:%S}", line.text, line.style, line.mail))
    for event in events:
        if event.type == "command.refused":
            say((f"  Refused: {event.details.get('message')}", "bad"))
        elif event.details.get("status") == "grace":
            _print_instructions(resources, server, key)
        elif event.details.get("status") == "active" and event.details.get("previous"):
            _print_recovery(resources, key)


def _print_instructions(resources: Resources, server: TemporalServer, key: str) -> None:
    workflow = Workflow("subscription", LIVE)
    signal = ("workflow", "signal", "--workflow-id", workflow.id, "--name", "payment_updated")
    say()
    say("See it waiting for its next try in Temporal's Web UI:")
    say(f"  {workflow_page(server, workflow.id)}", style="bold")
    say()
    say("Then give it a new card, from another terminal:")
    command = temporal_command(resources.settings, server, *signal, "--input", json.dumps({"method": NEW_CARD}))
    say(f"  {command}", style="bold")
    say()
    _print_console(resources, key)
    say("Waiting for you. Ctrl-C ends the demo.", style="dim")
    say()


def _print_recovery(resources: Resources, key: str) -> None:
    home = resources.settings.home
    save_attachments(home / "mail", home / "invoices")
    renews_at = read_subscription(resources, LIVE).period_end
    assert renews_at
    say()
    say(("✓ Rescued.", "good"), f"Its dunning timer is gone, and it renews on {formats.day(renews_at)}.")
    say()
    say("This is what Ember Books sees:")
    say(f"  {portal_link(resources, LIVE, by=LIVE_CONTACT, page='transactions').url}")
    say()
    _print_console(resources, key)
    say(f"Ctrl-C ends the demo. Then `{duebook_program()} dev` runs Duebook for you to keep.", style="dim")


def _print_console(resources: Resources, key: str) -> None:
    say("Your staff see all five customers in the console, until the demo ends:")
    say(f"  {resources.settings.public_url}/console/?clock={CLOCK}", style="bold")
    say(f"  Sign in with the key {key}")
    say()
