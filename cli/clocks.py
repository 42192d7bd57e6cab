"""`duebook clock` and `duebook sandbox`."""

from datetime import datetime
from typing import Annotated

import typer

from adapters import formats
from adapters.command_inputs import instant_in
from adapters.gateways.sandbox import BEHAVIOURS
from backoffice.reports.listing import events_on_clock, list_clocks
from billing.resources import Resources
from billing.transaction import real_now
from cli.connections import open_client, open_resources, run, wait_for_workers
from cli.narration import Entry, print_events
from cli.output import AsJson, note, option, print_json, print_result, print_table, say
from cli.targets import AccountId, checked_id
from cli.unreadable import reporting_unreadable
from cli.views import moment
from duebook.errors import BadInput
from duebook.fields import LAST_YEAR
from models.feed import last_position
from rules.calendar import parse_duration
from runtime.clocks import TestClock, create_clock, steer_method

ClockId = Annotated[str, typer.Argument(metavar="ID", help="The clock's id.")]
clock = typer.Typer(
    help="Test clocks: time stands still for their accounts until it is advanced.", no_args_is_help=True
)
sandbox = typer.Typer(help="The sandbox gateway, which moves no real money.", no_args_is_help=True)


@clock.command()
def create(
    name: ClockId,
    at: Annotated[str | None, option("INSTANT", "Where it starts; now, if left out.")] = None,
    as_json: AsJson = False,
) -> None:
    """Create a test clock."""
    start = real_now() if at is None else instant_in(at, "--at")
    with open_resources(create=True) as resources:
        create_clock(resources, checked_id(name), start)
    sentence = f"Test clock {name} is at {moment(start)}. Put a new account on it with --clock {name}."
    print_result(as_json, {"clock": name, "now": start}, sentence)


@clock.command()
def advance(
    name: ClockId,
    to: Annotated[str | None, option("INSTANT", "To this date or instant.")] = None,
    by: Annotated[str | None, option("DURATION", "By so long, such as 3d or 12h.")] = None,
    next_step: Annotated[bool, typer.Option("--next", help="To its next step.")] = False,
    as_json: AsJson = False,
) -> None:
    """Move a test clock on, taking every step on the way."""
    if (to is not None) + (by is not None) + next_step != 1:
        raise BadInput("Say how far with one of --to, --by and --next.")
    end = None if to is None else instant_in(to, "--to")
    with open_resources() as resources:
        with resources.db.read() as session:
            seen = last_position(session)
        now, next_at = run(_advance(resources, checked_id(name), end, by))
        if as_json:
            print_json({"clock": name, "now": now, "next_at": next_at})
            return
        print_events(event.payload() for event in events_on_clock(resources, name, after=seen))
    ahead = f"Its next step is on {moment(next_at)}." if next_at else "Nothing is planned on it."
    say((f"Test clock {name} is at {moment(now)}.", "bold"), ahead)


async def _advance(
    resources: Resources, name: str, end: datetime | None, by: str | None
) -> tuple[datetime, datetime | None]:
    client = await open_client(needs_worker=True)
    test_clock = TestClock(resources, client, name)
    now = test_clock.now
    end = end or (max(now, test_clock.next_at() or now) if by is None else _later(now, by))
    await wait_for_workers(client, test_clock.advance(end))
    return test_clock.now, test_clock.next_at()


def _later(now: datetime, by: str) -> datetime:
    try:
        end = now + parse_duration(by)
    except (ValueError, OverflowError) as error:
        raise BadInput(f"--by: {error}.") from None
    if end.year > LAST_YEAR:
        raise BadInput(f"--by: a clock cannot pass the year {LAST_YEAR}.")
    return end


@clock.command("list")
def list_(as_json: AsJson = False) -> None:
    """List the test clocks."""
    with open_resources() as resources, reporting_unreadable(as_json):
        clocks = list_clocks(resources)
        if as_json:
            for name, now in clocks:
                print_json({"clock": name, "now": now})
        elif not print_table(("Clock", "Now"), ((name, moment(now)) for name, now in clocks)):
            note("No test clocks.")


@sandbox.command("set")
def set_(
    account: Annotated[str, typer.Argument(metavar="ACCOUNT", help="The account's id.")],
    method: Annotated[str, typer.Argument(metavar="METHOD", help="The method's id.")],
    behaviour: Annotated[str, typer.Argument(metavar="BEHAVIOUR", help=f"One of {', '.join(BEHAVIOURS)}.")],
    as_json: AsJson = False,
) -> None:
    """Change how the sandbox treats a payment method."""
    if (behaviour := behaviour.replace("-", "_")) not in BEHAVIOURS:
        raise BadInput(f"The behaviour must be one of {', '.join(BEHAVIOURS)}.")
    with open_resources() as resources:
        steer_method(resources, checked_id(account), checked_id(method), behaviour)
    record = {"account": account, "method": method, "behaviour": behaviour}
    print_result(as_json, record, f"Method {method} of {account} is now `{behaviour}`.")


@sandbox.command()
def log(account: AccountId = None, as_json: AsJson = False) -> None:
    """Print the sandbox's own record of the money that it moved."""
    with open_resources() as resources:
        entries = (entry for entry in resources.sandbox.log() if account in (None, entry["account"]))
        if as_json:
            print_events(entries, as_json=True)
            return
        headers = ("When", "What", "Sum", "Account", "Method", "Reference")
        if not print_table(headers, map(_log_cells, entries), right=["When", "Sum"]):
            note("The sandbox has moved no money.")


def _log_cells(entry: Entry) -> tuple[str, ...]:
    at, amount = moment(datetime.fromisoformat(entry["at"])), formats.cash(entry["amount"], entry["currency"])
    return at, entry["type"].removeprefix("gateway."), amount, entry["account"], entry["method"], entry["reference"]
