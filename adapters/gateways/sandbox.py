"""A simulated gateway, which moves no real money."""

import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from hashlib import sha256
from typing import Any

import sqlalchemy as sa
from pydantic import Field, SecretStr

from adapters.gateways.base import AUTHENTICATION_TIME, Gateway, Instrument, Movement, Outcome, Reply, Transfer
from adapters.gateways.hosted import SavedMethod, Setup, SetupRequest, no_such_setup
from adapters.gateways.sandbox_database import SandboxDatabase, methods, movements, pages, transfers
from adapters.gateways.settings import GatewaySettings
from duebook.errors import BadInput, Unavailable
from duebook.money import Money

BEHAVIOURS = ("ok", "declined", "stolen", "lost_reply", "pending", "down", "authenticate")
PAGE_PATH = "/sandbox/"
"""With a page's id after it, where the web server shows `Sandbox.page`."""

_PAID = Reply(Outcome.PAID)
_PENDING = Reply(Outcome.UNKNOWN, code="pending")
_UNREACHABLE = Reply(Outcome.UNKNOWN, code="unreachable")
_CHARGES = {
    "ok": _PAID,
    "lost_reply": _PAID,
    "pending": _PENDING,
    "declined": Reply(Outcome.SOFT, code="insufficient_funds"),
    "stolen": Reply(Outcome.HARD, code="stolen_card"),
    "authenticate": Reply(Outcome.AUTHENTICATION_REQUIRED, code="authentication_required"),
}

# Built once, because building a statement costs more than SQLite takes to run it.
_METHOD = sa.select(methods).where(methods.c.serial == sa.bindparam("serial"))
_SENT = sa.select(transfers).where(transfers.c.attempt == sa.bindparam("attempt")).order_by(transfers.c.id)
_MOVED = (
    sa.select(transfers, movements.c.at)
    .join(movements, movements.c.reference == transfers.c.reference)
    .order_by(movements.c.position)
)


class SandboxSettings(GatewaySettings, env_prefix="DUEBOOK_SANDBOX_"):
    latency: float = Field(0, ge=0, le=5, description="Seconds that the sandbox takes to answer a call.")
    url: SecretStr | None = Field(None, description="A database for its record, which a restore then leaves alone.")


@dataclass(frozen=True)
class Page:
    """What the sandbox's hosted page shows."""

    kind: str
    amount: Money | None
    """The charge to authenticate. Without it, the page offers `BEHAVIOURS` to save as a method."""
    account: str = field(default="", compare=False)
    """The account whose clock gives the time of the answer."""


class Sandbox(Gateway):
    """The gateway of demos, scenarios and tests. A method's token is one of `BEHAVIOURS`, until it is steered."""

    key_life = timedelta(hours=24)
    reporting_lag = timedelta(minutes=1)
    hosted_kinds = ("card", "paypal")
    cancels_attended = True

    def __init__(self, url: str) -> None:
        self._latency = SandboxSettings.read().latency
        self._database = SandboxDatabase(url)

    def charge(self, transfer: Transfer) -> Reply:
        return self._call(transfer, lambda db, method: _send(db, method, transfer))

    def charge_attended(self, transfer: Transfer, return_url: str) -> Reply:
        return self._call(transfer, lambda db, method: _send(db, method, transfer, return_url))

    def cancel_attended(self, transfer: Transfer) -> Reply:
        return self._call(transfer, lambda db, _: _find(db, transfer, time_limit=timedelta.min))

    def refund(self, transfer: Transfer) -> Reply:
        return self.charge(transfer) if transfer.refund_of else Reply(Outcome.FAULT, code="no_such_charge")

    def look_up(self, transfer: Transfer) -> Reply:
        return self._call(transfer, lambda db, _: _find(db, transfer))

    def list_since(self, since: datetime) -> Iterator[Movement]:
        return self._movements(_MOVED.where(movements.c.at >= since))

    def detach(self, instrument: Instrument) -> bool:
        with suppress(Unavailable), self._database.writing(instrument.serial) as db:
            if _method(db, instrument)[0] != "down":
                behaviour = instrument.token if instrument.token in BEHAVIOURS else ""  # It may be a real token.
                _change_method(db, instrument.serial, behaviour, detached=True)
                return True
        return False

    def close(self) -> None:
        self._database.close()

    def steer(self, serials: Sequence[str], behaviour: str, now: datetime) -> None:
        """Change how these methods behave. That decides, at `now`, what was pending on them."""
        _check(behaviour)
        undecided = sa.select(transfers).where(transfers.c.serial.in_(serials), transfers.c.outcome == Outcome.UNKNOWN)
        with self._database.writing(*serials) as db:
            for serial in serials:
                _change_method(db, serial, behaviour, behaviour=behaviour)
            if behaviour not in ("down", "pending"):
                for sent in db.execute(undecided.order_by(transfers.c.id)).all():
                    _decide(db, sent.reference, _PAID if sent.refund_of else _CHARGES[behaviour], now)

    def log(self) -> Iterator[dict[str, str]]:
        """Every movement of money, in the order in which it happened."""
        for moved in self._movements(_MOVED):
            yield {
                "type": "gateway.captured" if moved.kind == "charge" else "gateway.refunded",
                "at": moved.at.isoformat().replace("+00:00", "Z"),
                "account": str(moved.account),
                "method": str(moved.method),
                "amount": str(moved.amount),
                "currency": moved.amount.currency,
                "reference": moved.reference,
                "debt": str(moved.debt),
            }

    def begin_setup(self, request: SetupRequest) -> Setup:
        with self._database.writing() as db:
            page = _open_page(db, request)
        return Setup(PAGE_PATH + page, page)

    def finish_setup(self, account: str, reference: str) -> SavedMethod | None:
        page = self._page(reference)
        if page.account != account or page.charge:
            raise no_such_setup()
        if page.behaviour is None:
            return None
        label = "Sandbox PayPal" if page.kind == "paypal" else "Sandbox card"
        return SavedMethod(page.behaviour, None, page.kind, f"{label} ({page.behaviour})")

    def page(self, page_id: str) -> Page:
        """Describe the page at `PAGE_PATH + page_id`. An unknown one is `Refused`."""
        page = self._page(page_id)
        return Page(page.kind, Money(page.minor, page.currency) if page.charge else None, page.account)

    def submit_page(self, page_id: str, behaviour: str | None, now: datetime) -> str:
        """Take the customer's first answer, and say where they go next.

        A page for saving takes any behaviour, and a page for authenticating is passed by `ok`. None gives up.
        """
        page = self._page(page_id)
        if behaviour is not None:
            _check(behaviour)
        with self._database.writing(page.serial or page_id) as db:
            if page.charge:
                _decide(db, page.charge, _CHARGES["ok" if behaviour == "ok" else "authenticate"], now)
            else:
                unanswered = pages.update().where(pages.c.id == page_id, pages.c.behaviour.is_(None))
                db.execute(unanswered.values(behaviour=behaviour))
        return str(page.cancel_url if behaviour is None else page.return_url)

    def forget_pages(self, account: str) -> None:
        """They hold the addresses that its customer was sent back to."""
        with self._database.writing() as db:
            db.execute(pages.delete().where(pages.c.account == account))

    def _page(self, page_id: str) -> sa.Row[Any]:
        query = sa.select(pages, transfers.c.minor, transfers.c.currency, transfers.c.serial)
        query = query.outerjoin(transfers, transfers.c.reference == pages.c.charge).where(pages.c.id == page_id)
        with self._database.reading() as db:
            page = db.execute(query).first() if page_id.isalnum() else None
        if page is None:
            raise no_such_setup()
        return page

    def _movements(self, query: sa.Select[Any]) -> Iterator[Movement]:
        with self._database.reading() as db:
            for row in db.execute(query.execution_options(yield_per=1000)):
                yield Movement(
                    "refund" if row.refund_of else "charge",
                    row.reference,
                    Money(row.minor, row.currency),
                    row.at,
                    attempt=row.attempt,
                    account=row.account,
                    method=row.method,
                    debt=row.debt,
                    invoices=tuple(row.invoices),
                    refund_of=row.refund_of,
                )

    def _call(self, transfer: Transfer, answer: Callable[[sa.Connection, tuple[str, bool]], Reply]) -> Reply:
        try:
            with self._database.writing(transfer.instrument.serial) as db:
                method = _method(db, transfer.instrument)
                reply = _UNREACHABLE if method[0] == "down" else answer(db, method)
        except Unavailable:
            return _UNREACHABLE
        # After the commit, so that a crash in a test can fall between the payment and its reply.
        if self._latency:
            time.sleep(self._latency)
        return reply


def _send(db: sa.Connection, method: tuple[str, bool], transfer: Transfer, return_url: str | None = None) -> Reply:
    behaviour, detached = method
    earlier = db.execute(_SENT, {"attempt": transfer.attempt}).all()
    if earlier and transfer.now - earlier[-1].sent_at < Sandbox.key_life:
        return _reply(earlier[-1])
    if transfer.refund_of:
        result = _refusal_to_refund(db, transfer) or (_PENDING if behaviour == "pending" else _PAID)
    elif detached:
        result = Reply(Outcome.HARD, code="detached")
    else:
        result = _CHARGES.get(behaviour, Reply(Outcome.FAULT, code="unknown_token"))
    if result.outcome is Outcome.FAULT:
        return result
    name = sha256(f"{transfer.attempt}/{len(earlier)}".encode()).hexdigest()[:20]
    reference = f"re_{name}" if transfer.refund_of else f"ch_{name}"
    page = None
    if return_url and result.outcome is Outcome.AUTHENTICATION_REQUIRED:
        request = SetupRequest(transfer.instrument.account, transfer.instrument.kind, return_url, return_url)
        result, page = _PENDING, _open_page(db, request, reference)
    _insert_transfer(db, transfer, reference, result, page)
    if behaviour == "lost_reply":
        return Reply(Outcome.UNKNOWN, code="timeout")
    return Reply(result.outcome, reference, result.code, page and PAGE_PATH + page)


def _check(behaviour: str) -> None:
    if behaviour not in BEHAVIOURS:
        raise BadInput(f"The sandbox has no such behaviour. It has {', '.join(BEHAVIOURS)}.")


def _method(db: sa.Connection, instrument: Instrument) -> tuple[str, bool]:
    """Its behaviour, and whether it was detached."""
    row = db.execute(_METHOD, {"serial": instrument.serial}).first()
    return (row.behaviour, row.detached) if row else (instrument.token, False)


def _change_method(db: sa.Connection, serial: str, first_behaviour: str, **change: object) -> None:
    if not db.execute(methods.update().where(methods.c.serial == serial).values(change)).rowcount:
        db.execute(methods.insert(), {"serial": serial, "behaviour": first_behaviour, "detached": False, **change})


def _reply(sent: sa.Row[Any]) -> Reply:
    waiting = sent.page and sent.outcome == Outcome.UNKNOWN
    return Reply(Outcome(sent.outcome), sent.reference, sent.code, PAGE_PATH + sent.page if waiting else None)


def _find(db: sa.Connection, transfer: Transfer, time_limit: timedelta = AUTHENTICATION_TIME) -> Reply:
    sent = db.execute(_SENT, {"attempt": transfer.attempt}).all()
    if not sent:
        return Reply(Outcome.NO_TRACE)
    latest = next((row for row in sent if row.outcome == Outcome.PAID), sent[-1])
    if _reply(latest).action_url and transfer.now - latest.sent_at >= time_limit:
        _decide(db, latest.reference, _CHARGES["authenticate"], transfer.now)
        return _find(db, transfer)
    return _reply(latest)


def _refusal_to_refund(db: sa.Connection, transfer: Transfer) -> Reply | None:
    paid = sa.select(transfers).where(transfers.c.reference == transfer.refund_of, transfers.c.outcome == Outcome.PAID)
    charge = db.execute(paid.with_for_update()).first()
    if charge is None or charge.refund_of or charge.currency != transfer.amount.currency:
        return Reply(Outcome.FAULT, code="no_such_charge")
    promised = sa.select(transfers.c.minor).where(
        transfers.c.refund_of == charge.reference, transfers.c.outcome.in_([Outcome.PAID, Outcome.UNKNOWN])
    )
    if sum(db.scalars(promised)) + transfer.amount.minor > charge.minor:
        return Reply(Outcome.HARD, code="refund_exceeds_charge")
    return None


def _insert_transfer(db: sa.Connection, transfer: Transfer, reference: str, result: Reply, page: str | None) -> None:
    row = {
        "reference": reference,
        "attempt": transfer.attempt,
        "serial": transfer.instrument.serial,
        "account": transfer.instrument.account,
        "method": transfer.instrument.method,
        "minor": transfer.amount.minor,
        "currency": transfer.amount.currency,
        "debt": transfer.debt,
        "invoices": transfer.invoices,
        "refund_of": transfer.refund_of,
        "sent_at": transfer.now,
        "outcome": result.outcome,
        "code": result.code,
        "page": page,
    }
    db.execute(transfers.insert(), row)
    if result.outcome is Outcome.PAID:
        db.execute(movements.insert(), {"reference": reference, "at": transfer.now})


def _decide(db: sa.Connection, reference: str, result: Reply, now: datetime) -> None:
    undecided = transfers.update().where(transfers.c.reference == reference, transfers.c.outcome == Outcome.UNKNOWN)
    decided = db.execute(undecided.values(outcome=result.outcome, code=result.code)).rowcount
    if decided and result.outcome is Outcome.PAID:
        db.execute(movements.insert(), {"reference": reference, "at": now})


def _open_page(db: sa.Connection, request: SetupRequest, charge: str | None = None) -> str:
    page = secrets.token_hex(16)
    urls = {"return_url": request.return_url, "cancel_url": request.cancel_url}
    db.execute(pages.insert(), {"id": page, "account": request.account, "kind": request.kind, "charge": charge, **urls})
    return page
