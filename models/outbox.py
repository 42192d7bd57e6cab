"""The outbox of notices, and the record of sellers' templates that failed."""

from datetime import datetime
from typing import Literal

from sqlalchemy import Index, Text, bindparam, type_coerce, update
from sqlmodel import Field, Session, SQLModel, col, select

from duebook.notices import NOTICES
from models.accounts import Account
from models.columns import account_id, index_where, instant, stored, word
from models.feed import EventRow
from models.unreadable import KEEPING, readable, unreadable_in
from rules.notices import Facts, NoticeName


class Notice(SQLModel, table=True):
    """A mail to send. It is written in the same transaction as the change that it reports, and sent afterwards."""

    __tablename__ = "notices"
    __table_args__ = (
        index_where("ix_notices_waiting_owner", "owner", where="try_at IS NOT NULL"),
        index_where("ix_notices_waiting", "try_at", where="try_at IS NOT NULL"),
        Index("ix_notices_account", "account"),
    )

    id: str = Field(primary_key=True)
    name: NoticeName = word()
    state: Literal["waiting", "sent", "dropped"] = word("waiting")
    owner: str
    """The workflow that first tries to send it."""
    cause: str
    account: str = account_id()
    subscription: str | None = None
    subscription_serial: str | None = None
    invoices: tuple[str, ...] = stored(tuple[str, ...], ())
    """Their serials."""
    credit_note: str | None = None
    facts: Facts = stored(Facts)
    at: datetime = instant()
    queued_at: datetime = instant()
    """In real time, as is `try_at`, even for an account on a test clock."""
    try_at: datetime | None = instant(None)
    """When it may next be sent; a sender leases it by moving this. None once it is sent or dropped."""
    failures: int = 0
    failing_since: datetime | None = instant(None)
    delayed_at: datetime | None = instant(None)
    """When the seller was told that it is late."""
    fault: str | None = None
    """The code of its last failure."""
    reached: tuple[str, ...] | None = stored(tuple[str, ...], None)
    """While it waits for some recipients, the addresses that already have it."""
    rejected: tuple[str, ...] | None = stored(tuple[str, ...], None)
    """While it waits, the addresses that the server refused for good."""
    undelivered: str | None = None
    """Why it was given up before it reached anyone. Cleared once the same notice is sent again."""

    @property
    def happened_at(self) -> datetime:
        """When the reported change took place. For a notice that is sent again, that is before `at`."""
        return self.facts.happened_at or self.at

    @property
    def page(self) -> str | None:
        """The portal page that its link opens. An invoice that outlives its subscription still has to be paid."""
        return "pay" if self.facts.kept_open else NOTICES[self.name].page

    @property
    def file_stem(self) -> str:
        """Its name in the mail folder."""
        return f"{self.at:%Y-%m-%dT%H%M%S}-{self.account}-{self.name}-{self.id[-8:]}"

    @property
    def subject(self) -> tuple[object, ...]:
        """Notices with the same subject say the same thing."""
        return self.name, self.subscription_serial, self.invoices, self.credit_note


class TemplateFault(SQLModel, table=True):
    """A seller's template that failed. It is kept so that the seller is told once."""

    __tablename__ = "template_faults"

    version: str = Field(primary_key=True)
    """A digest of all the PDF or mail templates, so that an edit that does not help is reported again."""
    template: str = Field(primary_key=True)
    account: str
    """The first account that it failed for."""
    cause: str
    at: datetime = instant()


_due = select(Notice).where(col(Notice.try_at) <= bindparam("now")).limit(2).with_for_update(skip_locked=True)
_LEFT = _due.order_by(col(Notice.try_at), Notice.id)
_NEW = _due.where(Notice.owner == bindparam("owner"), Notice.failures == 0).order_by(Notice.id)
_ANY_NEW = select(Notice.id).where(Notice.owner == bindparam("owner"), col(Notice.try_at).is_not(None)).limit(1)
_late = col(Notice.try_at).is_not(None) & col(Notice.delayed_at).is_not(None)
_UNDELIVERED = (
    select(Notice)
    .where(Notice.account == bindparam("account"), col(Notice.undelivered).is_not(None) | _late)
    .order_by(Notice.id)
)
_UNTRIED = (
    select(Notice.id)
    .join(Account, col(Account.id) == Notice.account)
    .where(col(Notice.try_at).is_not(None), Notice.failures == 0)
    .where(col(Account.clock).is_not_distinct_from(bindparam("clock")))
    .limit(1)
)
_LOCKED = select(Notice).where(Notice.id == bindparam("id")).with_for_update()


def notices_to_send(session: Session, owner: str | None, now: datetime) -> list[Notice]:
    """Lock and return up to two notices: a workflow's new ones or, with no `owner`, any that are due."""
    return list(session.exec(_NEW if owner else _LEFT, params={"now": now, "owner": owner}, execution_options=KEEPING))


def locked_notice(session: Session, notice: str) -> Notice | None:
    return session.exec(_LOCKED, params={"id": notice}).first()


def waiting_notices(session: Session, account: str) -> list[Notice]:
    waiting = select(Notice).where(Notice.account == account, col(Notice.try_at).is_not(None))
    return list(readable(session, waiting.order_by(Notice.id)))


def undelivered_notices(session: Session, account: str) -> list[Notice]:
    """An account's notices that were given up and not sent again since, or that are late. Oldest first."""
    found = session.exec(_UNDELIVERED, params={"account": account}, execution_options=KEEPING)
    return [notice for notice in found if not unreadable_in(notice)]


def has_untried_notice(session: Session, clock: str | None) -> bool:
    """Whether a notice on this test clock, or in real time, still waits for its first try."""
    return session.connection().execute(_UNTRIED, {"clock": clock}).first() is not None


def has_new_notice(session: Session, owner: str) -> bool:
    return session.exec(_ANY_NEW, params={"owner": owner}).first() is not None


def any_notice_due(session: Session, now: datetime) -> bool:
    return session.exec(select(Notice.id).where(col(Notice.try_at) <= now).limit(1)).first() is not None


def latest_notice(session: Session, account: str, *, name: str | None, invoice_serial: str | None) -> Notice | None:
    query = select(Notice).where(Notice.account == account)
    if name:
        query = query.where(Notice.name == name)
    if invoice_serial:
        query = query.where(type_coerce(Notice.invoices, Text).contains(f'"{invoice_serial}"', autoescape=True))
    return session.exec(query.order_by(col(Notice.id).desc()).limit(1)).first()


def drop_unreadable_notice(session: Session, notice: str) -> None:
    dropped = {"state": "dropped", "try_at": None, "undelivered": "unreadable"}
    session.connection().execute(update(Notice).where(col(Notice.id) == notice).values(dropped))


def events_since(session: Session, notice: Notice, kind: str, *, except_cause: str = "") -> list[EventRow]:
    """The account's events of this type that came after the notice."""
    own = EventRow.account == notice.account
    before = select(EventRow.position).where(own, EventRow.at < notice.at).order_by(col(EventRow.position).desc())
    start = session.exec(before.limit(1)).first() or 0
    wanted = EventRow.type == kind, EventRow.cause != except_cause
    later = select(EventRow).where(own, EventRow.position > start, *wanted)
    # Ids sort by creation, which orders what happened in one second.
    mark = (notice.at, notice.id.partition("_")[2])
    return [event for event in session.exec(later) if (event.at, event.id.partition("_")[2]) > mark]
