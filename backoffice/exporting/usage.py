"""Usage events, each with the invoice that it is on."""

from collections import defaultdict
from itertools import groupby
from operator import attrgetter
from typing import Any, Literal

from sqlmodel import col, func, select

from backoffice.exporting.table import Rows, Span
from billing.transaction import Transaction
from duebook.errors import Code, Refused
from models.invoices import Invoice, invoice_numbered
from models.reissues import current_invoice
from models.subscriptions import Subscription, latest_subscription
from models.unreadable import readable
from models.usage import UsageCharge, UsageEvent, instant_at, seconds
from rules.usage import quantity_of

HEADER = (
    *("used_at", "account", "subscription", "id", "meter", "quantity", "value", "received_at"),
    *("status", "late", "invoice"),
)
Fate = tuple[Literal["invoiced", "written_off", "not_invoiced", "free", "dropped", "voided"], bool, str | None]
"""An event's status, whether it came late, and the number of the invoice that has a line for it."""


def usage(tx: Transaction, span: Span, *, subscription: str | None = None, invoice: str | None = None) -> Rows:
    """The events used in the span. With `invoice`, only those that its lines count. Bad names are refused at once."""
    wanted: list[Any] = [UsageEvent.used_at >= seconds(span.start), UsageEvent.used_at < seconds(span.end)]
    if subscription is not None:
        if latest_subscription(tx.session, subscription) is None:
            raise Refused(Code.NOT_FOUND, f"There is no subscription {subscription}.")
        wanted.append(UsageEvent.subscription == subscription)
    if invoice is None:
        return _rows(tx, wanted)
    if (found := invoice_numbered(tx.session, invoice)) is None:
        raise Refused(Code.NOT_FOUND, f"There is no invoice {invoice}.")
    found = current_invoice(tx.session, found)
    months = select(func.min(UsageCharge.month), func.max(UsageCharge.month_end))
    start, end = tx.session.exec(months.where(UsageCharge.invoice == found.serial)).one()
    if start is None:
        return iter(())
    wanted += [UsageEvent.subscription == found.subscription, UsageEvent.used_at >= start, UsageEvent.used_at < end]
    return (row for row in _rows(tx, wanted) if row[-1] == found.number)


def _rows(tx: Transaction, wanted: list[Any]) -> Rows:
    in_order = col(UsageEvent.subscription), col(UsageEvent.used_at), col(UsageEvent.arrival)
    events = readable(tx.session, select(UsageEvent).where(*wanted).order_by(*in_order))
    for (name, generation), own in groupby(events, attrgetter("subscription", "generation")):
        named = select(Subscription).where(Subscription.id == name, Subscription.generation == generation)
        for subscription in list(readable(tx.session, named)):
            charges = _Charges(tx, subscription)
            for event in own:
                about = subscription.account, name, event.id, event.meter, quantity_of(event.quantity), event.value
                yield instant_at(event.used_at), *about, instant_at(event.received_at), *charges.fate_of(event)


class _Charges:
    """What one subscription's invoices have had of its meters."""

    def __init__(self, tx: Transaction, subscription: Subscription) -> None:
        self._metering = subscription.metering
        self._by_meter: dict[str, list[tuple[UsageCharge, Invoice | None]]] = defaultdict(list)
        query = select(UsageCharge, Invoice).outerjoin(Invoice, col(Invoice.serial) == UsageCharge.invoice)
        own = query.where(UsageCharge.subscription == subscription.serial).order_by(col(UsageCharge.closing))
        for charge, invoice in readable(tx.session, own):
            self._by_meter[charge.meter].append((charge, invoice))

    def fate_of(self, event: UsageEvent) -> Fate:
        if event.voided:
            return "voided", False, None
        for charge, invoice in self._by_meter[event.meter]:
            if charge.closing > event.closings and charge.month <= event.used_at < charge.month_end:
                return _charged(event, charge, invoice)
        at, metering = instant_at(event.used_at), self._metering
        if metering is None or at < metering.since or event.meter not in metering.stretch_at(at).prices:
            return "free", False, None
        return "not_invoiced", at < metering.billed_to and event.received_at >= seconds(metering.month_at(at).end), None


def _charged(event: UsageEvent, charge: UsageCharge, invoice: Invoice | None) -> Fate:
    late, at = charge.late and event.received_at >= charge.month_end, instant_at(event.used_at)
    if invoice is None:
        return "dropped" if charge.minor else "free", late, None
    for line in invoice.content.bill.lines:
        if line.meter == event.meter and (line.period_start or at) <= at < (line.period_end or at):
            return "written_off" if invoice.status == "void" else "invoiced", late, invoice.number
    return "free", late, None
