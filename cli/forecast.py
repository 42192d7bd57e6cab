"""`duebook forecast`."""

from datetime import UTC, datetime, time, timedelta
from typing import Annotated

from adapters import formats
from backoffice.reports import read_forecast
from backoffice.reports.charges import ChargeKind, DayTotals, coming_charges
from cli.connections import open_resources
from cli.output import AsJson, counted, option, print_json, print_table, say
from cli.targets import AccountId, SubscriptionId, TargetId, find_target
from cli.unreadable import incomplete, reporting_unreadable
from cli.views import print_steps
from duebook.errors import BadInput
from duebook.money import Money

DAYS = 31
_USAGE_SO_FAR = "The sums include the usage so far, and none that is still to come."
_COLUMNS: dict[ChargeKind, str] = {
    "due": "To be charged",
    "overdue": "Overdue, tried again",
    "held": "On hold",
    "on_terms": "Due on terms",
    "past_due": "Past due",
}


def forecast(
    named: TargetId = None,
    account: AccountId = None,
    subscription: SubscriptionId = None,
    days: Annotated[
        int | None, option("N", f"For everyone: how far ahead; {DAYS} if left out.", min=1, max=3660)
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show the next steps of one subscription or account. With none named, what everyone will be charged."""
    one = any(name is not None for name in (named, account, subscription))
    if one and days:
        raise BadInput("--days is for the forecast of everyone; leave it out, or name no subscription or account.")
    with open_resources() as resources, reporting_unreadable(as_json) as unreadable:
        if not one:
            found = coming_charges(resources, timedelta(days=days or DAYS))
            _print_days(found, days or DAYS, as_json, caveat=incomplete(unreadable) if unreadable else None)
            if resources.policy.meters and not as_json:
                say(_USAGE_SO_FAR, style="dim")
            return
        target, _ = find_target(resources, named, account, subscription)
        steps = read_forecast(resources, target)
    if as_json:
        for step in steps:
            print_json(step)
    else:
        say(f"Next for {target.kind} {target.name}", style="bold")
        print_steps(steps)
        if resources.policy.meters and any(step.amount for step in steps):
            say(_USAGE_SO_FAR, style="dim")


def _print_days(found: list[DayTotals], days: int, as_json: bool, *, caveat: str | None) -> None:
    if as_json:
        for day in found:
            sums = {"amount" if each == "due" else each: day.sum(each) for each in _COLUMNS}
            about = {"day": day.day.isoformat(), "currency": day.currency, "count": day.counts.get("due", 0)}
            print_json(about | sums | {"incomplete": True if caveat else None})
        return
    if not found:
        say(caveat or f"Nothing will be charged in the next {counted(days, 'day')}.")
        return
    rows = [_row(formats.day(datetime.combine(day.day, time(), UTC)), day.currency, [day]) for day in found]
    for currency in sorted({day.currency for day in found}):
        total = _row(f"In {counted(days, 'day')}", currency, [day for day in found if day.currency == currency])
        rows.append([(cell, "bold") for cell in total])
    headers = ("Day (UTC)", "Currency", "Charges", *_COLUMNS.values())
    print_table(headers, rows, right=set(headers) - {"Currency"})
    if caveat:
        say(caveat, style="bad")


def _row(label: str, currency: str, days: list[DayTotals]) -> list[object]:
    sums = (Money.total((day.sum(each) for day in days), currency) for each in _COLUMNS)
    count = sum(day.counts.get("due", 0) for day in days)
    return [label, currency, f"{count:,}" if count else "", *(formats.money(each) if each else "" for each in sums)]
