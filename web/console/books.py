"""Which accounts a page of figures is about: those in real time, or those on one test clock."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any, TypeVar

from fastapi import Depends
from sqlalchemy import func, select
from sqlmodel import col

from backoffice.finance.months import time_on
from models.accounts import Account
from models.unreadable import readable
from web.console.request import Reader, StaffRequest
from web.console.slow_reads import Reading, read_now

LARGE = 1_000
"""With more accounts than this, figures that read all of them are worked out in the background."""
T = TypeVar("T")


@dataclass(frozen=True, repr=False)
class Books:
    """The accounts that a request asks about."""

    staff: StaffRequest
    clock: str | None
    clocks: list[str | None]
    """This one, and each that has an account. None is real time."""
    now: datetime
    accounts: dict[str, int]
    """By currency, the commonest first."""
    currency: str | None
    """The one to chart."""

    def path(self, page: str, /, **query: Any) -> str:
        return self.staff.path(page, **{"clock": self.clock} | query)

    def here(self, **changes: Any) -> str:
        """This page with other parameters, and from its first rows."""
        page = self.staff.request.scope["path"].rpartition("/console/")[2]
        return self.path(page, **dict(self.staff.values) | {"page": None} | changes)

    def read(self, work: Callable[[], T], *key: object) -> Reading[T]:
        """The key tells this work from any other on the same clock."""
        if sum(self.accounts.values()) <= LARGE:
            return read_now(work)
        return self.staff.request.app.state.slow_reads.read((self.clock, *key), work)  # type: ignore[no-any-return]


def _asked_for(staff: Reader) -> Books:
    """Without `?clock=` it is real time, unless every account is on a test clock, as in the demo."""
    by = col(Account.clock), col(Account.currency)
    with staff.resources.read() as session:
        counts = list(readable(session, select(*by, func.count()).group_by(*by)))
        counts.sort(key=lambda row: (-row[2], row[1]))
        used = {clock for clock, _, _ in counts}
        clock = staff.values.get("clock") or min(used, key=lambda each: each or "", default=None)
        now = time_on(session, clock)
    accounts = {currency: count for each, currency, count in counts if each == clock}
    clocks = sorted({*used, clock}, key=lambda each: each or "")
    asked = staff.values.get("currency")
    return Books(staff, clock, clocks, now, accounts, asked if asked in accounts else next(iter(accounts), None))


ChosenBooks = Annotated[Books, Depends(_asked_for)]
