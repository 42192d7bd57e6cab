"""Reading the usage that is not yet invoiced, and marking it as invoiced."""

from collections.abc import Sequence
from fractions import Fraction

from billing.transaction import Transaction
from models.invoices import Invoice
from models.subscriptions import Subscription, pending_lines
from models.usage import UsageCharge, invoiced_since, lock_usage, seconds, tallies_since
from rules.renewal import Uninvoiced
from rules.usage import PLACES, MonthUsage, uninvoiced_usage


def uninvoiced(tx: Transaction, subscription: Subscription, *, locked: bool = False) -> Uninvoiced:
    """Read it `locked` to invoice it: an event is then either in what was read, or stored after that invoice."""
    pending, metering = pending_lines(tx.session, subscription), subscription.metering
    if metering is None or (since := metering.priced_since) is None:
        return Uninvoiced(pending)
    if locked:
        lock_usage(tx.session, subscription)
    unique = any(price.count == "unique" for each in metering.stretches for price in each.prices.values())
    tallies = tallies_since(tx.session, subscription.serial, since, values=unique)
    invoiced = invoiced_since(tx.session, subscription.serial, since) if tallies else {}
    usage = uninvoiced_usage(metering, tallies, invoiced, subscription.schedule.currency, tx.policy.limits)
    return Uninvoiced(pending, tuple(usage))


def mark_invoiced(
    tx: Transaction, subscription: Subscription, usage: Sequence[MonthUsage], invoice: Invoice | None
) -> None:
    """Without an invoice, the usage is dropped."""
    if not (usage and subscription.metering):
        return
    closing = subscription.metering.closings + 1
    subscription.metering = subscription.metering.but(closings=closing)
    for each in usage:
        charge = UsageCharge(
            subscription=subscription.serial,
            month=seconds(each.month.start),
            meter=each.meter,
            closing=closing,
            month_end=seconds(each.month.end),
            invoice=invoice.serial if invoice else None,
            late=each.late,
            events=each.events,
            quantity=int(Fraction(each.quantity) * 10**PLACES),
            minor=each.minor,
        )
        tx.add(charge)
