"""Whether a row has ended, or will end with its period, in whichever columns the file says so."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from backoffice.importing.columns import END_COLUMNS
from backoffice.importing.merging import MergedRows
from backoffice.importing.words import ENDED
from duebook.fields import rfc3339


def ended_by(values: Mapping[str, Any], now: datetime) -> str | None:
    """The column that says that this row is over. A date counts only where the row has no status."""
    if "status" in values:
        return "status" if values["status"] == ENDED else None
    past = [column for column in END_COLUMNS if values.get(column) and values[column] <= now]
    runs_out = values.get("cancel_at_period_end") or any(values.get(each) for each in END_COLUMNS if each not in past)
    # Gateways date `cancelled_at` when the customer asks, which may be long before the end.
    return next((column for column in past if not (column == "cancelled_at" and runs_out)), None)


def ends_with_period(merged: MergedRows, now: datetime) -> bool:
    """For a live subscription. Each cell that disagrees is reported."""
    values, billing = merged.values, merged.values.get("next_billing")
    says: dict[str, bool] = {}
    if values.get("cancel_at_period_end") is not None:
        says["cancel_at_period_end"] = values["cancel_at_period_end"]
    if values.get("auto_renew") is not None:
        says["auto_renew"] = not values["auto_renew"]
    dates = {column: values[column] for column in END_COLUMNS if values.get(column) and billing}
    says |= {column: True for column, end in dates.items() if billing and end.date() == billing.date()}
    ending = any(says.values())
    for column, end in dates.items():
        if column in says or (column == "cancelled_at" and end <= now and ending):
            continue
        if end <= now:
            merged.fault(column, f"{rfc3339(end)} has passed, and the status says that the subscription goes on")
        else:
            later = "empty this cell, and cancel it when that day comes"
            merged.fault(column, f"an imported subscription can end only on its next billing date: {later}")
    if ending and not all(says.values()):
        merged.fault(min(says, key=says.__getitem__), "this says that it renews, and another cell says that it ends")
    return ending
