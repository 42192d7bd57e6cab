"""Reports read the books without a workflow or a lock. This file reads one subscription, account or document."""

from collections.abc import Sequence

from sqlalchemy import ColumnElement
from sqlmodel import col, select

from billing.lookups import named_account
from billing.payments.outcomes import payment_report
from billing.resources import Resources
from billing.scheduling.next_steps import next_steps_of
from billing.states import account_state, subscription_state
from billing.transaction import Transaction, reading
from billing.usage.month import this_month
from duebook.addresses import Workflow
from duebook.errors import Code, Refused
from duebook.state import AccountState, MeterUsage, SubscriptionState, Upcoming
from models.accounts import Account
from models.invoices import IS_OPEN, CreditNote, Invoice, invoice_numbered
from models.subscriptions import Subscription, latest_subscription
from models.timing import Clock

LATE = ("past_due", "kept_open")


def known_subscription(tx: Transaction, name: str) -> Subscription:
    """Its latest row, ended or not. The transaction takes its account's clock."""
    if (subscription := latest_subscription(tx.session, name)) is None:
        raise Refused(Code.NOT_FOUND, f"There is no subscription {name}.")
    tx.enter(subscription.account)
    return subscription


def read_subscription(resources: Resources, name: str) -> SubscriptionState:
    with reading(resources) as tx:
        subscription = known_subscription(tx, name)
        report = payment_report(tx, subscription, next_steps_of(tx, Workflow("subscription", name)).with_sums().ahead)
        return subscription_state(tx, subscription).model_copy(update={"payment": report})


def read_usage(resources: Resources, name: str) -> list[MeterUsage]:
    with reading(resources) as tx:
        return [meter.reading() for meter in this_month(tx, known_subscription(tx, name))]


def read_account(resources: Resources, name: str) -> AccountState:
    with reading(resources) as tx:
        return account_state(tx, named_account(tx, name, even_deleted=True))


def read_forecast(resources: Resources, workflow: Workflow) -> list[Upcoming]:
    """What its `forecast` query gives."""
    with reading(resources) as tx:
        if workflow.kind == "subscription":
            known_subscription(tx, workflow.name)
        else:
            tx.use_clock(named_account(tx, workflow.name, even_deleted=True).clock)
        return [step.upcoming() for step in next_steps_of(tx, workflow).forecast()]


def all_billing_is_held(resources: Resources) -> bool:
    with reading(resources) as tx:
        return bool(tx.holds(None))


def read_document(resources: Resources, number: str, *, account: str | None = None) -> Invoice | CreditNote:
    """With an `account`, another's document is not found."""
    with resources.db.read() as session:
        notes = select(CreditNote).where(CreditNote.number == number)
        found = invoice_numbered(session, number) or session.exec(notes).first()
    if found is None or account not in (None, found.account):
        raise Refused(Code.NOT_FOUND, "There is no invoice or credit note with that number.")
    return found


def replacements(resources: Resources, documents: Sequence[Invoice | CreditNote]) -> dict[str, str | None]:
    """By the serial of each reissued invoice among them, the number of the one that replaced it."""
    reissued = {each.serial: each.replaced_by for each in documents if isinstance(each, Invoice) and each.replaced_by}
    if not reissued:
        return {}
    with resources.db.read() as session:
        later = select(Invoice.serial, Invoice.number).where(col(Invoice.serial).in_(reissued.values()))
        numbers = dict(session.exec(later).all())
    return {old: numbers[new] for old, new in reissued.items()}


def has_accounts_or_clocks(resources: Resources) -> bool:
    with resources.db.read() as session:
        return any(session.exec(select(table.id).limit(1)).first() for table in (Account, Clock))


def with_status(statuses: Sequence[str]) -> ColumnElement[bool]:
    """`past_due` and `kept_open` each pick some of the open invoices."""
    found = col(Invoice.status).in_([name for name in statuses if name not in LATE])
    late = [name for name in statuses if name in LATE]
    return found | (IS_OPEN & col(Invoice.collection).in_(late)) if late else found


def invoices_before(
    resources: Resources, account: str, *, cursor: str | None, status: str | None, limit: int
) -> Sequence[Invoice]:
    """An account's invoices, newest first. `cursor` is the number of the last one on the page before."""
    with reading(resources) as tx:
        named_account(tx, account, even_deleted=True)
        query = select(Invoice).where(Invoice.account == account)
        if cursor:
            if (last := tx.session.exec(query.where(Invoice.number == cursor)).first()) is None:
                raise Refused(Code.INVALID, "cursor: expected the `next` of an earlier page.")
            query = query.where(col(Invoice.sequence) < last.sequence)
        if status:
            query = query.where(with_status([status]))
        return tx.session.exec(query.order_by(col(Invoice.sequence).desc()).limit(limit)).all()
