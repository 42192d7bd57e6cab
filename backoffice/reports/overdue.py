"""Everyone who is overdue, with the deadline that dunning has set. No invoice's content is read: there may be many."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from sqlalchemy import select
from sqlmodel import col

from backoffice.reports import LATE
from billing.payments.outcomes import method_outcomes
from billing.transaction import Transaction
from duebook.money import Money
from duebook.state import MethodOutcome, Status
from models.accounts import Account
from models.invoices import IS_OPEN, Invoice
from models.subscriptions import Subscription
from models.timing import Hold, everyone
from models.unreadable import readable, skipping_unreadable
from rules.billing_schedule import BillingSchedule
from rules.dunning import Dunning, HoldSpan

Order = Literal["deadline", "sum"]
_OVERDUE = IS_OPEN & (col(Invoice.failed_at).is_not(None) | col(Invoice.collection).in_(LATE))


@dataclass
class Overdue:
    """The overdue invoices of a subscription in dunning, or else all the other overdue invoices of an account."""

    account: str
    name: str | None
    serial: str
    """Of the oldest of them, as are `number` and `since`."""
    number: str
    since: datetime
    held: bool
    owed: Money
    invoices: int = 0
    subscription: str | None = None
    status: Status | None = None
    deadline: datetime | None = None
    """When it is suspended, or when it ends."""
    ends: bool = False
    """The deadline is its end."""


def overdue_on(tx: Transaction, clock: str | None, order: Order = "deadline") -> list[Overdue]:
    """The nearest deadline first, or in each currency the largest sum."""
    holds = _holds(tx)
    of_invoice = Invoice.account, Invoice.serial, Invoice.number, Invoice.failed_at, Invoice.due_at, Invoice.due
    of_subscription = Subscription.id, Subscription.state, Subscription.dunning, Subscription.schedule
    query = select(*map(col, (*of_invoice, Invoice.currency, Account.name, *of_subscription))).select_from(Invoice)
    dunned = col(Invoice.dunned) & (col(Subscription.serial) == Invoice.subscription_serial)
    query = query.join(Account, col(Account.id) == Invoice.account).outerjoin(Subscription, dunned)
    query = query.where(_OVERDUE, col(Account.clock) == clock).order_by(col(Invoice.due_at), Invoice.serial)
    found: dict[tuple[str, str | None], Overdue] = {}
    for row in readable(tx.session, query):
        account, serial, number, failed_at, due_at, due, currency, name, subscription, state, dunning, schedule = row
        if (key := (account, subscription if dunning else None)) not in found:
            spans = [*holds[account], *holds[everyone(clock)]]
            held, since = any(ended is None for _, ended in spans), min(failed_at or due_at, due_at)
            found[key] = each = Overdue(account, name, serial, number, since, held, Money(0, currency))
            if dunning:
                each.subscription, each.status, each.since = subscription, Status(state), dunning.since
                each.deadline, each.ends = _deadline(each.status, dunning.after_holds(spans), schedule)
        found[key].owed += Money(due, currency)
        found[key].invoices += 1
    if order == "sum":
        return sorted(found.values(), key=lambda each: (each.owed.currency, -each.owed.minor))
    return sorted(found.values(), key=lambda each: (each.deadline is None, each.held, each.deadline or each.since))


def _holds(tx: Transaction) -> dict[str, list[HoldSpan]]:
    """By scope: those of everyone, and those of the accounts that are overdue."""
    concern = col(Hold.scope).startswith(everyone()) | col(Hold.scope).in_(select(col(Invoice.account)).where(_OVERDUE))
    query = select(col(Hold.scope), col(Hold.began_at), col(Hold.ended_at)).where(concern)
    holds = defaultdict(list)
    for scope, began, ended in readable(tx.session, query):
        holds[scope].append((began, ended))
    return holds


def _deadline(status: Status, dunning: Dunning, schedule: BillingSchedule) -> tuple[datetime, bool]:
    suspended = status is Status.SUSPENDED
    deadline = dunning.ends_at if suspended else dunning.suspends_at
    if schedule.cancelling and dunning.cancel_waits and schedule.period.end <= deadline:
        return schedule.period.end, True
    return deadline, suspended


def owed_by_currency(overdue: Iterable[Overdue]) -> dict[str, Money]:
    sums: dict[str, list[Money]] = defaultdict(list)
    for each in overdue:
        sums[each.owed.currency].append(each.owed)
    return {currency: Money.total(sums[currency], currency) for currency in sorted(sums)}


@dataclass(frozen=True)
class LastReason:
    """Why the oldest invoice is unpaid."""

    collection: str
    method: MethodOutcome | None
    """The last that was tried, or else one that was skipped."""


def last_reason(tx: Transaction, overdue: Overdue) -> LastReason | None:
    with skipping_unreadable():
        invoice = tx.row(Invoice, overdue.serial)
        tx.enter(invoice.payer)
        return LastReason(invoice.collection, next(reversed(method_outcomes(tx, invoice)), None))
    return None
