"""Ends the holds that `import --hold` began."""

from collections.abc import Iterator
from typing import Any

from sqlmodel import col, select

from backoffice.importing.rows import Progress
from backoffice.importing.writing import BATCH, HOLD_REASON, importing
from billing.accounts.holds import release
from billing.resources import Resources
from billing.transaction import reading
from duebook.commands import Release
from duebook.state import Status
from models.accounts import Account
from models.subscriptions import Subscription
from models.timing import Hold
from models.unreadable import readable


def _held(clock: str | None) -> Any:
    held = select(Hold.scope).join(Account, col(Account.id) == Hold.scope).where(Account.clock == clock)
    return held.where(Hold.reason == HOLD_REASON, col(Hold.ended_at).is_(None))


def due_while_held(resources: Resources, clock: str | None) -> Iterator[str]:
    """The subscriptions that a release would bill at once, and that the old system may have billed meanwhile."""
    with reading(resources) as tx:
        tx.use_clock(clock)
        billed = [status.value for status in Status if status.in_good_standing]
        active = select(Subscription).where(col(Subscription.state).in_(billed))
        query = active.where(col(Subscription.account).in_(_held(clock))).order_by(Subscription.id)
        for subscription in readable(tx.session, query):
            if subscription.schedule.will_renew and subscription.schedule.period.end <= tx.now:
                yield subscription.id


def release_imported(resources: Resources, *, clock: str | None, actor: str | None, progress: Progress) -> int:
    """A hold with any other reason stays. Gives the number of accounts."""
    released, last = 0, ""
    while True:
        with importing(resources, actor) as tx:
            tx.use_clock(clock)
            accounts = tx.session.exec(_held(clock).where(Hold.scope > last).order_by(Hold.scope).limit(BATCH)).all()
            for account in accounts:
                release(tx, Release(account=account, reason="The old system has stopped."))
        if not accounts:
            return released
        released, last = released + len(accounts), accounts[-1]
        progress("releasing", released)
