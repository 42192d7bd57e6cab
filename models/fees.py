"""What a customer collected, and the transaction fee on it."""

from datetime import datetime
from typing import Any, Self

from sqlalchemy import BindParameter, Index, bindparam, func, update
from sqlmodel import Field, Session, SQLModel, col, select
from sqlmodel.sql.expression import Select

from duebook.money import Money
from models.columns import account_id, big, currency_code, index_where, instant


class Collection(SQLModel, table=True):
    """A payment that a customer took from one of its own customers."""

    __tablename__ = "collections"
    __table_args__ = (
        Index("ix_collections_at", "at"),
        index_where("ix_collections_uninvoiced", "account", "at", where="invoice IS NULL"),
        index_where("ix_collections_owed", "account", where="paid_by IS NULL AND fee > 0"),
        index_where("ix_collections_round", "round", where="round IS NOT NULL"),
    )

    account: str = account_id(primary_key=True)
    id: str = Field(primary_key=True)
    at: datetime = instant()
    item: str
    kind: str
    currency: str = currency_code()
    amount: int = big()
    fee: int = big()
    invoice: str | None = None
    """The serial of the fee invoice that lists it."""
    round: str | None = None
    """The one open round that may charge its fee."""
    paid_by: str | None = None
    """The attempt."""


class OwedFees:
    """The collections of an account whose fee is unpaid and in no round, and that meet some further conditions."""

    def __init__(self, session: Session, account: str, *conditions: Any) -> None:
        unclaimed = col(Collection.paid_by).is_(None), col(Collection.round).is_(None)
        self.session = session
        self.where: tuple[Any, ...] = (Collection.account == account, Collection.fee > 0, *unclaimed, *conditions)

    @classmethod
    def invoiced(cls, session: Session, account: str) -> Self:
        return cls(session, account, col(Collection.invoice).is_not(None))

    def totals(self) -> list[Money]:
        sums = select(Collection.currency, func.sum(Collection.fee)).where(*self.where).group_by(Collection.currency)
        return [Money(int(minor), currency) for currency, minor in sorted(self.session.exec(sums))]

    def newest_uneven(self, step: Money, *, limit: int) -> list[Collection]:
        uneven = Collection.currency == step.currency, col(Collection.fee) % step.minor != 0
        query = select(Collection).where(*self.where, *uneven).order_by(col(Collection.at).desc())
        return list(self.session.exec(query.limit(limit)))

    def put_in_round(self, round_id: str, currency: str) -> None:
        owed = update(Collection).where(*self.where, col(Collection.currency) == currency)
        self.session.exec(owed.values(round=round_id))


def fees_in_round(session: Session, round_id: str, *, at_most: int) -> list[Collection]:
    query = select(Collection).where(Collection.round == round_id, Collection.fee <= at_most)
    return list(session.exec(query.order_by(col(Collection.at), Collection.id)))


def end_fee_round(session: Session, round_id: str, *, paid_by: str | None) -> None:
    session.exec(update(Collection).where(col(Collection.round) == round_id).values(round=None, paid_by=paid_by))


def _uninvoiced(account: str | BindParameter[str]) -> Any:
    return (col(Collection.account) == account) & col(Collection.invoice).is_(None)


_FIRST_UNINVOICED = select(Collection.at).where(_uninvoiced(bindparam("account"))).order_by(col(Collection.at)).limit(1)


def first_uninvoiced(session: Session, account: str) -> datetime | None:
    return session.exec(_FIRST_UNINVOICED, params={"account": account}).first()


def uninvoiced_groups(session: Session, account: str, before: datetime) -> list[Any]:
    """Each distinct item, kind, currency, amount and fee, with its count."""
    alike: tuple[Any, ...] = (Collection.item, Collection.kind, Collection.currency, Collection.amount, Collection.fee)
    groups: Select[*tuple[Any, ...]] = Select(*alike, func.count())
    return list(session.exec(groups.where(_uninvoiced(account), col(Collection.at) < before).group_by(*alike)))


def mark_invoiced(session: Session, account: str, before: datetime, invoice: str) -> None:
    session.exec(update(Collection).where(_uninvoiced(account), col(Collection.at) < before).values(invoice=invoice))
