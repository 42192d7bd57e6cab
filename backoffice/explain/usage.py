"""The counts behind an invoice's usage lines, and a subscription's usage so far."""

from collections.abc import Iterator

from sqlmodel import col, select

from adapters import formats
from billing.transaction import Transaction
from billing.usage.month import this_month
from models.invoices import Invoice
from models.subscriptions import Subscription
from models.usage import UsageCharge, instant_at
from rules.usage import quantity_of

_COUNTS = {"sum": "their sum", "max": "the highest", "last": "the last", "unique": "their distinct values"}


def behind_invoice(tx: Transaction, invoice: Invoice) -> Iterator[str]:
    """For each meter and month: its events, its count, and what came late."""
    own = select(UsageCharge).where(UsageCharge.invoice == invoice.serial)
    for charge in tx.session.exec(own.order_by(col(UsageCharge.month), UsageCharge.meter)).all():
        same = select(UsageCharge).where(UsageCharge.subscription == charge.subscription)
        same = same.where(UsageCharge.month == charge.month, UsageCharge.meter == charge.meter)
        charges = tx.session.exec(same.order_by(col(UsageCharge.closing))).all()
        place = charges.index(charge)
        month = formats.period(instant_at(charge.month), instant_at(charge.month_end))
        told = _late(tx, charge, charges[place - 1] if place else None) if charge.late else _counted(tx, charge)
        later = (
            f" {_events(each.events - before.events)} came late, for {_invoice_of(tx, each)}."
            for before, each in zip(charges[place:], charges[place + 1 :], strict=False)
        )
        yield f"Meter {charge.meter}, {month}: {told}{''.join(later)}"


def _counted(tx: Transaction, charge: UsageCharge) -> str:
    metering = tx.row(Subscription, charge.subscription).metering
    # The way of counting is kept with the prices, which are forgotten once no event can come for their month.
    known = metering and metering.since <= instant_at(charge.month)
    priced = (
        metering.stretch_at(instant_at(charge.month_end - 1)).prices.get(charge.meter) if metering and known else None
    )
    how = f" ({_COUNTS[priced.count]})" if priced else ""
    return f"{_events(charge.events)} gave a count of {_count(charge)}{how}."


def _late(tx: Transaction, charge: UsageCharge, before: UsageCharge | None) -> str:
    cost = "" if charge.minor else " That costs nothing more."
    if before is None:
        return f"{_events(charge.events)} came after the month was closed, and gave a count of {_count(charge)}.{cost}"
    came = f"{_events(charge.events - before.events)} came after {_invoice_of(tx, before)}"
    if before.quantity == charge.quantity:
        return f"{came}, and left the count at {_count(charge)}.{cost}"
    return f"{came}, and took the count from {_count(before)} to {_count(charge)}.{cost}"


def _invoice_of(tx: Transaction, charge: UsageCharge) -> str:
    return str(tx.row(Invoice, charge.invoice).number) if charge.invoice else "a closing sum too small to invoice"


def _count(charge: UsageCharge) -> str:
    return formats.number(quantity_of(charge.quantity))


def _events(number: int) -> str:
    return f"{number:,} event{'s' * (number != 1)}"


def so_far(tx: Transaction, subscription: Subscription) -> Iterator[str]:
    for usage in this_month(tx, subscription):
        included = f", with {usage.included:,} included" if usage.included else ""
        cost = "is free in the trial" if subscription.schedule.trial else f"costs {formats.money(usage.cost)}"
        count = f"{formats.number(usage.quantity)} since {formats.day(usage.month.start)}{included}"
        yield f"Meter {usage.meter} has counted {count}, which {cost}."
