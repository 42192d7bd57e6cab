"""Lists over the whole books. Each is read a page at a time, so memory stays flat and no transaction stays open."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from typing import Any, TypeVar

from sqlalchemy.orm import aliased
from sqlmodel import SQLModel, col, or_, select

from backoffice.reports import LATE, with_status
from billing.payments.outcomes import method_outcomes
from billing.resources import Resources
from billing.states import account_state, subscription_state
from billing.subscriptions.dunning import dunned_for
from billing.subscriptions.status import dunning_of
from billing.transaction import Transaction, reading
from duebook.events import Event
from duebook.money import Money
from duebook.state import AccountState, MethodOutcome, Status, SubscriptionState
from models.accounts import Account, Method
from models.feed import EventRow
from models.invoices import CreditNote, Invoice
from models.metadata import has_any, has_metadata, metadata_of
from models.payments import Attempt, Round
from models.subscriptions import IS_LATEST, Subscription
from models.timing import Clock, Hold, Wakeup
from models.unreadable import (
    KEEPING,
    event_in,
    feed_page,
    is_readable,
    report_unmatchable,
    report_unreadable,
    skipping_unreadable,
    table_of,
)
from rules.autopay import runs_at
from rules.phases import Phase
from rules.price_forms import Tiered, rounded

PAGE = 500
T = TypeVar("T")


@dataclass(frozen=True)
class ListedSubscription:
    state: SubscriptionState
    prices: dict[str, Decimal]
    """Of one seat of each product, for the current cycle. Under tiers, of the last seat."""
    costs: dict[str, Money]
    """Of all the seats of each product that has tiers, packages or included seats."""
    attention: str | None
    metadata: dict[str, str] | None = None


@dataclass(frozen=True)
class ListedAccount:
    state: AccountState
    name: str | None
    po_number: str | None
    attention: str | None
    tax_id: str | None
    metadata: dict[str, str] | None = None


def paged(resources: Resources, query: Any, key: Any, read: Callable[[Transaction, Any], T | None]) -> Iterator[T]:
    """`key` is a unique column of the query's first table. Rows that `read` makes None of are left out.

    So is one that holds or needs an unreadable value, which is reported.
    """
    page = query
    while True:
        with reading(resources) as tx:
            rows, found = tx.session.execute(page.order_by(key).limit(PAGE), execution_options=KEEPING).all(), []
            for row in filter(is_readable, rows):
                tx.accounts |= {each.id: each for each in row if isinstance(each, Account)}
                with skipping_unreadable():
                    found.append(read(tx, row))
        yield from (each for each in found if each is not None)
        if len(rows) < PAGE:
            return
        page = query.where(key > getattr(rows[-1][0], key.key))


def check_filtered(resources: Resources, *models: type[SQLModel], account: str | None = None) -> None:
    """Before a query that filters or adds up these tables, report the rows that it might miss."""
    with resources.db.read() as session:
        report_unmatchable(session, *models, account=account)


def check_live_rows(resources: Resources, account: str | None = None) -> None:
    """Report what billing will fail to read. A sleeping workflow would find that out only at its next step."""
    live: dict[type[SQLModel], Any] = {
        Account: col(Account.deleted_at).is_(None),
        Method: col(Method.state) != "gone",
        Subscription: col(Subscription.ended_at).is_(None),
        Invoice: col(Invoice.status) == "open",
        Round: col(Round.due_at).is_not(None),
        Attempt: col(Attempt.state) == "undecided",
    }
    with resources.db.read() as session:
        report_unmatchable(session, *live, Wakeup, Hold, account=account)
        for model, condition in live.items():
            report_unreadable(session, table_of(model), condition, account=account)


def list_subscriptions(
    resources: Resources,
    statuses: Sequence[str] = (),
    *,
    account: str | None = None,
    attention: bool = False,
    price: tuple[str | None, Decimal] | None = None,
    metadata: Mapping[str, str] | None = None,
) -> Iterator[ListedSubscription]:
    """The latest under each id. `price` is a product, or any, and its sum in any cycle, now or from the renewal."""
    product = price[0] if price else None
    own, accounts = aliased(Wakeup), aliased(Wakeup)
    query = (
        select(Subscription, own.attention, accounts.attention, has_any("subscription", Subscription.serial))
        .outerjoin(own, col(own.workflow) == "subscription/" + col(Subscription.id))
        .outerjoin(accounts, col(accounts.workflow) == "account/" + col(Subscription.account))
        .where(IS_LATEST, *has_metadata("subscription", Subscription.serial, metadata or {}))
    )
    if statuses:
        query = query.where(col(Subscription.state).in_(statuses))
    if account:
        query = query.where(Subscription.account == account)
    if attention:
        query = query.where(or_(col(own.attention).is_not(None), col(accounts.attention).is_not(None)))

    def read(tx: Transaction, row: tuple[Subscription, str | None, str | None, bool]) -> ListedSubscription | None:
        now, later = row[0].schedule.current, row[0].schedule.next
        if price and not any(price[1] in _unit_prices(phase, product) for phase in (now, later)):
            return None
        held = [
            (name, item.price(now.cycle), item.quantity) for name, item in now.items.items() if item.is_sold(now.cycle)
        ]
        prices = {name: each.unit_price_at(count).amount for name, each, count in held}
        currency = row[0].schedule.currency
        costs = {name: rounded(each.cost(count), currency) for name, each, count in held if not each.is_plain}
        given = metadata_of(tx.session, "subscription", [row[0].serial]).get(row[0].serial) if row[3] else None
        return ListedSubscription(subscription_state(tx, row[0]), prices, costs, row[1] or row[2], given)

    check_filtered(resources, Subscription, Invoice, account=account)
    return paged(resources, query, Subscription.id, read)


def _unit_prices(phase: Phase, product: str | None) -> Iterator[Decimal]:
    """Of each tier, in the phase's cycle and in those that have a stored price."""
    for item in (item for name, item in phase.items.items() if product in (None, name)):
        for price in map(item.price, filter(item.is_sold, {phase.cycle, *item.prices})):
            tiers = price.tiers if isinstance(price, Tiered) else ()
            yield from [tier.each.amount for tier in tiers] or [price.unit_price.amount]


def list_accounts(
    resources: Resources,
    *,
    account: str | None = None,
    attention: bool = False,
    metadata: Mapping[str, str] | None = None,
) -> Iterator[ListedAccount]:
    flagged = select(Wakeup.attention).where(Wakeup.account == Account.id, col(Wakeup.attention).is_not(None))
    first = flagged.order_by(col(Wakeup.attention)).limit(1).scalar_subquery()
    query = select(Account, first, has_any("account", Account.id))
    query = query.where(*has_metadata("account", Account.id, metadata or {}))
    if account:
        query = query.where(Account.id == account)
    if attention:
        query = query.where(flagged.exists())

    def read(tx: Transaction, row: tuple[Account, str | None, bool]) -> ListedAccount:
        each, flag, has_some = row
        given = metadata_of(tx.session, "account", [each.id]).get(each.id) if has_some else None
        return ListedAccount(
            account_state(tx, each), each.name, each.po_number, each.attention or flag, each.tax_id, given
        )

    check_filtered(resources, Method, account=account)
    return paged(resources, query, Account.id, read)


def list_invoices(
    resources: Resources, *, statuses: Sequence[str] = (), account: str | None = None
) -> Iterator[Invoice]:
    """Oldest first."""
    query = select(Invoice)
    if statuses:
        query = query.where(with_status(statuses))
        check_filtered(resources, Invoice, account=account)
    if account:
        query = query.where(Invoice.account == account)
    return paged(resources, query, Invoice.serial, lambda _, row: row[0])


def list_events(
    resources: Resources, after: int = 0, *, account: str | None = None, subscription: str | None = None
) -> Iterator[Event]:
    while True:
        with resources.db.read() as session:
            page = feed_page(session, after, PAGE, account=account, subscription=subscription)
        yield from page.events
        if len(page.events) < PAGE:
            return
        after = page.last


def list_clocks(resources: Resources) -> Iterator[tuple[str, datetime]]:
    return paged(resources, select(Clock), Clock.id, lambda _, row: (row[0].id, row[0].now))


def events_on_clock(resources: Resources, clock: str, *, after: int) -> Iterator[Event]:
    query = select(EventRow).join(Account, col(Account.id) == EventRow.account)
    query = query.where(Account.clock == clock, EventRow.position > after)
    return paged(resources, query, EventRow.position, lambda _, row: event_in(row[0]))


def list_documents(resources: Resources) -> Iterator[Invoice | CreditNote]:
    yield from list_invoices(resources)
    yield from paged(resources, select(CreditNote), CreditNote.serial, lambda _, row: row[0])


@dataclass(frozen=True)
class FailedPayment:
    """An open invoice whose round failed, that is past its due date, or that dunning has kept open."""

    account: str
    payer: str
    kind: str
    amount: Money
    reason: str | None
    methods: tuple[MethodOutcome, ...]
    failed_at: datetime | None
    due_at: datetime | None
    """On payment terms."""
    collection: str
    next_try: datetime | None
    """None where nothing is planned: it waits for the customer."""
    held: bool
    invoice: str | None
    subscription: str | None


def list_failed_payments(resources: Resources, *, account: str | None = None) -> Iterator[FailedPayment]:
    unpaid = col(Invoice.failed_at).is_not(None) | col(Invoice.collection).in_(LATE)
    invoices = select(Invoice).where(col(Invoice.status) == "open", unpaid)
    if account:
        invoices = invoices.where((col(Invoice.account) == account) | (col(Invoice.payer) == account))
    check_filtered(resources, Invoice, account=account)
    return paged(resources, invoices, Invoice.serial, lambda tx, row: _failed_invoice(tx, row[0]))


def _failed_invoice(tx: Transaction, invoice: Invoice) -> FailedPayment:
    payer = tx.account(invoice.payer)
    tx.use_clock(payer.clock)
    next_try = invoice.pay_at and runs_at(invoice.pay_at, tx.policy, tx.now)
    if invoice.round:
        next_try = tx.row(Round, invoice.round).due_at
    elif invoice.failed_at and (subscription := dunned_for(tx, invoice)) and (dunning := dunning_of(tx, subscription)):
        next_try = dunning.next_round_at(suspended=subscription.status is Status.SUSPENDED)
    return FailedPayment(
        account=invoice.account,
        payer=payer.id,
        kind=invoice.kind,
        amount=invoice.amount_due,
        reason=invoice.failure,
        methods=method_outcomes(tx, invoice),
        failed_at=invoice.failed_at,
        due_at=invoice.content.due_at,
        collection=invoice.collection,
        next_try=next_try,
        held=bool(tx.holds(payer)),
        invoice=invoice.number,
        subscription=invoice.subscription,
    )
