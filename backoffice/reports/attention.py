"""The accounts that need a person, the most pressing first."""

from dataclasses import dataclass

from sqlalchemy import case, func, select
from sqlmodel import Session, col

from backoffice.explain.words import ATTENTION, spelled
from models.accounts import Account
from models.timing import Hold, Wakeup
from models.unreadable import readable

_RANKS = {"broken": 0, "pending": 1, "held": 2}
_REASONS = {
    "broken": "A gateway cannot take one of its payments, until the set-up or the method is mended",
    "pending": "A payment is undecided, and its gateway is being asked again",
}


@dataclass(frozen=True)
class Flagged:
    """An account with a workflow that is broken, has an undecided payment, or has a hold of its own."""

    account: str
    """Empty for a workflow that stopped before it had one."""
    name: str | None
    attention: str
    reason: str


def needing_a_person(session: Session, clock: str | None, *, skip: int = 0, limit: int) -> tuple[int, list[Flagged]]:
    """How many there are, and a page of them. A hold of all accounts is one matter, and lists none of them."""
    own_hold = (col(Hold.scope) == Wakeup.account) & col(Hold.ended_at).is_(None)
    rank = func.min(case(_RANKS, value=Wakeup.attention)).label("rank")
    flagged = select(
        col(Wakeup.account), rank, func.max(Wakeup.broken).label("broken"), func.max(Hold.reason).label("why")
    )
    flagged = flagged.outerjoin(Hold, own_hold).where(col(Wakeup.attention).is_not(None), col(Wakeup.clock) == clock)
    each = (
        flagged.where((col(Wakeup.attention) != "held") | col(Hold.id).is_not(None)).group_by(Wakeup.account).subquery()
    )
    page = select(each, col(Account.name), col(Account.attention)).outerjoin(Account, col(Account.id) == each.c.account)
    found = []
    for account, place, broken, why, name, flag in readable(
        session, page.order_by(each.c.rank, each.c.account).offset(skip).limit(limit)
    ):
        attention = list(_RANKS)[place]
        if broken:
            reason = f"A workflow has stopped. {broken}"
        elif flag:
            reason = (words := spelled(flag, ATTENTION))[0].upper() + words[1:]
        else:
            reason = _REASONS.get(attention) or f"Billing is on hold: “{why}”"
        found.append(Flagged(account, name, attention, reason))
    return session.scalar(select(func.count()).select_from(each)) or 0, found
