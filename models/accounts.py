"""Accounts, their contacts and their payment methods."""

from datetime import datetime
from typing import Literal

from sqlalchemy import CheckConstraint, bindparam
from sqlalchemy.orm import aliased
from sqlmodel import Field, Session, SQLModel, col, select

from duebook.fields import Address
from models.columns import account_id, big, currency_code, index_where, instant, stored, word
from rules.tax import Taxpayer
from rules.value import Value

SANDBOX = "sandbox"
"""The gateway of a method that moves no real money."""


class ErasureProgress(Value):
    """How far an erasure has come."""

    request: str
    """New for each `erase_account`."""
    table: str | None = None
    """The table that is being blanked. None once all are, and only copies and Temporal's runs are left."""
    after: tuple[int | str, ...] = ()
    """The key of the last row there that is done."""


class Account(SQLModel, table=True):
    """A customer. Its row is also the lock on all that belongs to it."""

    __tablename__ = "accounts"
    __table_args__ = (
        CheckConstraint("sms_credits >= 0", name="credits"),
        index_where("ix_accounts_managed_by", "managed_by", where="managed_by IS NOT NULL"),
    )

    id: str = Field(primary_key=True)
    currency: str = currency_code()
    name: str | None = None
    address: Address | None = stored(Address, None)
    buyer_details: str | None = None
    tax_id: str | None = None
    tax_certificate: str | None = None
    net_days: int | None = None
    """With payment terms, its subscriptions and purchases are invoiced, and not charged."""
    po_number: str | None = None
    dunning: str | None = None
    """The name of its dunning policy."""
    auto_pay: bool = False
    consolidate: bool = False
    managed_by: str | None = None
    clock: str | None = None
    sms_credits: int = big()
    sms_credits_low_at: int | None = big(None)
    """The number of SMS credits at which the low-credit notice is sent. None once it has been."""
    balance: int = big(0)
    """Money that pays its next invoice, less what undecided purchases have set aside. It may be below zero."""
    has_purchased: bool = False
    has_had_trial: bool = False
    mrr_subscriptions: int | None = big(None)
    """How many of its subscriptions have an `mrr`. None if none ever had."""
    primary_method: str | None = None
    """A method's serial."""
    expiry_noticed_to: datetime = instant()
    attention: str | None = None
    """Why a person should look, until `release` clears it."""
    opened_at: datetime = instant()
    deleted_at: datetime | None = instant(None)
    erased_at: datetime | None = instant(None)
    erasure: ErasureProgress | None = stored(ErasureProgress, None)
    """Set until its erasure is finished."""

    @property
    def taxpayer(self) -> Taxpayer:
        return Taxpayer(self.address, self.tax_id, self.tax_certificate)

    @property
    def can_pay(self) -> bool:
        return self.primary_method is not None or self.net_days is not None


class Contact(SQLModel, table=True):
    """A person who gets an account's notices, or administers it."""

    __tablename__ = "contacts"

    account: str = account_id(primary_key=True)
    folded: str = Field(primary_key=True)
    """The address in lower case, by which it is found."""
    email: str
    admin: bool = False
    groups: tuple[str, ...] = stored(tuple[str, ...], ())


class Method(SQLModel, table=True):
    """A payment method. Rows outlive removal, since refunds and undecided attempts still need the token."""

    __tablename__ = "methods"
    __table_args__ = (
        index_where("uq_methods_stored", "account", "id", where="state = 'stored'", unique=True),
        index_where("ix_methods_token", "gateway", "token", where="gateway <> 'sandbox'"),
    )

    serial: str = Field(primary_key=True)
    account: str = account_id(index=True)
    id: str
    state: Literal["provisional", "stored", "removed", "gone"] = word()
    """`provisional` until its purchase is paid; `removed` until it is detached."""
    rank: int = 0
    """Its place by age among the account's methods. A replacement keeps it."""
    gateway: str
    kind: str
    token: str
    customer: str | None = None
    expires: str | None = None
    label: str | None = None
    blocked: bool = False
    """Declined hard, and skipped until it is stored again."""
    detach_at: datetime | None = instant(None)
    detach_tries: int = 0

    @property
    def shown_as(self) -> str:
        return self.label or self.id


_own = aliased(Account)
_manager = select(_own.managed_by).where(_own.id == bindparam("id")).scalar_subquery()
_is_named = col(Account.id) == bindparam("id")
# A manager is locked before its account, as when it pays that account's invoices, so the two cannot deadlock.
_WITH_MANAGER = select(Account).where(_is_named | (col(Account.id) == _manager)).order_by(_is_named)
_LOCKED = _WITH_MANAGER.with_for_update(key_share=True)
_CONTACTS = select(Contact).where(Contact.account == bindparam("account")).order_by(Contact.folded)
_STORED = select(Method).where(Method.account == bindparam("account"), col(Method.state) == "stored")


def account_and_manager(session: Session, account: str, *, lock: bool) -> list[Account]:
    return list(session.exec(_LOCKED if lock else _WITH_MANAGER, params={"id": account}))


def contacts_of(session: Session, account: str) -> list[Contact]:
    return list(session.exec(_CONTACTS, params={"account": account}))


def methods_of(session: Session, account: Account) -> list[Method]:
    """Stored methods as a round tries them: the primary, then the oldest first."""
    found = session.exec(_STORED, params={"account": account.id})
    return sorted(found, key=lambda method: (method.serial != account.primary_method, method.rank))


def method_serials(session: Session, account: str, method: str) -> list[str]:
    """Of every method that has had this id, including removed ones."""
    return list(session.exec(select(Method.serial).where(Method.account == account, Method.id == method)))


def never_stored_method(session: Session, account: str, *, id: str, gateway: str, token: str) -> Method | None:
    """A method that was offered with a purchase, and dropped when that was declined."""
    same = select(Method).filter_by(account=account, id=id, gateway=gateway, token=token)
    return session.exec(same.filter_by(state="gone", detach_at=None)).first()


def token_in_use(session: Session, method: Method) -> bool:
    """Whether its token was stored again, here or for another account, so that detaching would break that."""
    if method.gateway == SANDBOX:
        return False
    # The index of tokens leaves the sandbox out, and a query must say so to use it.
    same = select(Method.serial).filter_by(gateway=method.gateway, token=method.token).where(Method.gateway != SANDBOX)
    return session.exec(same.where(col(Method.state).in_(["stored", "provisional"]))).first() is not None


def is_erased(session: Session, account: str | None) -> bool:
    """It loads no row, so it works on an account that holds an unreadable value."""
    erased = select(Account.id).where(Account.id == account, col(Account.erased_at).is_not(None))
    return session.exec(erased).first() is not None


def any_account(session: Session) -> bool:
    return session.exec(select(Account.id).limit(1)).first() is not None


def methods_at(session: Session, account: str, gateway: str) -> list[Method]:
    """In any state, newest first."""
    query = select(Method).where(Method.account == account, Method.gateway == gateway)
    return list(session.exec(query.order_by(col(Method.serial).desc())))


def methods_with_token(session: Session, gateway: str, token: str) -> list[tuple[str, str]]:
    """The serial and account of each."""
    # The index of tokens leaves the sandbox out, and a query has to say so to use it.
    same = Method.gateway == gateway, Method.gateway != SANDBOX, Method.token == token
    return list(session.exec(select(Method.serial, Method.account).where(*same)))


def lock_account_only(session: Session, account: str | None) -> tuple[str, str | None] | None:
    """Returns its id and its clock. It loads no row, so it works on an account that holds an unreadable value."""
    query = select(Account.id, Account.clock).where(Account.id == account)
    return session.exec(query.with_for_update(key_share=True)).first()
