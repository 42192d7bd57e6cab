"""What staff see of one customer. Each read is one page of an index that begins with the account."""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlmodel import col, func, or_, select

from backoffice.reports.account_history import state_of
from billing.transaction import Transaction
from duebook.events import Event, EventType
from duebook.money import Money
from duebook.state import Status
from models.accounts import Account, Contact
from models.feed import EventRow
from models.invoices import IS_OPEN, Allocation, CreditNote, Invoice
from models.payment_history import charges_for
from models.payments import Attempt
from models.subscriptions import IS_LATEST, Seat, Subscription
from models.unreadable import KEEPING, event_in, is_readable

_OVERDUE = [status.value for status in Status if status.overdue]
_MAIL_EVENTS = [EventType.MAIL_DROPPED.value, *(kind.value for kind in EventType if kind.startswith("notice."))]


@dataclass(frozen=True)
class Customer:
    """An account in a list."""

    id: str
    name: str | None
    email: str | None
    statuses: list[Status]
    """Of its live subscriptions or, if it has none, of those that have ended. Each is given once."""
    deleted: bool


def customers(tx: Transaction, accounts: Sequence[str]) -> dict[str, Customer]:
    admins = select(Contact.account, func.min(Contact.email)).where(col(Contact.account).in_(accounts), Contact.admin)
    emails = dict(tx.session.exec(admins.group_by(Contact.account)).all())
    theirs = select(Subscription.account, Subscription.state).where(col(Subscription.account).in_(accounts))
    found = [(owner, Status(state)) for owner, state in sorted(tx.session.exec(theirs.distinct()))]
    live = {owner for owner, status in found if not status.ended}
    states = [(owner, status) for owner, status in found if not (status.ended and owner in live)]
    named = select(Account.id, Account.name, col(Account.deleted_at).is_not(None)).where(col(Account.id).in_(accounts))
    return {
        id_: Customer(id_, name, emails.get(id_), [status for owner, status in states if owner == id_], deleted)
        for id_, name, deleted in tx.session.exec(named.order_by(Account.id))
    }


def account_ids(tx: Transaction, *, after: str = "", managed_by: str | None = None, limit: int) -> Sequence[str]:
    query = select(Account.id).where(Account.id > after).order_by(Account.id).limit(limit)
    return tx.session.exec(query.where(Account.managed_by == managed_by) if managed_by else query).all()


def subscription_ids(tx: Transaction, account: str, *, skip: int = 0, limit: int) -> Sequence[str]:
    """The overdue ones first, and those that have ended last."""
    own = select(Subscription.id).where(Subscription.account == account, IS_LATEST)
    order = col(Subscription.state).not_in(_OVERDUE), col(Subscription.ended_at).is_not(None), Subscription.id
    return tx.session.exec(own.order_by(*order).offset(skip).limit(limit)).all()


def owed_by(tx: Transaction, account: Account) -> Money:
    """Its open invoices: those that it pays, also for accounts that it manages, and those that its manager pays."""
    due = select(func.coalesce(func.sum(Invoice.due), 0)).where(IS_OPEN)
    parts = due.where(Invoice.payer == account.id), due.where(Invoice.account == account.id, _FOR_ANOTHER)
    return Money(sum(int(tx.session.exec(part).one()) for part in parts), account.currency)


_FOR_ANOTHER = col(Invoice.account) != col(Invoice.payer)


@dataclass(frozen=True)
class ListedInvoice:
    invoice: Invoice
    state: str
    credit_notes: list[CreditNote]


def invoices_of(
    tx: Transaction, account: str, *, only_open: bool = False, skip: int = 0, limit: int
) -> list[ListedInvoice]:
    """Newest first. The open ones include those that it is to pay for accounts that it manages."""
    own = col(Invoice.account) == account
    query = select(Invoice).where(
        IS_OPEN & or_(col(Invoice.payer) == account, own & _FOR_ANOTHER) if only_open else own
    )
    query = query.order_by(col(Invoice.issued_at).desc(), col(Invoice.sequence).desc()).offset(skip).limit(limit)
    invoices = list(filter(is_readable, tx.session.exec(query, execution_options=KEEPING)))
    theirs = select(CreditNote).where(col(CreditNote.invoice).in_([each.serial for each in invoices]))
    notes = list(filter(is_readable, tx.session.exec(theirs.order_by(CreditNote.serial), execution_options=KEEPING)))
    return [ListedInvoice(each, state_of(each), [n for n in notes if n.invoice == each.serial]) for each in invoices]


def attempts_for(tx: Transaction, invoice: Invoice) -> list[Attempt]:
    """Each charge that was tried for it or paid it, and each refund of it. Oldest first."""
    paid = select(Allocation.attempt).where(Allocation.invoice == invoice.serial)
    refunds = select(Attempt).where(Attempt.debt == invoice.debt, col(Attempt.kind) == "refund")
    others = [*tx.session.exec(select(Attempt).where(col(Attempt.id).in_(paid))), *tx.session.exec(refunds)]
    found = {each.id: each for each in (*charges_for(tx.session, invoice), *others)}
    return sorted(found.values(), key=lambda each: (each.created_at, each.id))


def undecided_attempts(tx: Transaction, account: str) -> Sequence[Attempt]:
    undecided = select(Attempt).where(Attempt.account == account, col(Attempt.state) == "undecided")
    return tx.session.exec(undecided.order_by(Attempt.id)).all()


def mails_of(tx: Transaction, account: str, *, before: int | None, limit: int) -> list[Event]:
    """The events of the mails that were sent or dropped, newest first."""
    query = select(EventRow).where(EventRow.account == account, col(EventRow.type).in_(_MAIL_EVENTS))
    query = query.where(EventRow.position < before) if before else query
    rows = tx.session.exec(query.order_by(col(EventRow.position).desc()).limit(limit), execution_options=KEEPING)
    return list(filter(None, map(event_in, rows)))


def seats_of(tx: Transaction, account: str, *, like: str = "", skip: int = 0, limit: int) -> list[tuple[Seat, str]]:
    """By user, each with its subscription's id. `like` is any part of the user's name."""
    query = select(Seat, Subscription.id).where(Seat.account == account, Seat.subscription == Subscription.serial)
    query = query.where(col(Seat.user).icontains(like, autoescape=True)) if like else query
    return list(tx.session.exec(query.order_by(Seat.user, Seat.subscription, Seat.product).offset(skip).limit(limit)))
