"""The rows that the `mrr` and `dunning` reports add up. They are only ever added, so an ended month never changes."""

from datetime import datetime
from typing import Any, Literal

from sqlmodel import Field, SQLModel

from models.accounts import Account
from models.columns import account_id, big, currency_code, instant, new_id, word
from rules.mrr import Movement

DunningOutcome = Literal["backup", "retry", "customer", "lost"]


class MrrMovement(SQLModel, table=True):
    """One change of one subscription's monthly recurring revenue."""

    __tablename__ = "mrr_movements"

    id: str = Field(primary_key=True)
    account: str = account_id()
    clock: str | None = None
    currency: str = currency_code()
    at: datetime = instant()
    month: str
    """That of `at`, as `2027-01`."""
    subscription: str
    kind: Movement = word()
    minor: int = big()
    """Below zero for contraction and churn."""


class DunningMovement(SQLModel, table=True):
    """The first failure to collect an invoice, or what became of a part of that sum."""

    __tablename__ = "dunning_movements"

    id: str = Field(primary_key=True)
    account: str = account_id()
    clock: str | None = None
    currency: str = currency_code()
    at: datetime = instant()
    month: str
    invoice: str
    """Its serial."""
    kind: Literal["failed", DunningOutcome] = word()
    minor: int = big()
    """Below zero for an outcome."""


def shared_columns(account: Account, at: datetime) -> dict[str, Any]:
    """The clock and the month are copied in, so that a report is one pass over one table on either database."""
    whose = {"account": account.id, "clock": account.clock, "currency": account.currency}
    return {"id": new_id("mov"), "at": at, "month": f"{at:%Y-%m}", **whose}
