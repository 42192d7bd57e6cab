"""`duebook reprice --all`."""

import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from uuid import uuid4

import typer

from adapters import formats
from adapters.policy_file import load_policy
from backoffice.reports.repricing import NewCost, NotRepriced, RevenueTally, repricings
from billing.resources import Resources
from cli.connections import open_client, open_resources, run, wait_for_workers
from cli.output import counted, note, print_json, print_table, progress, say
from cli.unreadable import incomplete, reporting_unreadable
from duebook.commands import Reprice
from duebook.errors import BadInput, Refused
from duebook.money import Money
from duebook.state import Answer
from rules.policy import Policy
from rules.pricing import plan_named, product_named
from runtime.batch import Batch, Line

IN_FLIGHT = 24
NOTE_EVERY = 500
"""Subscriptions between two lines of progress, where there is no terminal for a bar."""


@dataclass(frozen=True)
class Selection:
    plan: str | None
    product: str | None

    def find(self, resources: Resources, proposed: Policy | None = None) -> Iterator[NewCost | NotRepriced]:
        """A misspelt name is an error, since it would look like a run with nothing to do."""
        for flag, name, named in (("--plan", self.plan, plan_named), ("--product", self.product, product_named)):
            try:
                if name is not None:
                    named(name, proposed or resources.policy)
            except Refused as refused:
                raise BadInput(f"{flag}: {refused.message}") from None
        return repricings(resources, proposed=proposed, plan=self.plan, product=self.product)


def print_new_cost(resources: Resources, subscription: str) -> None:
    """The notice period may put it beyond the next invoice, which is as far as a preview goes."""
    new = next(repricings(resources, only=subscription), None)
    if isinstance(new, NewCost) and new.notified:
        _print_costs([new])
    else:
        say("No price that it is billed at would change.")


def preview_all(selection: Selection, proposed: Path | None, as_json: bool) -> None:
    policy, report = load_policy(proposed) if proposed else None, _Report(as_json)
    with open_resources() as resources, reporting_unreadable(as_json) as unreadable:
        found = report.without_refused(selection.find(resources, policy))
        if as_json:
            for new in found:
                report.add(new)
        else:
            _print_costs(new for new in map(report.add, found) if new.notified)
        report.finish("would be", caveat=incomplete(unreadable) if unreadable else None)
        if not as_json:
            say("This is a preview: nothing was changed.", style="dim")
    raise typer.Exit(1 if report.counts["refused"] else 0)


def reprice_all(selection: Selection, fields: Mapping[str, Any], as_json: bool) -> None:
    """A subscription that is already repriced is not found again, and a repeated `reprice` changes nothing."""
    report = _Report(as_json)
    with open_resources() as resources, reporting_unreadable(as_json) as unreadable:
        wanted = list(report.without_refused(selection.find(resources)))
        try:
            with progress("Repricing", len(wanted)) as advance:
                if wanted:
                    run(_send(wanted, fields, report, advance))
        except BaseException:
            done = f"{report.counts['repriced']:,} of {counted(len(wanted), 'subscription')}"
            note(f"Stopped after {done}. Run the same command again to finish; nobody is mailed twice.")
            raise
        report.finish("are", caveat=incomplete(unreadable) if unreadable else None)
    raise typer.Exit(1 if report.counts["refused"] else 0)


@dataclass
class _Report:
    as_json: bool
    counts: Counter[str] = field(default_factory=Counter)
    revenue: RevenueTally = field(default_factory=RevenueTally)

    def without_refused(self, found: Iterable[NewCost | NotRepriced]) -> Iterator[NewCost]:
        for each in found:
            if isinstance(each, NotRepriced):
                self.refuse(each.subscription, each.refused)
            else:
                yield each

    def refuse(self, subscription: str, refused: Refused) -> None:
        self.counts["refused"] += 1
        note(f"{subscription}: refused ({refused.code}): {refused.message}")
        if self.as_json:
            why = {"outcome": "refused", "code": refused.code, "message": refused.message}
            print_json({"subscription": subscription, **why})

    def add(self, new: NewCost) -> NewCost:
        self.counts.update(repriced=1, notified=int(new.notified))
        self.revenue.add(new)
        if self.as_json:
            more = {"usage": new.usage or None, "change": new.amount - new.previous, "currency": new.amount.currency}
            print_json(vars(new) | more)
        return new

    def finish(self, verb: str, *, caveat: str | None) -> None:
        totals, counts = (
            self.revenue.totals(),
            {name: self.counts[name] for name in ("repriced", "notified", "refused")},
        )
        if self.as_json:
            sums = [vars(t) | {"change_a_year": t.change_a_year, "change_a_month": t.change_a_month} for t in totals]
            print_json({**counts, "totals": sums, "incomplete": True if caveat else None})
            return
        if totals:
            say("Total change, before discount and added tax", style="bold")
            headers = ("Currency", "Subscriptions", "A year now", "A year then", "Change a year", "Change a month")
            rows = (
                (
                    *(each.currency, f"{each.subscriptions:,}"),
                    *(formats.money(each.previous_a_year), formats.money(each.amount_a_year)),
                    *(_signed(each.change_a_year), _signed(each.change_a_month)),
                )
                for each in totals
            )
            print_table(headers, rows, right=headers[1:], indent=2)
        if counts["repriced"]:
            title = "Repriced" if verb == "are" else "Would reprice"
            say(f"{title} {counted(counts['repriced'], 'subscription')}, with a notice to {counts['notified']:,}.")
        if quiet := counts["repriced"] - counts["notified"]:
            say(f"For {quiet:,}, only prices that they are not billed at {verb} changed, such as another cycle's.")
        if counts["refused"]:
            say(f"Refused: {counted(counts['refused'], 'subscription')}.", style="bad")
        elif not counts["repriced"]:
            say("No subscription has a price to change.")


async def _send(
    wanted: list[NewCost], fields: Mapping[str, Any], report: _Report, advance: Callable[[int], None]
) -> None:
    def answered(line: Line) -> None:
        new = wanted[line.number - 1]
        if isinstance(line.result, Answer):
            report.add(new)
        elif isinstance(line.result, Refused):
            report.refuse(new.subscription, line.result)
        elif line.result:
            raise line.result
        advance(1)
        if line.number % NOTE_EVERY == 0 and not sys.stderr.isatty():
            note(f"Repricing: {line.number:,} of {len(wanted):,}")

    client = await open_client(needs_worker=True)
    commands = ({**fields, "do": Reprice.do, "subscription": new.subscription} for new in wanted)
    batch = Batch(client, uuid4().hex[:12], answered, in_flight=IN_FLIGHT)
    await wait_for_workers(client, batch.send(enumerate(commands, 1)))


def _print_costs(found: Iterable[NewCost]) -> None:
    usage: Counter[tuple[str | None, str, str, str, str]] = Counter()

    def cells(new: NewCost) -> tuple[object, ...]:
        usage.update((new.plan, each.name, new.amount.currency, each.previous, each.price) for each in new.usage)
        sums = formats.money(new.previous), formats.money(new.amount), _signed(new.amount - new.previous)
        remark = "cancelling, so not in the total" if new.cancelling else ""
        return new.subscription, new.account, new.plan, new.cycle, *sums, formats.day(new.effective_at), (remark, "dim")

    headers = ("Subscription", "Account", "Plan", "Cycle", "Now", "Then", "Change", "From", "")
    if print_table(headers, map(cells, found), right=["Now", "Then", "Change", "From"]):
        say("")
    if usage:
        say("Usage prices, which the sums leave out", style="bold")
        changes = ((*change, f"{count:,}") for change, count in usage.items())
        print_table(
            ("Plan", "Meter", "Currency", "Now", "Then", "Subscriptions"), changes, right=["Subscriptions"], indent=2
        )
        say("")


def _signed(change: Money) -> str:
    return ("+" if change.minor > 0 else "") + formats.money(change)
