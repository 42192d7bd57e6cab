"""Notices on their way out."""

from datetime import datetime
from typing import Literal

from sqlmodel import Field, SQLModel

from models.columns import account_id, index_where, instant, stored, word
from rules.notices import Facts, NoticeName


class Notice(SQLModel, table=True):
    """Written in the transaction that it tells of, and sent afterwards."""

    __tablename__ = "notices"
    __table_args__ = (
        index_where("ix_notices_waiting_owner", "owner", where="try_at IS NOT NULL"),
        index_where("ix_notices_waiting", "try_at", where="try_at IS NOT NULL"),
    )

    id: str = Field(primary_key=True)
    name: NoticeName = word()
    state: Literal["waiting", "sent", "dropped"] = word("waiting")
    owner: str
    """The workflow that first tries to send it."""
    cause: str
    account: str = account_id()
    subscription: str | None = None
    life: str | None = None
    """The subscription's serial."""
    invoices: tuple[str, ...] = stored(tuple[str, ...], ())
    """Serials."""
    credit_note: str | None = None
    facts: Facts = stored(Facts)
    at: datetime = instant()
    queued_at: datetime = instant()
    """In real time, as is `try_at`, whatever clock the account lives on."""
    try_at: datetime | None = instant(None)
    """When it may next be sent; a sender leases it by moving this. None once it is sent or dropped."""
    failures: int = 0
