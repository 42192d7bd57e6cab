"""Invoices, credit notes, and the layouts that they were issued in."""

from datetime import datetime
from typing import Literal

from sqlalchemy import CheckConstraint, Index, bindparam
from sqlmodel import Field, Session, SQLModel, col, select

from duebook.money import Money
from models.columns import account_id, big, index_where, instant, stored, word
from rules.documents import Content, Document, InvoiceKind


class Numbered:
    """What invoices and credit notes share. The number is given last in the transaction that issues them."""

    number: str | None
    content: Content
    issued_at: datetime

    @property
    def document(self) -> Document:
        return Document(**dict(self.content), number=self.number, issued_at=self.issued_at)  # type: ignore[arg-type]


class Invoice(SQLModel, Numbered, table=True):
    __tablename__ = "invoices"
    __table_args__ = (
        CheckConstraint("refunding >= 0 AND refunded >= 0 AND refunding + refunded <= total", name="refunds"),
        CheckConstraint("refunded_tax <= tax", name="refunded_tax"),
        Index("ix_invoices_account_issued_at", "account", "issued_at"),
        Index("ix_invoices_issued_at", "issued_at"),
        index_where("ix_invoices_open", "payer", where="status = 'open'"),
        index_where("ix_invoices_round", "round", where="round IS NOT NULL"),
    )

    serial: str = Field(primary_key=True)
    number: str | None = Field(default=None, unique=True)
    sequence: int | None = big(None)
    """The number's digits."""
    debt: str = Field(unique=True)
    """Its stable name, so that a period or a service is invoiced once."""
    kind: InvoiceKind = word()
    account: str = account_id()
    subscription: str | None = None
    life: str | None = None
    """The subscription's serial."""
    status: Literal["open", "paid", "void", "statement"] = word()
    """A fee invoice is a `statement`: its fees are owed and paid as collections."""
    currency: str
    total: int = big()
    tax: int = big()
    content: Content = stored(Content)
    layout: str
    issued_at: datetime = instant()
    closed_at: datetime | None = instant(None)
    """When it was paid or voided."""
    void_reason: str | None = None

    payer: str
    """The account whose methods are tried: its own, or its manager."""
    round: str | None = None
    """The one open round that may charge it."""
    paid_by: str | None = None
    """The attempt. A total of zero has none."""
    failed_at: datetime | None = instant(None)
    """When its first round failed. While it is open, this makes it a failed payment."""
    failure: str | None = None
    """Why its last round failed."""

    pay_at: datetime | None = instant(None)
    """Auto pay's next round."""
    later_rounds: tuple[datetime, ...] = stored(tuple[datetime, ...], ())
    consolidated: bool = False
    batch: str | None = None
    """Invoices that were first tried together are always tried together."""

    refunding: int = big(0)
    """Reserved for undecided refunds."""
    refunded: int = big(0)
    refunded_tax: int = big(0)
    reversed: int = big(0)

    @property
    def amount(self) -> Money:
        return Money(self.total, self.currency)

    @property
    def refundable(self) -> Money:
        left = self.total - self.refunding - self.refunded - self.reversed if self.status == "paid" else 0
        return Money(max(left, 0), self.currency)


class CreditNote(SQLModel, Numbered, table=True):
    __tablename__ = "credit_notes"

    serial: str = Field(primary_key=True)
    number: str | None = Field(default=None, unique=True)
    sequence: int | None = big(None)
    invoice: str = Field(index=True)
    """The invoice's serial."""
    account: str = account_id(index=True)
    attempt: str = Field(unique=True)
    currency: str
    total: int = big()
    tax: int = big()
    content: Content = stored(Content)
    layout: str
    issued_at: datetime = instant()


class Reversal(SQLModel, table=True):
    """Money that went back at the gateway without a credit note. Negative for a dispute won."""

    __tablename__ = "reversals"

    id: str = Field(primary_key=True)
    invoice: str = Field(index=True)
    account: str = account_id()
    currency: str
    amount: int = big()
    at: datetime = instant()


class StoredLayout(SQLModel, table=True):
    """The templates that documents were issued with, so that each renders the same for ever."""

    __tablename__ = "layouts"

    id: str = Field(primary_key=True)
    sources: dict[str, str] = stored(dict[str, str])


def invoice_numbered(session: Session, number: str) -> Invoice | None:
    return session.exec(select(Invoice).where(Invoice.number == number)).first()


def invoice_for(session: Session, debt: str) -> Invoice | None:
    return session.exec(select(Invoice).where(Invoice.debt == debt)).first()


_IN_ROUND = select(Invoice).where(Invoice.round == bindparam("round")).order_by(Invoice.serial)
_OPEN = select(Invoice).where(Invoice.payer == bindparam("payer"), col(Invoice.status) == "open")
_OPEN = _OPEN.order_by(col(Invoice.issued_at), Invoice.serial)
_OWED = _OPEN.with_only_columns(col(Invoice.total)).where(col(Invoice.subscription) == bindparam("subscription"))


def invoices_in(session: Session, round_id: str) -> list[Invoice]:
    return list(session.exec(_IN_ROUND, params={"round": round_id}))


def open_invoices(session: Session, payer: str) -> list[Invoice]:
    """Oldest first."""
    return list(session.exec(_OPEN, params={"payer": payer}))


def owed_on(session: Session, account: str, subscription: str) -> int:
    return sum(session.scalars(_OWED, {"payer": account, "subscription": subscription}))
