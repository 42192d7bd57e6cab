"""Invoices, their allocations and credit notes, and the layouts that they were issued in."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any, Literal

from sqlalchemy import CheckConstraint, Index, bindparam, case, literal_column, text
from sqlalchemy.orm import aliased
from sqlmodel import Field, Session, SQLModel, col, func, select
from sqlmodel.sql.expression import SelectOfScalar

from duebook.money import Money
from models.columns import account_id, big, currency_code, index_where, instant, stored, word
from models.payments import OFFLINE, Attempt
from rules.documents import Document, InvoiceContent, InvoiceKind

_OPEN = "status = 'open'"
_WAITING = f"{_OPEN} AND pay_at IS NOT NULL AND round IS NULL"
_ON_TERMS = f"{_OPEN} AND collection IN ('terms', 'past_due')"
_OF_SUBSCRIPTION = "subscription_serial IS NOT NULL"
_SUMMED_MONTHLY = ("payer", "consolidated", "batch", "pay_at", "account", "serial", "due", "status", "round")
"""Every column that the sum of a monthly charge reads, so that it is added up in the index alone."""


CreditCause = Literal["refund", "credit", "reissue", "void"]


class Numbered:
    """What invoices and credit notes share. The number is given last in the transaction that issues them."""

    number: str | None
    content: InvoiceContent
    issued_at: datetime

    @property
    def document(self) -> Document:
        return Document(**dict(self.content), number=self.number, issued_at=self.issued_at)  # type: ignore[arg-type]


class Invoice(SQLModel, Numbered, table=True):
    """An issued document, which never changes, and the state of its collection, which does."""

    __tablename__ = "invoices"
    __table_args__ = (
        CheckConstraint("refunding >= 0 AND refunded >= 0 AND refunding + refunded <= total", name="refunds"),
        CheckConstraint("due >= 0 AND due <= total - from_balance AND (due = 0 OR status <> 'paid')", name="due"),
        CheckConstraint("refunded_tax <= tax", name="refunded_tax"),
        Index("ix_invoices_account_issued_at", "account", "issued_at"),
        Index("ix_invoices_issued_at", "issued_at"),
        index_where("ix_invoices_sequence", "sequence", where="sequence IS NOT NULL"),
        index_where("ix_invoices_open_batch", "payer", "batch", where=_OPEN),
        index_where("ix_invoices_waiting", "payer", "consolidated", "pay_at", "serial", where=_WAITING),
        index_where("ix_invoices_monthly", *_SUMMED_MONTHLY, where=_WAITING),
        index_where("ix_invoices_failed", "payer", "round", where=f"{_OPEN} AND failed_at IS NOT NULL"),
        index_where("ix_invoices_owed", "subscription", "payer", where=f"{_OPEN} AND subscription IS NOT NULL"),
        index_where("ix_invoices_paid_for", "account", where=f"{_OPEN} AND account <> payer"),
        index_where("ix_invoices_paying_for", "payer", where=f"{_OPEN} AND account <> payer"),
        index_where("ix_invoices_for_others", "payer", "issued_at", where="account <> payer"),
        index_where("ix_invoices_subscription", "subscription_serial", "account", "serial", where=_OF_SUBSCRIPTION),
        index_where("ix_invoices_dunned", "subscription_serial", "dunned", where="dunned = true"),
        index_where("ix_invoices_on_terms", "account", "due_at", where=_ON_TERMS),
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
    subscription_serial: str | None = None
    status: Literal["open", "paid", "void", "reissued", "statement"] = word()
    """A fee invoice is a `statement`: its fees are owed and paid as collections."""
    replaced_by: str | None = None
    """Once `reissued`, the serial of the invoice that has taken over its payments."""
    currency: str = currency_code()
    total: int = big()
    tax: int = big()
    content: InvoiceContent = stored(InvoiceContent)
    layout: str
    issued_at: datetime = instant()
    from_balance: int = big(0)
    """What the account's balance paid. Below zero, it is what this invoice collects for earlier ones."""
    due: int = big()
    """The total, less `from_balance`, `credited_to_due` and its allocations. It is owed only while it is open."""
    due_at: datetime = instant()
    collection: Literal["automatic", "terms", "past_due", "kept_open"] = word("automatic")
    """Rounds run by themselves only while it is `automatic`. One on `terms` becomes `past_due` at its due date."""
    dunned: bool = False
    """It is open, and its subscription is in dunning, or will be, unless it is paid or forgiven."""
    closed_at: datetime | None = instant(None)
    """When it was paid or voided."""
    void_reason: str | None = None

    payer: str
    """The account whose methods are tried: its own, or its manager."""
    round: str | None = None
    """The one open round that may charge it."""
    failed_at: datetime | None = instant(None)
    """When its first round failed. While it is open, this makes it a failed payment."""
    failure: str | None = None
    """Why its last round failed."""
    unrecovered: int | None = big(None)
    """The sum of its dunning movements. None unless an automatic charge of it has failed."""

    pay_at: datetime | None = instant(None)
    """Auto pay's next round."""
    later_rounds: tuple[datetime, ...] = stored(tuple[datetime, ...], ())
    consolidated: bool = False
    batch: str | None = None
    """Invoices that were first tried together are always tried together."""

    refunding: int = big(0)
    """Reserved for undecided refunds."""
    refunded: int = big(0)
    credited: int = big(0)
    """By credit notes that are not for a refund."""
    credited_to_due: int = big(0)
    """The part of that which lowered what was due. The rest went to the balance."""
    refunded_tax: int = big(0)
    """The tax in all its credit notes."""
    paid_apart: int = big(0)
    """Part payments by hand, where a gateway paid the rest. A refund returns them to the balance."""
    to_balance: int = big(0)
    """The part of `refunding` and `refunded` that goes to the account's balance."""
    reversed: int = big(0)

    @property
    def amount(self) -> Money:
        return Money(self.total, self.currency)

    @property
    def amount_due(self) -> Money:
        return Money(self.due, self.currency)

    @property
    def on_terms(self) -> bool:
        return self.collection in ("terms", "past_due")

    @property
    def is_overdue(self) -> bool:
        """It is a failed payment, or past its due date."""
        return self.status == "open" and (self.failed_at is not None or self.collection == "past_due")

    @property
    def is_credited(self) -> bool:
        """Credit notes closed it, and nothing was paid."""
        return self.status == "paid" and 0 < self.total == self.credited_to_due

    @property
    def paid(self) -> int:
        """The sum of its allocations."""
        return self.total - self.from_balance - self.credited_to_due - self.due

    @property
    def creditable(self) -> Money:
        """What credit notes and reversals have left of the total."""
        left = self.total - self.credited - self.refunding - self.refunded - self.reversed
        return Money(max(left, 0) if self.status in ("open", "paid") else 0, self.currency)

    @property
    def refundable(self) -> Money:
        return self.creditable if self.status == "paid" else Money(0, self.currency)

    @property
    def refundable_to_method(self) -> Money:
        """A refund goes to the method as far as that paid, and then to the balance."""
        left = self.paid - self.paid_apart - (self.refunding + self.refunded - self.to_balance) - self.reversed
        return min(Money(max(left, 0), self.currency), self.refundable)


class Allocation(SQLModel, table=True):
    """The part of a payment that went to one invoice. An invoice with a total of zero needs none."""

    __tablename__ = "allocations"

    invoice: str = Field(primary_key=True)
    """The invoice's serial."""
    attempt: str = Field(primary_key=True, index=True)
    account: str = account_id()
    currency: str = currency_code()
    minor: int = big()


class CreditNote(SQLModel, Numbered, table=True):
    """A document that takes back part or all of an invoice."""

    __tablename__ = "credit_notes"

    serial: str = Field(primary_key=True)
    number: str | None = Field(default=None, unique=True)
    sequence: int | None = big(None, index=True)
    invoice: str = Field(index=True)
    """The invoice's serial."""
    account: str = account_id(index=True)
    attempt: str | None = Field(default=None, unique=True)
    """The refund that returned its sum, if money moved."""
    cause: CreditCause = word("refund")
    currency: str = currency_code()
    total: int = big()
    tax: int = big()
    content: InvoiceContent = stored(InvoiceContent)
    layout: str
    issued_at: datetime = instant()


class Reversal(SQLModel, table=True):
    """Money that went back at the gateway without a credit note. Negative for a dispute won."""

    __tablename__ = "reversals"

    id: str = Field(primary_key=True)
    invoice: str = Field(index=True)
    account: str = account_id()
    currency: str = currency_code()
    amount: int = big()
    at: datetime = instant()
    by_seller: bool = True
    by_gateway: bool = False
    """Who has reported it: `record_reversal`, a webhook, or both."""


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
IS_OPEN = col(Invoice.status) == literal_column("'open'")
"""A literal, so that SQLite knows that it may use the indexes of open invoices."""
_UNPAID = select(Invoice).where(Invoice.payer == bindparam("payer"), IS_OPEN)
_OWED = _UNPAID.where(Invoice.subscription == bindparam("subscription")).with_only_columns(func.sum(Invoice.due))
IS_DUNNED = col(Invoice.dunned) == literal_column("true")
_DUNNED = select(Invoice).where(IS_DUNNED, Invoice.subscription_serial == bindparam("serial"))
_FAILED = col(Invoice.failed_at).is_not(None)
_paid = aliased(Attempt)
# A gateway pays all that is left, so it came last, even if a part payment was entered again after a restore.
_last = func.coalesce(func.max(case((col(_paid.gateway) != OFFLINE, _paid.id))), func.max(_paid.id))
_payments: SelectOfScalar[str | None] = (
    select(_last).select_from(Allocation).join(_paid, col(_paid.id) == Allocation.attempt)
)
LAST_PAYMENT = _payments.where(Allocation.invoice == Invoice.serial).correlate(Invoice).scalar_subquery()
"""In a query of invoices, the id of the charge that refunds and reversals are made against."""


def last_payment(session: Session, invoice: Invoice) -> str | None:
    return session.exec(_payments.where(Allocation.invoice == invoice.serial)).one()


def invoices_paid_by(session: Session, attempt: str) -> Sequence[tuple[str, str, str | None]]:
    """The serial, account and number of each, oldest first. Loads no row, so it is safe before accounts are locked."""
    paid = select(Invoice.serial, Invoice.account, Invoice.number).where(Invoice.serial == Allocation.invoice)
    return session.exec(paid.where(Allocation.attempt == attempt).order_by(Invoice.serial)).all()


def dunned_invoices(session: Session, subscription_serial: str) -> Sequence[Invoice]:
    return session.exec(_DUNNED, params={"serial": subscription_serial}).all()


def invoices_in(session: Session, round_id: str) -> list[Invoice]:
    return list(session.exec(_IN_ROUND, params={"round": round_id}))


def oldest_first(invoices: Iterable[Invoice]) -> list[Invoice]:
    return sorted(invoices, key=lambda each: (each.issued_at, each.serial))


def open_invoices(session: Session, payer: str, *conditions: Any) -> list[Invoice]:
    """There may be thousands, so a command or a step uses one of the narrower queries below."""
    return oldest_first(session.exec(_UNPAID.where(*conditions), params={"payer": payer}))


def open_invoices_on(session: Session, account: str, subscription: str) -> list[Invoice]:
    return open_invoices(session, account, Invoice.subscription == subscription)


def open_invoices_of_batch(session: Session, payer: str, batch: str, round_id: str | None) -> list[Invoice]:
    """Those that no round but this one is charging."""
    free = col(Invoice.round).is_(None) | (col(Invoice.round) == round_id)
    return open_invoices(session, payer, Invoice.batch == batch, free)


def failed_invoices(session: Session, payer: str) -> list[Invoice]:
    return open_invoices(session, payer, _FAILED)


_BY_DUE_DATE = select(Invoice).where(Invoice.account == bindparam("account"), text(_ON_TERMS))
_BY_DUE_DATE = _BY_DUE_DATE.order_by(col(Invoice.due_at), Invoice.serial)
_NOT_FOLLOWED = _BY_DUE_DATE.where(Invoice.collection == "terms", ~col(Invoice.dunned)).limit(bindparam("limit"))


def open_on_terms(session: Session, account: str, *conditions: Any, limit: int | None = None) -> list[Invoice]:
    """By due date."""
    return list(session.exec(_BY_DUE_DATE.where(*conditions).limit(limit), params={"account": account}))


def not_followed_on_terms(session: Session, account: str, *, limit: int) -> list[Invoice]:
    """By due date, those whose due date is the account's step, since no running subscription has it."""
    return list(session.exec(_NOT_FOLLOWED, params={"account": account, "limit": limit}))


def has_failed_payment(session: Session, payer: str) -> bool:
    return session.exec(select(_UNPAID.where(_FAILED).exists()), params={"payer": payer}).one()


def owed_on(session: Session, account: str, subscription: str) -> int:
    return int(session.scalar(_OWED, {"payer": account, "subscription": subscription}) or 0)


def credit_notes_of(session: Session, invoice: Invoice) -> Sequence[CreditNote]:
    return session.exec(
        select(CreditNote).where(CreditNote.invoice == invoice.serial).order_by(CreditNote.serial)
    ).all()


def last_paid_renewal(session: Session, account: str, subscription_serial: str) -> Invoice | None:
    own = select(Invoice).where(Invoice.account == account, Invoice.subscription_serial == subscription_serial)
    paid = own.where(col(Invoice.kind) == "renewal", col(Invoice.status) == "paid")
    return session.exec(paid.order_by(col(Invoice.closed_at).desc(), col(Invoice.serial).desc()).limit(1)).first()


def one_sided_reversals(session: Session, invoices: Sequence[Invoice], *, by_seller: bool) -> Sequence[Reversal]:
    on_these = select(Reversal).where(col(Reversal.invoice).in_([invoice.serial for invoice in invoices]))
    one_sided = on_these.where(Reversal.by_seller == by_seller, Reversal.by_gateway != by_seller)
    return session.exec(one_sided.order_by(Reversal.id)).all()
