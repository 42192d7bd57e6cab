"""`duebook usage`."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Annotated

import typer

from adapters import formats
from backoffice.reports import read_usage
from cli.connections import open_resources
from cli.output import AsJson, print_json, print_table, say
from cli.targets import checked_id
from duebook.state import MeterUsage


def usage(
    subscription: Annotated[str, typer.Argument(metavar="SUBSCRIPTION", help="The subscription's id.")],
    as_json: AsJson = False,
) -> None:
    """Show this month's count on each meter, with its allowance and its cost so far."""
    with open_resources() as resources:
        meters = read_usage(resources, checked_id(subscription))
    if as_json:
        for meter in meters:
            print_json(meter)
    elif meters:
        print_usage(meters)
    else:
        say(f"Subscription {subscription} has no usage to count this month.")


def print_usage(meters: Sequence[MeterUsage]) -> None:
    month = formats.period(meters[0].period_start, meters[0].period_end)
    say((f"Usage, {month}", "bold"), ("(before discount and added tax)", "dim"))
    headers = ("Meter", "Name", "Used", "Included", "Cost so far")
    rows = (
        (
            *(each.meter, each.name, formats.number(Decimal(each.quantity))),
            *(formats.number(each.included) if each.included else "", formats.cash(each.cost, each.currency)),
        )
        for each in meters
    )
    print_table(headers, rows, right=headers[2:], indent=2)
