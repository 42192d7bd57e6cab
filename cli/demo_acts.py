"""The demo's two acts: a year on a test clock, and a rescue in real time."""

import asyncio
import json
import shlex
import sys
from collections.abc import Sequence
from contextlib import suppress
from urllib.parse import urlsplit

from activities import formats
from activities.links import portal_link
from activities.reads import read_subscription
from activities.world import World
from cli.demo_telling import LEGEND, line_of, mark_of_month, money_of, row, story_rows
from cli.embedded import duebook_program, pause_while_up, temporal_command, workflow_page
from cli.output import counted, print_facts, say, status
from duebook.addresses import Workflow
from duebook.errors import Unavailable
from duebook.events import Event
from duebook.money import Money
from models.feed import events_after
from runtime.demo import CAST, LIVE, LIVE_CONTACT, NEW_CARD, begin_live_customer, is_busy, save_attachments
from runtime.rehearsal import Rehearsal
from runtime.scenario import Scenario
from runtime.temporal_server import TemporalServer

MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


async def tell_the_year(rehearsal: Rehearsal, scenario: Scenario) -> None:
    world = rehearsal.world
    calendar = _Calendar(world)
    playing = asyncio.create_task(rehearsal.play(scenario))
    try:
        while calendar.redraws and not (await asyncio.wait([playing], timeout=0.2))[0]:
            calendar.draw(rehearsal.clock.now.month)
        await playing
    finally:
        playing.cancel()
    calendar.draw(len(MONTHS))
    say()
    say(" ", *LEGEND)
    for name, title in CAST.items():
        say()
        say(title, style="bold")
        for cells in story_rows(calendar.events[name]):
            say(*cells)
    say()
    _sum_up(world, [event for events in calendar.events.values() for event in events])


class _Calendar:
    """A row for each customer and a mark for each month. On a terminal it fills in as the year goes by."""

    def __init__(self, world: World) -> None:
        self.world = world
        self.events: dict[str, list[Event]] = {name: [] for name in CAST}
        self.redraws = sys.stdout.isatty()
        self._position, self._drawn = 0, False

    def draw(self, to_month: int) -> None:
        for event in _events_after(self.world, self._position):
            self._position = event.position
            self.events.get(event.account or "", []).append(event)
        if self._drawn:
            print(f"\x1b[{len(CAST) + 1}F\x1b[J", end="")
        say(" " * 8, *MONTHS, style="dim")
        for name in CAST:
            say(*self._row(name, to_month))
        sys.stdout.flush()
        self._drawn = True

    def _row(self, name: str, to_month: int) -> list[object]:
        events = self.events[name]
        marks = [mark_of_month(events, month) if month <= to_month else ("", "") for month in range(1, 13)]
        statuses = [event.details["status"] for event in events if event.type == "subscription.status"]
        return [
            f"  {name:<6}",
            *((f" {mark:1} ", style) for mark, style in marks),
            status(statuses[-1]) if statuses else "",
        ]


def _events_after(world: World, position: int, account: str | None = None) -> list[Event]:
    with world.db.read() as session:
        return list(events_after(session, position, account=account))


def _sum_up(world: World, events: Sequence[Event]) -> None:
    booked = sorted(money_of(event) for event in events if event.type == "payment.succeeded")
    taken = sorted(Money.parse(entry["amount"], entry["currency"]) for entry in world.sandbox.log())
    if booked != taken:
        raise Unavailable(f"The books have {len(booked)} payments, and they differ from the gateway's {len(taken)}.")
    total = formats.money(Money.total(booked, "USD"))
    say(("✓", "good"), f"The books and the gateway's own record agree: {len(booked)} payments, {total}.")
    say()
    home = world.settings.home
    pdfs, mails = save_attachments(home / "mail", home / "invoices"), len(list((home / "mail").glob("*.eml")))
    explain = f"DUEBOOK_HOME={shlex.quote(str(home))} {duebook_program()} explain cobalt"
    print_facts({counted(pdfs, "PDF"): home / "invoices", counted(mails, "mail"): home / "mail", "Ask why": explain})
    sys.stdout.flush()


async def stay_for_the_rescue(rehearsal: Rehearsal, server: TemporalServer) -> None:
    """Until Ctrl-C, which is its normal end."""
    from web.server import serving

    world = rehearsal.world
    async with serving(world, rehearsal.client, port=urlsplit(world.settings.public_url or "").port or 0):
        say()
        say("Your turn: Ember Books is billed right now, on a real timer", style="bold")
        sys.stdout.flush()
        await begin_live_customer(rehearsal)
        with suppress(asyncio.CancelledError):
            await _follow(world, server)
    with suppress(OSError):  # The terminal may have closed.
        say()
        say(f"The PDFs and mails stay in {world.settings.home}.")


async def _follow(world: World, server: TemporalServer) -> None:
    """A line for each thing that happens, once its events have stopped coming and its mail is out."""
    position = 0
    fresh: list[Event] = []
    while True:
        await pause_while_up(server)
        if more := _events_after(world, position, LIVE):
            position, fresh = more[-1].position, [*fresh, *more]
        elif fresh and not is_busy(world, LIVE):
            _tell_live(world, server, fresh)
            sys.stdout.flush()
            fresh = []


def _tell_live(world: World, server: TemporalServer, events: Sequence[Event]) -> None:
    if line := line_of(events):
        say(*row(f"{line.at.astimezone():%H:%M:%S}", line.text, line.style, line.mail))
    for event in events:
        if event.type == "command.refused":
            say((f"  Refused: {event.details.get('message')}", "bad"))
        elif event.details.get("status") == "grace":
            _invite(world, server)
        elif event.details.get("status") == "active" and event.details.get("previous"):
            _applaud(world)


def _invite(world: World, server: TemporalServer) -> None:
    workflow = Workflow("subscription", LIVE)
    signal = ("workflow", "signal", "--workflow-id", workflow.id, "--name", "payment_updated")
    say()
    say("See it waiting for its next try in Temporal's Web UI:")
    say(f"  {workflow_page(server, workflow.id)}", style="bold")
    say()
    say("Then give it a new card, from another terminal:")
    command = temporal_command(world.settings, server, *signal, "--input", json.dumps({"method": NEW_CARD}))
    say(f"  {command}", style="bold")
    say()
    say("Waiting for you. Ctrl-C ends the demo.", style="dim")
    say()


def _applaud(world: World) -> None:
    home = world.settings.home
    save_attachments(home / "mail", home / "invoices")
    renews_at = read_subscription(world, LIVE).period_end
    assert renews_at
    say()
    say(("✓ Rescued.", "good"), f"Its dunning timer is gone, and it renews on {formats.day(renews_at)}.")
    say()
    say("This is what Ember Books sees:")
    say(f"  {portal_link(world, LIVE, by=LIVE_CONTACT, page='transactions').url}")
    say()
    say(f"Ctrl-C ends the demo. Then `{duebook_program()} dev` runs Duebook for you to keep.", style="dim")
