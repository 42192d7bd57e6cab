"""How far each customer has come on its way from Stripe Billing."""

from datetime import datetime
from typing import Any

from sqlmodel import Session, SQLModel, select

from models.columns import account_id, big, instant, stored


class Cutover(SQLModel, table=True):
    """Until it has finished, its account is a held copy of a customer that Stripe may still bill."""

    __tablename__ = "cutovers"

    account: str = account_id(primary_key=True)
    """Also the customer's id at Stripe."""
    version: int = big(0)
    """Rises whenever a cut-over writes the copy, so that another which had read Stripe earlier writes nothing."""
    debts: dict[str, Any] = stored(dict[str, Any])
    """By subscription, the invoice that stands for its overdue ones at Stripe."""
    checkpoint: dict[str, Any] | None = stored(dict[str, Any], None)
    """What Stripe had before the cut-over changed anything there. It is kept only while that is under way."""
    finished_at: datetime | None = instant(None)


def cutovers_finished(session: Session) -> dict[str, bool]:
    """For each account that came from Stripe, whether it has finished."""
    return {account: at is not None for account, at in session.exec(select(Cutover.account, Cutover.finished_at))}
