"""What the portal shows of an account: alerts, subscriptions and their seats, and what is owed."""

from dataclasses import dataclass, replace
from datetime import datetime
from itertools import islice

from sqlmodel import col, func, select

from adapters.gateways.base import Outcome
from billing.commands.preview import invoices_ahead, next_invoice
from billing.notices.versions import latest_version
from billing.payments.refunds import method_shown
from billing.subscriptions.dunning import dunned_for
from billing.subscriptions.status import dunning_of, oldest_unpaid, unpaid_invoices
from billing.transaction import Transaction
from duebook.events import EventType
from duebook.money import Money
from duebook.state import Quote, Status
from models.accounts import Account
from models.batches import IS_WAITING, next_batches
from models.feed import EventRow
from models.invoices import Allocation, Invoice, open_invoices, open_on_terms
from models.payments import Attempt, Round
from models.subscriptions import Seat, Subscription, live_subscriptions
from rules.sms_credits import low_mark

USERS_NAMED = 20


@dataclass(frozen=True)
class OpenCharge:
    """Open invoices that are paid in one charge."""

    invoices: list[Invoice]
    total: Money
    round: Round | None
    status: Status | None = None
    """Of the subscription that is in dunning for it."""
    deadline: datetime | None = None
    """When that is suspended, or if it already is, when it ends."""
    more_overdue: bool = False
    """Once this is paid, the subscription's dunning goes on with another invoice."""
    renewal: Quote | None = None
    """One whose date has passed meanwhile, and that is charged as soon as this is paid."""

    @property
    def failed(self) -> bool:
        return self.invoices[0].failed_at is not None

    @property
    def late(self) -> bool:
        """It is overdue, and nothing will charge it: it is past its due date, or was kept open."""
        return self.invoices[0].collection in ("past_due", "kept_open")

    @property
    def needs_authentication(self) -> bool:
        return self.invoices[0].failure == Outcome.AUTHENTICATION_REQUIRED


@dataclass(frozen=True)
class LateInvoices:
    """All that is overdue and that nothing will charge."""

    count: int
    total: Money
    most_pressing: OpenCharge


def late_invoices(debts: list[OpenCharge]) -> LateInvoices | None:
    if not (late := [debt for debt in debts if debt.late]):
        return None
    dunned = [debt for debt in late if debt.deadline]
    first = min(dunned, key=lambda debt: (debt.status is not Status.SUSPENDED, debt.deadline), default=late[0])
    return LateInvoices(len(late), Money.total((debt.total for debt in late), first.total.currency), first)


@dataclass(frozen=True)
class NextPayment:
    """A coming renewal, a month's usage, or a coming auto pay charge."""

    subscription: str | None
    """None for services on auto pay."""
    quote: Quote


def debts_of(tx: Transaction, account: Account, serials: tuple[str, ...] | None = None) -> list[OpenCharge]:
    """Overdue ones first, and then the oldest. With `serials`, only those invoices or their replacements."""
    if serials is None:
        own = select(Invoice).where(Invoice.account == account.id, col(Invoice.status) == "open")
        found = [*open_invoices(tx.session, account.id), *tx.session.exec(own.where(Invoice.payer != account.id))]
    else:
        found = [latest_version(tx, serial) for serial in serials]
    charges: dict[tuple[str, str | None], list[Invoice]] = {}
    for invoice in sorted(
        found, key=lambda each: (not each.is_overdue and each.collection != "kept_open", each.issued_at, each.serial)
    ):
        if invoice.status == "open" and account.id in (invoice.account, invoice.payer):
            batch = invoice.batch if invoice.payer == account.id else None
            charges.setdefault((batch or invoice.serial, invoice.round), []).append(invoice)
    return [_debt(tx, invoices) for invoices in charges.values()]


def _debt(tx: Transaction, invoices: list[Invoice]) -> OpenCharge:
    first = invoices[0]
    total = Money.total((invoice.amount_due for invoice in invoices), first.currency)
    debt = OpenCharge(invoices, total, tx.row(Round, first.round) if first.round else None)
    subscription = dunned_for(tx, first)
    if subscription is None or oldest_unpaid(tx, subscription) is not first:
        return debt
    more = any(each.is_overdue and each is not first for each in unpaid_invoices(tx, subscription))
    debt = replace(debt, renewal=_held_up(tx, subscription), more_overdue=more)
    if (dunning := dunning_of(tx, subscription)) is None:
        return debt
    suspended, schedule = subscription.status is Status.SUSPENDED, subscription.schedule
    deadline = dunning.ends_at if suspended else dunning.suspends_at
    if schedule.cancelling and dunning.cancel_waits and schedule.period.end <= deadline:
        # It ends first, so there is no later access to keep.
        return replace(debt, status=subscription.status, deadline=schedule.period.end) if suspended else debt
    return replace(debt, status=subscription.status, deadline=deadline)


def owed_on_terms(tx: Transaction, subscription: Subscription) -> Money:
    """What stays owed however the subscription ends."""
    invoices = open_on_terms(tx.session, subscription.account, Invoice.subscription_serial == subscription.serial)
    return Money.total((each.amount_due for each in invoices), subscription.schedule.currency)


def _held_up(tx: Transaction, subscription: Subscription) -> Quote | None:
    """The renewal or the month's usage whose date has passed."""
    schedule = subscription.schedule
    quote = next_invoice(tx, subscription) if earliest_invoice(subscription) <= tx.now else None
    closing = schedule.cancelling and quote and quote.at == schedule.period.end
    return quote if quote and quote.at and quote.at <= tx.now and not closing else None


def credit_alert(tx: Transaction, account: Account) -> str | None:
    """`low` or `empty`."""
    bought = select(Round).join(Attempt, col(Attempt.round) == Round.id)
    bought = bought.join(Allocation, col(Allocation.attempt) == Attempt.id)
    bought = bought.join(Invoice, col(Invoice.serial) == Allocation.invoice).where(Invoice.account == account.id)
    bought = bought.where(col(Invoice.kind) == "purchase", col(Invoice.subscription).is_(None))
    last = tx.session.exec(bought.order_by(col(Invoice.issued_at).desc(), col(Invoice.serial).desc()).limit(1)).first()
    purchased = last.order.sms_credits if last and last.order else None
    if not account.sms_credits:
        return "empty" if purchased or tx.policy.credits.free else None
    return "low" if purchased and account.sms_credits <= low_mark(purchased, tx.policy.credits) else None


def subscriptions_of(tx: Transaction, account: Account, *, skip: int = 0, limit: int) -> list[Subscription]:
    """Those that are live, or if there is none, the last that ended."""
    own = select(Subscription).where(Subscription.account == account.id)
    live = own.where(col(Subscription.ended_at).is_(None)).order_by(Subscription.id).offset(skip).limit(limit)
    last = own.order_by(col(Subscription.ended_at).desc(), col(Subscription.generation).desc()).limit(0 if skip else 1)
    return list(tx.session.exec(live)) or list(tx.session.exec(last))


def seat_holders(tx: Transaction, subscription: Subscription, product: str, *, limit: int) -> tuple[int, list[str]]:
    """How many hold a seat, and the first of them."""
    held = (Seat.subscription == subscription.serial, Seat.product == product)
    users = select(Seat.user).where(*held).order_by(Seat.user).limit(limit)
    return tx.session.exec(select(func.count()).where(*held)).one(), list(tx.session.exec(users))


def next_payments(tx: Transaction, account: Account, *, limit: int) -> list[NextPayment]:
    running = [each for each in live_subscriptions(tx.session, account.id) if each.status.running]
    ahead: list[NextPayment] = []
    for subscription in sorted(running, key=earliest_invoice):
        soonest = earliest_invoice(subscription)
        if sum((each.quote.at or soonest) <= soonest for each in ahead) >= limit:
            break
        # While it is overdue, no month is taken as closed, so a second invoice would repeat the usage of the first.
        quotes = islice(invoices_ahead(tx, subscription), 1 if subscription.status.overdue else None)
        ahead += (NextPayment(subscription.id, quote) for quote in quotes)
    for batch in next_batches(tx.session, account.id, tx.now, limit=limit):
        total = Money(batch.minor, account.currency)
        ahead.append(NextPayment(None, Quote(currency=total.currency, total=str(total), at=batch.pay_at)))
    return sorted(ahead, key=lambda payment: payment.quote.at or tx.now)[:limit]


def earliest_invoice(subscription: Subscription) -> datetime:
    end, metering = subscription.schedule.period.end, subscription.metering
    return min(end, (metering and metering.next_month_end) or end)


def awaiting_monthly_charge(tx: Transaction, account: Account) -> Money:
    """The account's own invoices that wait for a monthly charge, whether that is its own or its manager's."""
    waiting = select(func.sum(Invoice.due)).where(IS_WAITING, Invoice.consolidated, col(Invoice.batch).is_(None))
    own = waiting.where(col(Invoice.payer).in_([account.id, account.managed_by]), Invoice.account == account.id)
    return Money(int(tx.session.exec(own).one() or 0), account.currency)


def paid_in(tx: Transaction, round_: Round) -> tuple[list[Invoice], str | None]:
    """The invoices that a round paid, and the label of the method that did."""
    paid = select(Attempt).where(Attempt.round == round_.id, col(Attempt.state) == "paid")
    attempt = tx.session.exec(paid.order_by(col(Attempt.position).desc())).first()
    numbered = select(Invoice).where(col(Invoice.number).in_(attempt.invoices if attempt else ()))
    numbered = numbered.order_by(Invoice.serial)
    invoices = [tx.row(Invoice, round_.invoice)] if round_.invoice else tx.session.exec(numbered)
    return list(invoices), method_shown(tx, attempt) if attempt else None


@dataclass(frozen=True)
class LapsingSeats:
    """Those who will lose a seat of one product."""

    product: str
    """Its name."""
    count: int
    users: list[str]
    """The first of them."""


def lapsing(tx: Transaction, subscription: Subscription, next_seats: dict[str, int]) -> dict[str, LapsingSeats]:
    """By product, the newest assignments, for which there is no room once only `next_seats` are usable."""
    found = {}
    for product, held in subscription.schedule.current.items.items():
        if (keep := next_seats.get(product, 0)) < held.quantity:
            own = (Seat.subscription == subscription.serial, Seat.product == product)
            if (count := tx.session.exec(select(func.count()).where(*own)).one() - keep) > 0:
                users = select(Seat.user).where(*own).order_by(col(Seat.rank)).offset(keep).limit(USERS_NAMED)
                found[product] = LapsingSeats(held.name, count, list(tx.session.exec(users)))
    return found


def paused_seats(tx: Transaction, subscription: Subscription) -> dict[str, int]:
    """The seats that were last wanted, before all were removed. Empty if it was imported as paused."""
    kinds = (EventType.SUBSCRIPTION_SCHEDULED, EventType.INVOICE_ISSUED, EventType.SEATS_CHANGED)
    events = select(EventRow).where(EventRow.subscription == subscription.id, EventRow.at >= subscription.started_at)
    events = events.where(EventRow.account == subscription.account, col(EventRow.type).in_([k.value for k in kinds]))
    taken_over: dict[str, int] = {}
    for event in tx.session.exec(events.order_by(col(EventRow.position).desc()).limit(1_000)).all():
        details = event.details
        lines = (line for line in details.get("lines", ()) if line["kind"] == "seats")
        if seats := details.get("next_seats") or {line["product"]: line["quantity"] for line in lines}:
            break
        if details.get("usable"):
            taken_over.setdefault(details["product"], details["usable"])
    else:
        seats = subscription.schedule.current.quantities or taken_over
    return {product: count for product, count in seats.items() if product in subscription.schedule.current.items}


def seats_at_end(tx: Transaction, ended: Subscription) -> dict[str, int]:
    """The seats that it had in its last moment, for a trial, which has no invoice to tell."""
    own = (EventRow.subscription == ended.id, EventRow.account == ended.account, EventRow.at >= ended.started_at)
    events = select(EventRow).where(*own, EventRow.type == EventType.SEATS_CHANGED.value)
    seats: dict[str, int] = {}
    for event in tx.session.exec(events.order_by(col(EventRow.position).desc()).limit(1_000)).all():
        if event.details["usable"] or event.at != ended.ended_at:
            seats.setdefault(event.details["product"], event.details["usable"])
    return {product: count for product, count in seats.items() if count and product in ended.schedule.current.items}


def has_fee_invoice(tx: Transaction, account: Account) -> bool:
    fees = select(Invoice.serial).where(Invoice.account == account.id, col(Invoice.kind) == "fees")
    return tx.session.exec(fees.limit(1)).first() is not None
