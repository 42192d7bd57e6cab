"""`duebook events`."""

import sys
import time
from collections.abc import Iterator
from difflib import get_close_matches
from fnmatch import fnmatchcase
from itertools import islice
from typing import Annotated

import typer

from adapters.command_inputs import instant_in
from backoffice.reports.listing import list_events
from billing.resources import Resources
from cli.connections import open_resources
from cli.narration import print_events
from cli.output import AsJson, note, option
from cli.targets import AccountId, SubscriptionId, TargetId, checked_id, find_target
from cli.unreadable import reporting_unreadable
from duebook.errors import BadInput
from duebook.events import Event, EventType

FOLLOW_SECONDS = 0.3
_LARGEST = 2**63 - 1


def events(
    named: TargetId = None,
    account: AccountId = None,
    subscription: SubscriptionId = None,
    types: Annotated[
        list[str] | None, option("A,B", "Only these, such as payment.failed or 'notice.*'.", "--type")
    ] = None,
    since: Annotated[str | None, option("INSTANT", "From this date or instant.")] = None,
    before: Annotated[str | None, option("INSTANT", "Up to, and without, this one.")] = None,
    after: Annotated[int, option("POSITION", "After this place in the feed.", min=0, max=_LARGEST)] = 0,
    limit: Annotated[int | None, option("N", "Stop after so many.", min=1, max=_LARGEST)] = None,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Keep printing new ones, until Ctrl-C.")] = False,
    as_json: AsJson = False,
) -> None:
    """Print the feed of all that happened, oldest first. Times are UTC."""
    kinds = _kinds(types) if types else None
    start, end = since and instant_in(since, "--since"), before and instant_in(before, "--before")

    def wanted(event: Event) -> bool:
        return (not kinds or event.type in kinds) and (not start or event.at >= start) and (not end or event.at < end)

    with open_resources() as resources, reporting_unreadable(as_json):
        if named is not None:
            target, state = find_target(resources, named, account, subscription)
            # Where the two share an id, the account's events include the subscription's.
            whole = target.kind == "account" or state.account == named
            account, subscription = (target.name, None) if whole else (None, target.name)
        account, subscription = account and checked_id(account), subscription and checked_id(subscription)
        feed = _feed(resources, after, account, subscription, follow)
        entries = (event.payload() for event in islice(filter(wanted, feed), limit))
        if not print_events(entries, as_json=as_json, named=not subscription) and not as_json:
            note("No events.")


def _feed(
    resources: Resources, after: int, account: str | None, subscription: str | None, follow: bool
) -> Iterator[Event]:
    while True:
        for event in list_events(resources, after, account=account, subscription=subscription):
            after = event.position
            yield event
        if not follow:
            return
        sys.stdout.flush()
        time.sleep(FOLLOW_SECONDS)


def _kinds(given: list[str]) -> set[str]:
    """`payment` stands for `payment.*`."""
    kinds: set[str] = set()
    for pattern in (name.strip() for value in given for name in value.split(",")):
        found = {kind.value for kind in EventType if fnmatchcase(kind, pattern) or kind.startswith(f"{pattern}.")}
        if not found:
            close = get_close_matches(pattern[:64], list(EventType), n=1)
            hint = f"; did you mean {close[0]}?" if close else "."
            raise BadInput(f"--type: no event is named {pattern[:64]}{hint}")
        kinds |= found
    return kinds
