"""What every export has in common: a range of time, one view of the books, and rows that stream."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple

from sqlalchemy import and_, true
from sqlmodel import col, select

from adapters.files.grid import Value
from billing.resources import Resources
from billing.transaction import Transaction, reading
from duebook.fields import FIRST_YEAR, LAST_YEAR
from models.accounts import Account
from models.columns import UnreadableValue
from models.payments import Round

Rows = Iterator[Sequence[Value]]


def on_clock(account: Any, clock: str | None) -> Any:
    """A condition on a column of accounts' ids."""
    if clock is None:
        return account.not_in(select(col(Account.id)).where(col(Account.clock).is_not(None)))
    return account.in_(select(col(Account.id)).where(col(Account.clock) == clock))


class OnClock(NamedTuple):
    """The accounts on one test clock, or with None, those in real time."""

    clock: str | None


@dataclass(frozen=True)
class Span:
    """The time that an export covers, which excludes its end, and its accounts."""

    start: datetime = datetime(FIRST_YEAR, 1, 1, tzinfo=UTC)
    end: datetime = datetime(LAST_YEAR + 1, 1, 1, tzinfo=UTC)
    only: OnClock | None = None
    """Without it, all accounts."""

    def contains(self, column: Any) -> Any:
        return and_(column >= self.start, column < self.end)

    def covers(self, account: Any) -> Any:
        return on_clock(account, self.only.clock) if self.only else true()


def with_caveats(rows: Rows, unreadable: Sequence[UnreadableValue], width: int) -> Rows:
    """Whoever gets a file sees no warnings, so its last rows name what could not be read."""
    yield from rows
    for error in unreadable:
        yield [f"INCOMPLETE: {error}", *[None] * (width - 1)]


@contextmanager
def consistent_read(resources: Resources) -> Iterator[Transaction]:
    """All queries see the books of one instant, however long they take and whatever is billed meanwhile."""
    with reading(resources) as tx:
        if not resources.db.embedded:
            tx.session.connection(execution_options={"isolation_level": "REPEATABLE READ"})
        yield tx


def stray_charges() -> Any:
    """The ids of attempts whose money arrived after they were given up. It pays nothing, and is sent back."""
    return select(Round.refund_of).where(col(Round.purpose) == "refund", col(Round.invoice).is_(None))
