"""What stood open on invoices at an earlier instant: what is due today, plus all that has lowered it since."""

from datetime import datetime
from typing import Any

from sqlalchemy import BigInteger, cast, or_, union_all
from sqlalchemy.orm import aliased
from sqlmodel import col, func, select

from models.balances import BalanceEntry
from models.columns import UtcInstant
from models.invoices import LAST_PAYMENT, Allocation, CreditNote, Invoice, Reversal
from models.payments import Attempt

_later = aliased(Invoice)
_replaced: Any = select(
    col(Invoice.serial).label("earlier"), col(Invoice.replaced_by).label("later"), Invoice.issued_at
)
_direct = _replaced.where(col(Invoice.replaced_by).is_not(None)).cte("lineage", recursive=True)
_onward = select(_direct.c.earlier, _later.replaced_by, _direct.c.issued_at).where(_later.serial == _direct.c.later)
LINEAGE = _direct.union(_onward.where(col(_later.replaced_by).is_not(None)))
"""Each reissued invoice and its date, with every invoice that has followed from it."""
_FIRST = select(LINEAGE.c.later, func.min(LINEAGE.c.issued_at).label("at")).group_by(LINEAGE.c.later).cte("firsts")
OWED_SINCE = func.coalesce(_FIRST.c.at, Invoice.issued_at, type_=UtcInstant)
"""When an invoice's debt was first invoiced, in a query that went through `with_first_dates`."""


def with_first_dates(query: Any) -> Any:
    return query.outerjoin(_FIRST, _FIRST.c.later == Invoice.serial)


def not_before(instant: Any, at: datetime) -> Any:
    return or_(col(instant).is_(None), instant >= at)


def open_parts(at: datetime) -> Any:
    """Rows of `serial`, `account`, `currency` and `minor` that add up to what was open just before that instant.

    A reissue moves payments and balance entries to the new invoice, so a part may name a later invoice of its debt.
    """

    def part(minor: Any, *conditions: Any) -> Any:
        columns = select(Invoice.serial, Invoice.account, Invoice.currency, minor.label("minor"))
        rows = with_first_dates(columns.select_from(Invoice))
        return rows.where(at > OWED_SINCE, minor == cast(minor, BigInteger), *conditions)

    def credited(cause: str, minor: Any) -> Any:
        noted = part(minor, col(CreditNote.cause) == cause, CreditNote.issued_at >= at)
        return noted.join(CreditNote, CreditNote.invoice == Invoice.serial)

    paid = part(Allocation.minor, not_before(Attempt.decided_at, at))
    # What the balance paid of it, less the share of a credit or a reissue that went to the balance instead.
    causes = col(BalanceEntry.cause).in_(["invoice", "credit", "reissue"])
    by_balance = part(-col(BalanceEntry.minor), causes, BalanceEntry.at >= at)
    return union_all(
        part(Invoice.due, not_before(Invoice.closed_at, at)),
        paid.join(Allocation, Allocation.invoice == Invoice.serial).join(Attempt, Attempt.id == Allocation.attempt),
        by_balance.join(BalanceEntry, BalanceEntry.invoice == Invoice.serial),
        credited("credit", CreditNote.total),
        credited("reissue", col(CreditNote.total) - _later.total).join(_later, _later.serial == Invoice.replaced_by),
    ).subquery()


def open_by_invoice(at: datetime) -> Any:
    """Rows of `serial` and `minor`. They are right for the invoices that had not been replaced by then."""
    own, later = open_parts(at), open_parts(at)
    inherited = select(LINEAGE.c.earlier, later.c.minor).where(LINEAGE.c.later == later.c.serial)
    parts = union_all(select(own.c.serial, own.c.minor), inherited).subquery()
    return select(parts.c.serial, func.sum(parts.c.minor).label("minor")).group_by(parts.c.serial).subquery()


def with_reversed_payment(query: Any) -> Any:
    """Join a query of reversals to the attempt that each is of. A dispute that was won does not prevent a reissue."""
    last = select(LINEAGE.c.earlier, LINEAGE.c.later).join(_later, col(_later.serial) == LINEAGE.c.later)
    final = last.where(col(_later.replaced_by).is_(None)).subquery()
    query = query.outerjoin(final, final.c.earlier == Reversal.invoice)
    query = query.join(Invoice, Invoice.serial == func.coalesce(final.c.later, Reversal.invoice))
    return query.join(Attempt, Attempt.id == LAST_PAYMENT)
