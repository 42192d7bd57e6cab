"""Turns other systems' ways to give a row's cycle, price and status into our own columns."""

from decimal import Decimal

from adapters.files.numbers import Sum
from backoffice.importing.merging import MergedRows
from backoffice.importing.words import NON_RENEWING, cycle_lasting
from duebook.money import Money
from rules.cycles import CYCLES


def restate(row: MergedRows, currency: str | None) -> None:
    """Changes the values of one row. One that cannot be worked out becomes None, as an unreadable cell does."""
    if "interval_count" in row.values:
        _count_intervals(row)
    if row.values.get("status") == NON_RENEWING:
        if row.values.get("auto_renew"):
            row.fault("auto_renew", "the status says that it does not renew")
        row.values.update(status="active", auto_renew=False)
    if currency and (cents := row.values.get("price_in_cents")) is not None:
        price = Sum(Money(cents, currency).amount)
        if getattr(row.values.setdefault("price", price), "amount", None) != price.amount:
            row.fault("price_in_cents", f"this is {price.amount} {currency}, which differs from the row's price")
    if currency and (total := row.sum_in("row_total", currency)) is not None:
        _share_total(row, total, currency)


def _count_intervals(row: MergedRows) -> None:
    count, unit = row.values["interval_count"], row.values.get("cycle")
    if "cycle" not in row.values:
        row.fault("interval_count", "this counts the row's cycle, which is empty")
        return
    row.values["cycle"] = None
    try:
        if unit and count is not None:
            row.values["cycle"] = cycle_lasting(count * CYCLES[unit].months)
    except ValueError as error:
        row.fault("interval_count", str(error))


def _share_total(row: MergedRows, total: Decimal, currency: str) -> None:
    """The total gives the price, or else must agree with it: a difference is a discount or a tax that no cell names."""
    seats = row.values.get("seats") if "product" in row.values else 1
    if seats is None or not (seats or total):
        return
    if "price" not in row.values:
        if seats and Money.parse(total, currency).minor % seats == 0:
            row.values["price"] = Sum(total / seats)
        else:
            row.fault("row_total", f"{total} does not divide among {seats:,} seats: give a seat's price instead")
    elif isinstance(price := row.values["price"], Sum) and price.amount * seats != total:
        why = "correct it, or leave the column out with --ignore if other columns explain that"
        row.fault("row_total", f"{seats:,} × {price.amount} is not {total}: {why}")
