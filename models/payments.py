"""Rounds, their attempts, and the claims that keep a debt from being paid twice."""

from datetime import datetime
from typing import Literal, NamedTuple

from sqlalchemy import Index, UniqueConstraint, bindparam, delete, event, func, literal_column
from sqlmodel import Field, Session, SQLModel, col, select

from duebook.money import Money
from models.accounts import SANDBOX, Method
from models.columns import account_id, big, currency_code, index_where, instant, stored, word
from rules.orders import PendingPurchase
from rules.search import fold_reference
from rules.value import Value

OFFLINE = "offline"
NO_TRACE = "no_trace"
"""The fault code for a method whose attempts keep leaving no trace at its gateway."""
CURRENCY_STEP = "currency_step"
"""The fault code for an invoice with a fraction that the method's gateway does not take."""
Purpose = Literal["renewal", "closing", "auto_pay", "pay_invoice", "purchase", "fee", "refund"]
AttemptState = Literal["undecided", "paid", "declined", "abandoned", "blocked"]


class Origin(Value):
    """The command or milestone behind a change, and who acted."""

    cause: str
    by: str | None = None
    actor: str | None = None
    reason: str | None = None
    """For a purchase's `command.accepted`, which is written when its round ends."""


class Round(SQLModel, table=True):
    """One pass over an account's methods to collect some debts, or one refund. Its owner, a workflow, runs it."""

    __tablename__ = "rounds"
    __table_args__ = (
        index_where("ix_rounds_open_owner", "owner", "due_at", "id", where="due_at IS NOT NULL"),
        index_where("ix_rounds_open_account", "account", where="due_at IS NOT NULL"),
        index_where("ix_rounds_open_purpose", "account", "purpose", where="due_at IS NOT NULL"),
        index_where("ix_rounds_blocked", "account", where="due_at IS NOT NULL AND fault IS NOT NULL"),
        index_where("ix_rounds_asked", "owner", "due_at", where="due_at IS NOT NULL AND attempt IS NOT NULL"),
        index_where("ix_rounds_refunding", "owner", "due_at", where="due_at IS NOT NULL AND purpose = 'refund'"),
    )

    id: str = Field(primary_key=True)
    purpose: Purpose = word()
    state: Literal["open", "paid", "failed", "dropped"] = word("open")
    owner: str
    account: str = account_id()
    """The payer."""
    subscription: str | None = None
    subscription_serial: str | None = None
    debt: str
    """The stable name that the gateway is told."""
    currency: str = currency_code()
    minor: int = big()
    origin: Origin = stored(Origin)
    opened_at: datetime = instant()

    order: PendingPurchase | None = stored(PendingPurchase, None)
    invoice: str | None = None
    """The serial of the invoice that a purchase got, or that a refund is of."""
    refund_of: str | None = None
    """The attempt whose money a refund returns."""
    to_balance: int = big(0)
    """The part of a refund that goes to the account's balance, besides `minor`."""
    only: str | None = None
    """The serial of the only method to try."""
    keep_method: bool = True
    return_url: str | None = None
    """Set when the customer is there to authenticate."""
    retry_after: bool = False
    """A retry of its invoices was requested while it was trying its only method. If it fails, that retry runs."""

    due_at: datetime | None = instant(None)
    """When its next step is due. None once it has ended."""
    position: int = 0
    """How many gateway steps it has finished."""
    calls: int = 0
    """How often the current step has been begun."""
    attempt: str | None = None
    """Its undecided attempt."""
    asking: bool = False
    """The next step looks that attempt up, and does not send it."""
    asked: int = 0
    method: str | None = None
    """The id of the method whose turn it is."""
    passed: tuple[str, ...] = stored(tuple[str, ...], ())
    """The serials of methods that were declined or skipped, or that met a fault since it last waited."""
    failure: str | None = None
    """The reason of its last decline."""
    fault: str | None = None
    """The gateway's code, while the seller's own set-up blocks it."""
    halted: bool = False
    """Nothing more may be tried."""
    unwanted: bool = False
    """What it pays for has ended, so money that still arrives goes back."""
    refusal: str | None = None
    """The code for a command that waited on it."""

    @property
    def amount(self) -> Money:
        return Money(self.minor, self.currency)

    @property
    def waits_for_seller(self) -> bool:
        """It waits for the seller to fix a fault, with no attempt in flight."""
        return self.fault is not None and self.attempt is None and not self.is_purchase

    @property
    def is_purchase(self) -> bool:
        """The command that opened it is refused if it fails."""
        return self.purpose in ("purchase", "pay_invoice")

    @property
    def on_terms(self) -> bool:
        """It is for a purchase that is invoiced, and not charged."""
        return self.order is not None and self.order.content.net_days is not None

    @property
    def is_refund(self) -> bool:
        return self.purpose == "refund"


class Attempt(SQLModel, table=True):
    """One charge or refund. It is committed before the gateway is called, and its id is the idempotency key."""

    __tablename__ = "attempts"
    __table_args__ = (
        UniqueConstraint("round", "position"),
        Index("ix_attempts_account", "account"),
        Index("ix_attempts_debt", "debt"),
        Index("ix_attempts_reference", "reference"),
        index_where("ix_attempts_folded_reference", "folded_reference", "id", where="folded_reference IS NOT NULL"),
        Index("ix_attempts_decided_at", "decided_at"),
        index_where("ix_attempts_declined", "account", "decided_at", where="state = 'declined'"),
        index_where("ix_attempts_undecided", "account", where="state = 'undecided'"),
        index_where("ix_attempts_watched", "account", "watch_at", where="watch_at IS NOT NULL"),
    )

    id: str = Field(primary_key=True)
    kind: Literal["charge", "refund"] = word()
    state: AttemptState = word("undecided")
    round: str | None = None
    """An offline payment has none."""
    position: int = 0
    account: str = account_id()
    method: str
    method_serial: str | None = None
    gateway: str
    debt: str
    invoices: tuple[str, ...] = stored(tuple[str, ...], ())
    """The numbers that the gateway was told."""
    currency: str = currency_code()
    minor: int = big()
    refund_of: str | None = None
    reference: str | None = None
    folded_reference: str | None = None
    """What a search compares. It follows `reference` whenever the row is written."""
    reason: str | None = None
    code: str | None = None
    created_at: datetime = instant()
    sends: int = 0
    sent_at: datetime | None = instant(None)
    """When it was last sent."""
    unanswered: bool = False
    """Its pending event has been written."""
    decided_at: datetime | None = instant(None)
    watch_at: datetime | None = instant(None)
    """Once given up, when it is next looked up."""
    watched: int = 0

    @property
    def amount(self) -> Money:
        return Money(self.minor, self.currency)

    @property
    def event_fields(self) -> dict[str, object]:
        return {"attempt": self.id, "method": self.method, "amount": self.amount, "currency": self.currency}


@event.listens_for(Attempt, "before_insert")
@event.listens_for(Attempt, "before_update")
def _fold_reference(_mapper: object, _connection: object, attempt: Attempt) -> None:
    attempt.folded_reference = attempt.reference and fold_reference(attempt.reference)


class Claim(SQLModel, table=True):
    """Reserves a debt for the one attempt in flight, and is committed before the gateway is called.

    It is released unless that attempt pays all that is due. Then it stays, so the database refuses any further attempt.
    """

    __tablename__ = "claims"

    debt: str = Field(primary_key=True)
    attempt: str = Field(index=True)


_OPEN = select(Round).where(col(Round.due_at).is_not(None))
_OWNED = _OPEN.where(Round.owner == bindparam("owner")).order_by(col(Round.due_at), Round.id).limit(bindparam("limit"))
CHARGES = select(Attempt).where(col(Attempt.kind) == "charge").order_by(Attempt.id)
_STATE = col(Attempt.state)
_MET_A_FAULT = (_STATE == "blocked") | ((_STATE == "abandoned") & (col(Attempt.code) == NO_TRACE))
_DECLINES = (
    select(Attempt.decided_at)
    .join(Method, col(Method.serial) == Attempt.method_serial)
    .where(Attempt.account == bindparam("account"), col(Attempt.state) == "declined", col(Attempt.kind) == "charge")
    .where(col(Attempt.decided_at) > bindparam("since"), Method.token == bindparam("token"))
    # Every sandbox card that behaves alike has the same token, so there the id tells them apart.
    .where((col(Method.gateway) != SANDBOX) | (col(Method.id) == bindparam("id")))
)


def open_rounds(session: Session, *, owner: str, limit: int = 1_000_000) -> list[Round]:
    return list(session.exec(_OWNED, params={"owner": owner, "limit": limit}))


def rounds_paid_by(session: Session, account: str) -> list[Round]:
    """The open rounds on an account's methods, whichever workflow owns them."""
    return list(session.exec(_OPEN.where(Round.account == account).order_by(Round.id)))


def rounds_under_way(session: Session, owner: str, *, limit: int) -> list[Round]:
    """A workflow's first refunds and undecided rounds: those that a hold does not stop."""
    first = _OPEN.where(Round.owner == owner).order_by(col(Round.due_at)).limit(limit)
    kinds = col(Round.attempt).is_not(None), col(Round.purpose) == literal_column("'refund'")
    found = {round_.id: round_ for kind in kinds for round_ in session.exec(first.where(kind))}
    return sorted(found.values(), key=lambda round_: (round_.due_at, round_.id))[:limit]


def rounds_waiting_for_seller(session: Session, account: str) -> list[Round]:
    blocked = session.exec(_OPEN.where(Round.account == account, col(Round.fault).is_not(None)))
    return [round_ for round_ in blocked if round_.waits_for_seller]


def has_last_charges(session: Session, account: str) -> bool:
    """Whether a deleted account's methods are still needed, for its fees or its closing invoices."""
    needed = (col(Round.purpose) == "fee") | ((col(Round.purpose) == "closing") & ~col(Round.halted))
    return session.exec(_OPEN.where(Round.account == account, needed).limit(1)).first() is not None


def release_claims(session: Session, attempt: Attempt) -> None:
    session.exec(delete(Claim).where(col(Claim.attempt) == attempt.id))


def charges_in(session: Session, round_id: str) -> list[Attempt]:
    return list(session.exec(CHARGES.where(Attempt.round == round_id)))


def declines_of(session: Session, method: Method, *, since: datetime) -> list[datetime]:
    """Storing the same card again does not reset its count."""
    card = {"account": method.account, "token": method.token, "id": method.id}
    return [at for at in session.exec(_DECLINES, params={**card, "since": since}) if at]


def last_paid_reference(session: Session, method: Method) -> str | None:
    own = select(Attempt.reference).where(Attempt.account == method.account, Attempt.method_serial == method.serial)
    paid = own.where(Attempt.kind == "charge", _STATE == "paid", col(Attempt.reference).is_not(None))
    return session.exec(paid.order_by(col(Attempt.created_at).desc()).limit(1)).first()


def count_abandoned(session: Session, round_id: str, method_serial: str | None) -> int:
    same = Attempt.round == round_id, Attempt.method_serial == method_serial
    return session.exec(select(func.count()).where(*same, _STATE == "abandoned")).one()


class Fault(NamedTuple):
    """A fault of the seller's, such as a rejected API key, and how many attempts the round has made on that method."""

    code: str
    tries: int


def faults_in(session: Session, round_id: str) -> dict[str, Fault]:
    """The methods, by serial, whose last finished attempt in this round met a fault."""
    finished = select(func.max(Attempt.position).label("last"), func.count().label("tries"))
    finished = finished.where(Attempt.round == round_id, _STATE != "undecided")
    by_method = finished.group_by(col(Attempt.method_serial)).subquery()
    last = select(Attempt.method_serial, Attempt.code, by_method.c.tries)
    last = last.join(by_method, by_method.c.last == Attempt.position)
    faults = session.exec(last.where(Attempt.round == round_id, _MET_A_FAULT))
    return {str(serial): Fault(code or "rejected", tries) for serial, code, tries in faults}


def last_met_a_fault(session: Session, method: Method) -> bool:
    """Whether the last answer that its gateway gave for this method was a fault."""
    own = select(Attempt.state).where(Attempt.account == method.account, Attempt.method_serial == method.serial)
    answered = own.where(_STATE.in_(["paid", "declined"]) | _MET_A_FAULT)
    return session.exec(answered.order_by(col(Attempt.id).desc()).limit(1)).first() in ("blocked", "abandoned")


def attempt_named(session: Session, gateway: str, reference: str, or_id: str | None) -> tuple[str, str] | None:
    """Its id and account. Loads no row, so it is safe before that account is locked."""
    known = select(Attempt.id, Attempt.account).where(Attempt.gateway == gateway)
    found = session.exec(known.where(Attempt.reference == reference)).first()
    return found or (session.exec(known.where(Attempt.id == or_id)).first() if or_id else None)


def has_lost_reply(session: Session, gateway: str, currency: str, *, at_least: int) -> bool:
    """Whether an attempt of at least this sum is undecided, with no reference from its gateway."""
    lost = select(Attempt.id).where(_STATE == "undecided", col(Attempt.reference).is_(None))
    alike = lost.where(Attempt.gateway == gateway, Attempt.currency == currency, Attempt.minor >= at_least)
    return session.exec(alike.limit(1)).first() is not None


_watched = select(Attempt).where(Attempt.account == bindparam("account"), col(Attempt.watch_at).is_not(None))
_NEXT_WATCHED = _watched.order_by(col(Attempt.watch_at)).limit(1)
_undecided = select(Attempt.id).where(Attempt.account == bindparam("account"), col(Attempt.state) == "undecided")
_removed = select(Method).where(Method.account == bindparam("account"), col(Method.state) == "removed")
_TO_DETACH = _removed.where(~_undecided.where(Attempt.method_serial == Method.serial).exists()).order_by(Method.serial)


def next_watched(session: Session, account: str) -> Attempt | None:
    """The attempt that is next to be looked up, in case its money arrives late."""
    return session.exec(_NEXT_WATCHED, params={"account": account}).first()


def methods_to_detach(session: Session, account: str) -> list[Method]:
    """Removed methods that have no undecided attempt."""
    return list(session.exec(_TO_DETACH, params={"account": account}))
