"""What the portal shows of payments: those that are undecided, and those that a new primary method triggered."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import islice

from sqlmodel import col, func, select

from adapters.gateways.base import Outcome
from billing.notices.versions import versions_of
from billing.payments.refunds import method_shown
from billing.transaction import Transaction
from models.accounts import Account
from models.outbox import Notice
from models.payments import CHARGES, Attempt, Round, charges_in
from rules.rounds import CAP_WINDOW

MAX_READ, MAX_SHOWN = 20, 3
TRIGGERED_WITHIN = timedelta(minutes=10)
"""Charges that begin later than this after a command are not reported with it."""


@dataclass(frozen=True)
class Charge:
    """A round, with the last attempt on each method that it tried, by the method's label."""

    round: Round
    tries: list[tuple[str, Attempt]]

    @property
    def invoices(self) -> tuple[str, ...]:
        return self.tries[-1][1].invoices


def undecided_payments(tx: Transaction, account: Account, notice: Notice | None) -> list[Round]:
    """The first of those whose gateway has yet to say how they went. Those begun in the portal come first."""
    asking = select(Round).where(Round.account == account.id, col(Round.due_at).is_not(None), Round.asking)
    wanted = asking.where(col(Round.purpose).not_in(["fee", "refund"]), ~col(Round.unwanted))
    found = tx.session.exec(wanted.order_by(col(Round.return_url).is_(None), Round.id).limit(MAX_READ)).all()
    return list(islice((round_ for round_ in found if is_shown_to(tx, round_, account, notice)), MAX_SHOWN))


def is_shown_to(tx: Transaction, round_: Round, account: Account, notice: Notice | None) -> bool:
    """An administrator follows any of the account's payments, and a notice's link only those that it is for."""
    if round_.account != account.id or round_.purpose in ("fee", "refund"):
        return False
    if notice is None:
        return True
    page = notice.page
    if round_.order is None:
        charged = {number for attempt in charges_in(tx.session, round_.id)[-1:] for number in attempt.invoices}
        own = {each.number for serial in notice.invoices for each in versions_of(tx, serial)}
        return page == "pay" and bool(charged) and charged <= own
    if round_.order.sms_credits:
        return page == "credits" and round_.origin.by is None and round_.return_url is not None
    return page == "restart" and round_.subscription == notice.subscription


def latest_attempt(tx: Transaction, account: Account) -> str:
    """Its id, which every later one's sorts after."""
    return tx.session.exec(select(func.max(Attempt.id)).where(Attempt.account == account.id)).one() or ""


def charges_triggered(tx: Transaction, account: Account, *, after: str, at: datetime) -> list[Charge]:
    """The automatic rounds that began to charge at that time, and after the attempt with that id."""
    begun = select(Attempt.round).where(Attempt.account == account.id, Attempt.id > after)
    begun = begun.where(Attempt.created_at >= at, Attempt.created_at <= at + TRIGGERED_WITHIN)
    rounds = select(Round).where(col(Round.id).in_(begun), col(Round.purpose).in_(["renewal", "closing", "auto_pay"]))
    latest = {round_.debt: round_ for round_ in tx.session.exec(rounds.order_by(Round.id))}
    return [_charge(tx, round_) for round_ in latest.values()]


def _charge(tx: Transaction, round_: Round) -> Charge:
    last = {attempt.method_serial: attempt for attempt in charges_in(tx.session, round_.id)}
    return Charge(round_, [(method_shown(tx, each), each) for each in sorted(last.values(), key=lambda each: each.id)])


def lately_declined(tx: Transaction, account: Account) -> dict[str, datetime]:
    """When, by the serial of each method whose last answer was a decline. A demand for 3-D Secure can still be met."""
    last = select(func.max(Attempt.id)).where(Attempt.account == account.id, col(Attempt.kind) == "charge")
    last = last.where(col(Attempt.state).in_(["paid", "declined"]), col(Attempt.decided_at) > tx.now - CAP_WINDOW)
    last = last.group_by(col(Attempt.method_serial)).correlate(None)
    found = tx.session.exec(CHARGES.where(col(Attempt.id).in_(last)))
    return {
        str(each.method_serial): each.decided_at or each.created_at
        for each in found
        if each.state == "declined" and each.reason != Outcome.AUTHENTICATION_REQUIRED
    }
