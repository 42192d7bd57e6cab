"""What a command would cost. It is really carried out, as if its payment went through, and then rolled back."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

from billing.commands.execute import account_for
from billing.commands.expectations import issued_in, sums_of
from billing.commands.handlers import carry_out
from billing.payments.rounds import offline_attempt
from billing.payments.settlement import on_round_paid
from billing.resources import Resources
from billing.scheduling.workflow_transaction import WorkflowTransaction
from billing.subscriptions.status import forecast_facts
from billing.transaction import Transaction
from duebook.addresses import Workflow
from duebook.commands import Command, CreditInvoice, RecordPayment, ReissueInvoice
from duebook.events import Event, EventType
from duebook.fields import as_percent
from duebook.money import Money
from duebook.state import Preview, Quote, QuoteLine, QuoteTax
from models.invoices import invoices_in
from models.payloads import ActivityInput
from models.payments import Origin, Round
from models.subscriptions import Subscription
from rules.documents import ChargedTax, Line, PricedLines


def preview(
    resources: Resources, command: Command, *, after: Command | None = None, at_period_end: bool = False
) -> Preview:
    """Raises `Refused` as the command would, except for a decline. `after` is carried out before the command.

    With `at_period_end`, its next invoice is the renewal or the closing invoice, and never one for a month's usage.
    """
    return dry_run(resources, command, after=after, at_period_end=at_period_end).preview


class DryRun(NamedTuple):
    preview: Preview
    sums: str
    """The value of `expect.sums` that holds the command to the preview."""
    issued: list[Money]
    """The totals of the invoices that it would issue before any payment, such as a closing invoice."""
    events: list[Event]
    """Those that it would write, but for any that name a document which has no number yet."""


def dry_run(
    resources: Resources, command: Command, *, after: Command | None = None, at_period_end: bool = False
) -> DryRun:
    workflow = Workflow(*command.target) if command.target else Workflow.of(command)
    with resources.write() as session:
        tx = Transaction(resources, session, workflow.id, Origin(cause=command.do))
        wtx = WorkflowTransaction(tx, ActivityInput(workflow=workflow.id))
        if after:
            carry_out(tx, after, account_for(wtx, command, wtx.next_steps()))
        effect = carry_out(tx, command, account_for(wtx, command, wtx.next_steps()))
        sums, issued = sums_of(tx), [each.amount for each in issued_in(tx) if each.kind != "fees"]
        refund = next((_sum(round_) for round_ in tx.unsettled if round_.is_refund), None)
        invoiced = next((_on_terms(tx, round_) for round_ in tx.unsettled if round_.on_terms), None)
        charges, next_steps = tuple(_as_if_paid(tx)), wtx.next_steps()
        ahead = period_end_invoice if at_period_end else next_invoice
        later = ahead(tx, next_steps.subscription) if next_steps.subscription else None
        if (invoice := effect.invoice) and invoice.number is None:
            if invoice.content.replaces:
                invoiced = quote(invoice.content.bill, at=invoice.content.due_at if invoice.due else None)
            else:
                later = quote(invoice.content.bill, at=invoice.pay_at)
        lowers_due = isinstance(command, CreditInvoice | RecordPayment | ReissueInvoice)
        seen = Preview(
            charged_now=charges,
            invoiced_now=invoiced,
            credited_now=_credit(tx) if lowers_due else None,
            refunded_now=refund,
            still_due=str(invoice.amount_due) if invoice and lowers_due else None,
            next_invoice=later,
            state=wtx.state(next_steps),
        )
        events = tx.events_so_far()
        session.rollback()
    return DryRun(seen, sums, issued, events)


def _credit(tx: Transaction) -> Quote | None:
    notes = (each["details"]["credit_note"] for each in tx.events if each["type"] == EventType.CREDIT_NOTE_ISSUED)
    return next((quote(note.content.bill) for note in notes), None)


def _as_if_paid(tx: Transaction) -> Iterator[Quote]:
    """Pay each round that the command opened. One that makes a new method the primary may open more."""
    while tx.unsettled:
        round_ = tx.unsettled.pop(0)
        if round_.on_terms:
            on_round_paid(tx, round_, None)
        elif round_.origin is tx.origin and not round_.is_refund and not tx.holds(tx.account(round_.account)):
            yield _charge(tx, round_)
            on_round_paid(tx, round_, offline_attempt(tx, round_.account, round_.amount, debt=round_.debt))


def next_invoice(tx: Transaction, subscription: Subscription) -> Quote | None:
    return next(invoices_ahead(tx, subscription), None)


def period_end_invoice(tx: Transaction, subscription: Subscription) -> Quote | None:
    """The renewal or the closing invoice, even if a month's usage is invoiced before it."""
    return next(
        (each for each in invoices_ahead(tx, subscription) if each.at == subscription.schedule.period.end), None
    )


def invoices_ahead(tx: Transaction, subscription: Subscription) -> Iterator[Quote]:
    """The one for this month's usage, if that has its own, and the one at the period's end."""
    if not subscription.status.running:
        return
    facts, schedule = forecast_facts(tx, subscription), subscription.schedule
    if facts.month_end and (bill := facts.usage_bill):
        yield quote(bill, at=facts.month_end, may_grow=True)
    if bill := facts.period_end_bill:
        yield quote(bill, at=schedule.period.end, may_grow=schedule.bills_usage)


def _charge(tx: Transaction, round_: Round) -> Quote:
    if round_.order:
        return quote(round_.order.content.bill)
    invoices = invoices_in(tx.session, round_.id)
    if len(invoices) != 1:
        return _sum(round_)
    bill, owed = invoices[0].content.bill, invoices[0].amount_due
    return quote(bill.but(settled_before=bill.but(settled_before=None).due - owed))


def _on_terms(tx: Transaction, round_: Round) -> Quote:
    assert round_.order
    return quote(round_.order.content.bill, at=tx.now + timedelta(days=round_.order.content.net_days or 0))


def _sum(round_: Round) -> Quote:
    return Quote(currency=round_.currency, total=str(round_.amount + Money(round_.to_balance, round_.currency)))


def quote(bill: PricedLines, at: datetime | None = None, *, may_grow: bool = False) -> Quote:
    lines = tuple(map(_quote_line, bill.lines))
    due = str(bill.due) if bill.due != bill.total else None
    return Quote(
        currency=bill.currency,
        total=str(bill.total),
        settled=str(bill.settled_before) if bill.settled_before else None,
        tax=str(bill.tax_amount),
        taxes=tuple(map(_quote_tax, bill.taxes)) if bill.tax_amount else None,
        inclusive=bill.inclusive or None,
        reverse_charge=bill.tax.reverse_charge or None,
        due=due,
        lines=lines,
        at=at,
        may_grow=may_grow or None,
    )


def _quote_tax(tax: ChargedTax) -> QuoteTax:
    return QuoteTax(name=tax.name or "Tax", rate=as_percent(tax.rate), amount=str(tax.amount), place=tax.place)


def _quote_line(line: Line) -> QuoteLine:
    quantity = line.quantity if isinstance(line.quantity, int) else str(line.quantity)
    sums = {"quantity": quantity, "unit_price": str(line.unit_price), "amount": str(line.amount)}
    return QuoteLine.model_validate(dict(line) | sums)
