"""The demo's first part: a year on a test clock, told in lines that are made from the events in the books."""

import asyncio
import shlex
import shutil
import sys
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby

from adapters import formats
from backoffice.reports.listing import list_events
from billing.resources import Resources
from cli.embedded import duebook_program
from cli.output import Style, Styled, counted, print_facts, say, status
from duebook.errors import Unavailable
from duebook.events import Event
from duebook.money import Money
from runtime.demo import CUSTOMERS, save_attachments
from runtime.rehearsal import Rehearsal
from runtime.scenario import Scenario

MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_STATUSES: dict[str, tuple[str, Style]] = {
    "grace": ("grace begins", "warn"),
    "suspended": ("suspended", "bad"),
    "permanently_suspended": ("suspended for good", "bad"),
    "active": ("active", "good"),
}
_MARKS: dict[str, Styled] = {
    "paid": ("●", "good"),
    "paid by backup": ("◐", "good"),
    "paid late": ("◆", "warn"),
    "unpaid": ("✕", "bad"),
}
LEGEND = [part for meaning, mark in _MARKS.items() for part in (mark, (f"{meaning} ", "dim"))]


async def play_year(rehearsal: Rehearsal, scenario: Scenario) -> None:
    resources = rehearsal.resources
    calendar = _Calendar(resources)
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
    for name, title in CUSTOMERS.items():
        say()
        say(title, style="bold")
        for cells in history_rows(calendar.events[name]):
            say(*cells)
    say()
    _print_summary(resources, [event for events in calendar.events.values() for event in events])


class _Calendar:
    """A row for each customer and a mark for each month. On a terminal it fills in as the year goes by."""

    def __init__(self, resources: Resources) -> None:
        self.resources = resources
        self.events: dict[str, list[Event]] = {name: [] for name in CUSTOMERS}
        # A row that wraps would throw the count of lines off.
        self.redraws = sys.stdout.isatty() and shutil.get_terminal_size().columns >= 80
        self._position = 0
        self._drawn: list[list[object]] = []

    def draw(self, to_month: int) -> None:
        for event in list_events(self.resources, self._position):
            self._position = event.position
            self.events.get(event.account or "", []).append(event)
        rows = [self._row(name, to_month) for name in CUSTOMERS]
        if rows == self._drawn:
            return
        if self._drawn:
            print(f"\x1b[{len(CUSTOMERS) + 1}F\x1b[J", end="")
        say(" " * 8, *MONTHS, style="dim")
        for cells in rows:
            say(*cells)
        sys.stdout.flush()
        self._drawn = rows

    def _row(self, name: str, to_month: int) -> list[object]:
        events = self.events[name]
        marks = [mark_of_month(events, month) if month <= to_month else ("", "") for month in range(1, 13)]
        statuses = [event.details["status"] for event in events if event.type == "subscription.status"]
        cells = ((f" {mark:1} ", style) for mark, style in marks)
        return [f"  {name:<6}", *cells, status(statuses[-1]) if statuses else ""]


def _print_summary(resources: Resources, events: Sequence[Event]) -> None:
    booked = sorted(money_of(event) for event in events if event.type == "payment.succeeded")
    taken = sorted(Money.parse(entry["amount"], entry["currency"]) for entry in resources.sandbox.log())
    if booked != taken:
        raise Unavailable(f"The books have {len(booked)} payments, and they differ from the gateway's {len(taken)}.")
    total = formats.money(Money.total(booked, "USD"))
    say(("✓", "good"), f"The books and the gateway's own record agree: {len(booked)} payments, {total}.")
    say()
    home = resources.settings.home
    pdfs, mails = save_attachments(home / "mail", home / "invoices"), len(list((home / "mail").glob("*.eml")))
    explain = f"DUEBOOK_HOME={shlex.quote(str(home))} {duebook_program()} explain cobalt"
    print_facts({counted(pdfs, "PDF"): home / "invoices", counted(mails, "mail"): home / "mail", "Ask why": explain})
    sys.stdout.flush()


@dataclass(frozen=True)
class Line:
    at: datetime
    text: str
    style: Style
    mail: str
    routine: str | None
    """For a renewal that simply paid, its sum."""


def money_of(event: Event, field: str = "amount") -> Money:
    return Money.parse(event.details[field], event.details["currency"])


def mark_of_month(events: Sequence[Event], month: int) -> Styled:
    kinds = [event for event in events if event.at.month == month]
    paid, failed = (any(event.type == f"payment.{how}" for event in kinds) for how in ("succeeded", "failed"))
    late = any(event.details.get("status") == "grace" for event in kinds)
    if not (paid or failed):
        return "·", "dim"
    return _MARKS["unpaid" if not paid else "paid late" if late else "paid by backup" if failed else "paid"]


def line_of(events: Sequence[Event], unanswered: Container[str] = ()) -> Line | None:
    """What one customer saw at one instant, if it is worth a line. `unanswered` are the attempts that lost a reply."""
    purchase_first = sorted(events, key=lambda event: event.type != "seats.changed")
    clauses = [clause for event in purchase_first if (clause := _clause(event, unanswered))]
    mails = [event.type.removeprefix("notice.") for event in events if event.type.startswith("notice.")]
    mail = ", ".join(name.replace("_", " ") for name in mails if name != "advance_billing")
    if not clauses and not mail:
        return None
    text = "; ".join(words for words, _ in clauses) or "still unpaid"
    styles = [style for _, style in clauses if style]
    renewal = next((each for each in events if each.type == "payment.succeeded" and each.cause == "renew"), None)
    routine = formats.money(money_of(renewal)) if renewal and len(clauses) == 1 and not styles else None
    return Line(events[0].at, text, styles[-1] if styles else "", mail, routine)


def _clause(event: Event, unanswered: Container[str]) -> tuple[str, Style] | None:
    details = event.details
    match event.type:
        case "invoice.issued" if any(line.get("kind") == "proration" for line in details["lines"]):
            return "renews with proration", ""
        case "seats.changed" if event.cause == "subscribe":
            return f"buys {details['usable']} × {details['product']}", ""
        case "seats.prorated":
            return f"adds {details['quantity']} seats, prorated to {formats.money(money_of(event))}", ""
        case "command.accepted" if details["command"] == "payment_updated":
            return "payment_updated", ""
        case "method.added" if event.cause == "add_method":
            return f"adds {details['method']} as a backup", ""
        case "payment.pending":
            return "renews, but the gateway's reply is lost", "warn"
        case "payment.failed":
            return f"{details['method']} declined", ""
        case "payment.succeeded" if details["attempt"] in unanswered:
            return f"it took the {formats.money(money_of(event))}: no second charge", "good"
        case "payment.succeeded":
            return f"{details['method']} pays {formats.money(money_of(event))}", ""
        case "subscription.status" if details.get("previous"):
            return _STATUSES.get(details["status"])
    return None


def history_rows(events: Sequence[Event]) -> Iterator[list[Styled]]:
    """Renewals that are alike share a row."""
    unanswered = {event.details["attempt"] for event in events if event.type == "payment.pending"}
    instants = groupby(events, lambda event: event.at)
    lines = [line for _, group in instants if (line := line_of(list(group), unanswered))]
    for _, group in groupby(lines, lambda line: line.routine or line):
        first, *rest = group
        when, text, mail = f"{first.at.day:>2} {first.at:%b}", first.text, first.mail
        if first.routine and rest:
            when, mail = f"{first.at:%b}–{rest[-1].at:%b}", f"{mail}s"
            text = f"renews {1 + len(rest)} times for {first.routine}"
        elif first.routine:
            text = f"renews for {first.routine}"
        yield row(when, text, "dim" if first.routine else first.style, mail)


def row(when: str, text: str, style: Style, mail: str) -> list[Styled]:
    """Its columns have fixed widths, so that all customers' rows line up, and fit in 80."""
    cells: list[Styled] = [(f"  {when:<8}", "dim"), (f"{text:<{45 if mail else 0}}", style), (f"✉ {mail}", "dim")]
    return cells if mail else cells[:2]
