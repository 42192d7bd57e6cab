"""Selects the events that explain an account, a subscription or an invoice."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from operator import attrgetter
from typing import Any

from sqlalchemy import or_
from sqlmodel import col, select

from billing.transaction import Transaction
from duebook.commands import COMMANDS, AddCharge, ApplyCoupon, SetDiscount
from duebook.events import Event, EventType
from models.accounts import Account
from models.feed import EventRow
from models.invoices import Invoice
from models.outbox import Notice
from models.payments import Attempt, Round
from models.subscriptions import Subscription
from models.unreadable import KEEPING, event_in

_TYPE, _CAUSE = col(EventRow.type), col(EventRow.cause)
_COMMAND_EVENTS = (EventType.COMMAND_ACCEPTED, EventType.COMMAND_REFUSED)
_HOLDS = (EventType.BILLING_HELD, EventType.BILLING_RELEASED)
_OF_METHODS = (EventType.METHOD_ADDED, EventType.METHOD_UPDATED, EventType.METHOD_PRIMARY, EventType.METHOD_REMOVED)
_AFFECTING_PAYMENT = (
    *_HOLDS,
    *_OF_METHODS,
    EventType.ATTENTION_NEEDED,
    EventType.WORKFLOW_INTERRUPTED,
    EventType.ACCOUNT_DELETED,
    EventType.ACCOUNT_ERASED,
)
_WHILE_OPEN = (EventType.METHOD_SKIPPED, EventType.SUBSCRIPTION_STATUS, EventType.SUBSCRIPTION_DEADLINES)
_PRORATED = (EventType.SEATS_PRORATED, EventType.PLAN_PRORATED, EventType.PLAN_CHANGED)
_MAKING_LINES = [AddCharge.do, ApplyCoupon.do, SetDiscount.do]
_STARTS_NEXT_INVOICE = (EventType.INVOICE_ISSUED, EventType.PAYMENT_FAILED, EventType.PAYMENT_SUCCEEDED)
_ACCOUNT_COMMANDS = [do for do, command in COMMANDS.items() if command.affects_subscriptions]
_NOT_ROUTINE = or_(
    _CAUSE.not_in([do for do, command in COMMANDS.items() if command.high_volume]),
    _TYPE.startswith("notice."),
    _TYPE.startswith("mail."),
    _TYPE.in_([EventType.ATTENTION_NEEDED, EventType.PAYMENT_FAILED, EventType.PAYMENT_BLOCKED]),
    _TYPE == EventType.USAGE_THRESHOLD,
)
"""Messages, collections and usage events are too many to list one by one."""


def _latest(
    tx: Transaction, account: Account, since: datetime, most: int | None, *conditions: Any, before: int | None = None
) -> list[Event]:
    """Oldest first, with the holds of all accounts among them."""
    queries = [select(EventRow).where(EventRow.account == account.id, *conditions)]
    if account.clock is None or account.clock == tx.resources.rehearsal:  # Those are dated in real time.
        for_all = or_(_TYPE.in_(_HOLDS), _TYPE == EventType.COMMAND_ACCEPTED)
        queries.append(select(EventRow).where(col(EventRow.account).is_(None), EventRow.at >= since, for_all))
    queries = [query.where(EventRow.position < before) if before else query for query in queries]
    newest_first = (query.order_by(col(EventRow.position).desc()).limit(most and most + 1) for query in queries)
    rows = (row for query in newest_first for row in tx.session.exec(query, execution_options=KEEPING))
    return sorted(filter(None, map(event_in, rows)), key=attrgetter("position"))


def _cut(events: list[Event], most: int | None) -> tuple[list[Event], bool]:
    return (events[-most:], len(events) > most) if most else (events, False)


def of_account(
    tx: Transaction, account: Account, most: int | None, *, before: int | None = None
) -> tuple[list[Event], bool]:
    """The latest events, or the latest `before` a position, and whether there are earlier ones."""
    return _cut(_latest(tx, account, account.opened_at, most, _NOT_ROUTINE, before=before), most)


def of_subscription(tx: Transaction, subscription: Subscription, most: int | None) -> tuple[list[Event], bool]:
    """Includes account events that affect its payment, and earlier subscriptions that had the same id."""
    account, own = tx.account(subscription.account), col(EventRow.subscription) == subscription.id
    began = tx.session.exec(select(Subscription.started_at).where(Subscription.id == subscription.id)).all()
    asked = _TYPE.in_(_COMMAND_EVENTS) & _CAUSE.in_(_ACCOUNT_COMMANDS)
    shared = _TYPE.in_([*_AFFECTING_PAYMENT, EventType.ACCOUNT_UPDATED, EventType.BALANCE_CHANGED]) | asked
    ours = own | (col(EventRow.subscription).is_(None) & shared & (col(EventRow.at) >= min(began)))
    events, shortened = _cut(_latest(tx, account, min(began), most, ours), most)
    chosen = [event for event in events if event.subscription or event.type not in _COMMAND_EVENTS]
    return _with_their_commands(events, chosen), shortened


def of_invoice(tx: Transaction, invoice: Invoice) -> list[Event]:
    """The events that name it, that led to its lines, or that affected its payment while it was open."""
    bought = tx.session.exec(select(Round).where(Round.account == invoice.account, Round.debt == invoice.debt)).all()
    opened = min([invoice.issued_at, *(round_.opened_at for round_ in bought)])
    attempts = select(Attempt).where(col(Attempt.account).in_({invoice.account, invoice.payer}))
    # The fees that are charged with a fee invoice add their currency to its name.
    tried = {
        attempt.id
        for attempt in tx.session.exec(attempts.where(Attempt.created_at >= opened).execution_options(yield_per=500))
        if invoice.debt in (attempt.debt, attempt.debt.rpartition("/")[0]) or invoice.number in attempt.invoices
    }
    added = {line.period_start for line in invoice.content.bill.lines if line.kind == "proration" and line.period_start}
    dropped = select(Notice).where(col(Notice.account).in_({invoice.account, invoice.payer}), Notice.at >= opened)
    notices = tx.session.exec(dropped.where(col(Notice.state) == "dropped"))
    unsent: set[str] = {notice.name for notice in notices if invoice.serial in notice.invoices}
    since, names = min([opened, *added]), {invoice.account, invoice.payer}
    recent = col(EventRow.at) >= since, _NOT_ROUTINE
    found = {each.id: each for name in names for each in _latest(tx, tx.account(name), since, None, *recent)}
    events = sorted(found.values(), key=attrgetter("position"))
    chosen = _with_their_commands(events, list(_about(invoice, events, tried, added, opened, unsent)))
    merged = {event.position: event for event in (*chosen, *_behind_its_lines(tx, invoice, chosen))}
    return [merged[position] for position in sorted(merged)]


def _behind_its_lines(tx: Transaction, invoice: Invoice, told: list[Event]) -> list[Event]:
    """Where its one-off charges and its discount came from, which may be long before it was issued."""
    lines = [line for line in invoice.content.bill.lines if line.kind in ("charge", "discount")]
    issue = next((event for event in told if event.type == EventType.INVOICE_ISSUED), None)
    if not (lines and issue) or invoice.content.replaces:
        return []
    wanted = _CAUSE.in_(_MAKING_LINES) | (_TYPE == EventType.DISCOUNT_STARTED)
    # A first purchase starts its coupon's discount only once it is paid.
    earlier = (col(EventRow.position) < issue.position) | ((col(EventRow.at) == issue.at) & (issue.cause == _CAUSE))
    own = col(EventRow.subscription) == invoice.subscription
    events = _latest(tx, tx.account(invoice.account), invoice.issued_at, None, own, wanted, earlier)
    origins: defaultdict[tuple[str, str], list[Event]] = defaultdict(list)
    for event in events:
        details = event.details
        if event.type == EventType.CHARGE_ADDED:
            origins["charge", details["description"]].append(event)
        elif event.type == EventType.DISCOUNT_STARTED:
            origins["discount", details.get("percent") or details["amount"]].append(event)
    # A discount's arithmetic begins with its percentage or its amount.
    keys = ((line.kind, line.description if line.kind == "charge" else str(line.working).split()[0]) for line in lines)
    return _with_their_commands(events, [origins[key].pop() for key in keys if origins[key]])


def _about(
    invoice: Invoice, events: list[Event], tried: set[str], added: set[datetime], opened: datetime, unsent: set[str]
) -> Iterator[Event]:
    # Much can happen in one instant, so the feed's order says where this invoice's events begin and end.
    marks = {event.type: event for event in events if event.details.get("invoice") == invoice.number}
    issue = marks.get(EventType.INVOICE_ISSUED)
    end = marks.get(EventType.INVOICE_PAID, marks.get(EventType.INVOICE_VOIDED))
    if end is None and invoice.closed_at:  # A reissue closed it, or it replaces one that was paid.
        end = marks.get(EventType.CREDIT_NOTE_ISSUED) if invoice.status == "reissued" else issue
    begins = issue.position if issue and (invoice.kind != "purchase" or invoice.content.replaces) else 0
    over = invoice.status == "statement"
    for event in events:
        details, same = event.details, event.subscription == invoice.subscription
        if end and event.position > end.position:
            goes_on = (event.at, event.cause) == (end.at, end.cause) and event.type not in _STARTS_NEXT_INVOICE
            over = over or not goes_on
        named = invoice.number in (*map(details.get, ("invoice", "document", "replaces")), *details.get("invoices", ()))
        while_open = event.position >= begins and event.at >= opened and not over
        affects = event.type in _AFFECTING_PAYMENT or (same and event.type in _WHILE_OPEN)
        prorated = same and event.type in _PRORATED and event.at in added
        dropped = same and event.type == EventType.MAIL_DROPPED and details.get("notice") in unsent
        own = named or prorated or details.get("attempt") in tried
        if own or (dropped and event.position > begins) or (while_open and affects):
            yield event


def _with_their_commands(events: list[Event], chosen: list[Event]) -> list[Event]:
    """The chosen events, and the commands that caused them."""
    causes, ids = {(event.at, event.cause) for event in chosen}, {event.id for event in chosen}
    subscriptions = {None, *(event.subscription for event in chosen)}
    return [
        event
        for event in events
        if event.id in ids
        or (event.type in _COMMAND_EVENTS and (event.at, event.cause) in causes and event.subscription in subscriptions)
    ]
