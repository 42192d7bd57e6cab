"""A report's time: the present on its clock, and its months up to then."""

from collections.abc import Sequence
from datetime import UTC, datetime, time

from sqlalchemy import func, select
from sqlmodel import Session, col

from backoffice.finance.report import Scope
from duebook.errors import Code, Refused
from models import clock
from models.accounts import Account
from models.timing import Clock
from models.unreadable import readable
from rules.calendar import DAY, month_of


def time_on(session: Session, clock_id: str | None) -> datetime:
    if clock_id is None:
        return clock.now()
    if (found := session.get(Clock, clock_id)) is None:
        raise Refused(Code.NOT_FOUND, f"There is no test clock {clock_id}.")
    return found.now


def first_uses(session: Session, clock_id: str | None) -> dict[str, datetime]:
    """When each currency got its first account. From then on it has a row for every month, even one of zeros."""
    query = select(col(Account.currency), func.min(Account.opened_at)).where(col(Account.clock) == clock_id)
    return dict(readable(session, query.group_by(Account.currency)))


def end_of(scope: Scope, now: datetime) -> datetime:
    """The end of its last day, or else just after `now`."""
    return min(datetime.combine(scope.last_day, time(), UTC) + DAY, now + DAY.resolution)


def month_edges(scope: Scope, now: datetime) -> list[datetime]:
    """Where the scope begins, and where each of its months ends. They stop just after `now`."""
    edges, end = [datetime.combine(scope.first_day, time(), UTC)], end_of(scope, now)
    while edges[-1] < end:
        edges.append(min(month_of(edges[-1]).end, end))
    return edges


def month_notes(scope: Scope, edges: Sequence[datetime], now: datetime) -> tuple[str, ...]:
    """Which of its months are not whole."""
    if len(edges) == 1:
        return (f"It is only {now:%Y-%m-%d}, so these days have no figures yet.",)
    notes = [f"{now:%Y-%m} has not ended: its figures are up to {now:%Y-%m-%d %H:%M} UTC."] if edges[-1] > now else []
    if edges[0].day != 1 or (edges[-1] <= now and edges[-1] != month_of(edges[-1]).start):
        notes.append(f"Only the days from {scope.first_day} to {scope.last_day} count, so not every month is whole.")
    return tuple(notes)
