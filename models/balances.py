"""The history of each account's balance."""

from datetime import datetime
from typing import Literal

from sqlalchemy import Index
from sqlmodel import Field, SQLModel

from models.columns import account_id, big, currency_code, instant, word

BalanceCause = Literal["invoice", "void", "refund", "import", "adjustment", "credit", "overpayment", "reissue"]


class BalanceEntry(SQLModel, table=True):
    """One change. An account's entries add up to its balance plus what undecided purchases have set aside."""

    __tablename__ = "balance_entries"
    __table_args__ = (Index("ix_balance_entries_account", "account", "id"), Index("ix_balance_entries_at", "at"))

    id: str = Field(primary_key=True)
    account: str = account_id()
    at: datetime = instant()
    cause: BalanceCause = word()
    currency: str = currency_code()
    minor: int = big()
    invoice: str | None = None
    """The serial of the invoice that it is about."""
    attempt: str | None = None
    """For an `overpayment`, the payment that had this much left over."""
