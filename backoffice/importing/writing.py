"""Writes a checked file into the books, a few whole subscriptions to a transaction."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from datetime import datetime
from hashlib import sha256
from itertools import islice
from typing import Any, Literal

from sqlalchemy.exc import IntegrityError
from sqlmodel import Session, col, select

from backoffice.importing.rows import ImportFile, Progress
from backoffice.importing.schedule import discount_of, dunning_of_row, pending_lines_of, schedule_of, with_scheduled
from backoffice.importing.usage import take_up_usage
from backoffice.importing.values import ImportedSubscription
from billing.accounts.balance import move_balance
from billing.accounts.holds import hold_account, refuse_while_behind
from billing.accounts.methods import keep, named_method
from billing.accounts.profile import create_account, update_account
from billing.invoices.issuing import draft, invoice_facts, issue
from billing.invoices.recovery import note_failure
from billing.lookups import named_account
from billing.metadata import set_metadata
from billing.resources import Resources
from billing.scheduling.workflow_transaction import schedule_wakeups
from billing.sms.credits import move_credits
from billing.subscriptions.discounts import start_discount
from billing.subscriptions.dunning import set_deadlines
from billing.subscriptions.seats import seat_user
from billing.subscriptions.status import change_schedule, set_status
from billing.subscriptions.subscribe import new_subscription, take_over
from billing.subscriptions.trials import schedule_trial
from billing.transaction import Transaction, reading, writing
from duebook.addresses import account_workflow, subscription_workflow
from duebook.commands import OpenAccount, UpdateAccount
from duebook.errors import Code, Refused, Unavailable
from duebook.money import Money
from duebook.state import Status
from models.accounts import methods_of
from models.coupons import CouponUse, add_use
from models.feed import Result
from models.invoices import Invoice
from models.payments import Origin
from models.subscriptions import Subscription, add_pending_lines
from models.timing import Clock, Wakeup
from rules.calendar import Period
from rules.debts import Debt
from rules.discounts import Discount
from rules.documents import Line
from rules.invoice_total import total_invoice
from rules.renewal import period_invoice

IMPORT = "import"
"""The cause of its events, and the `woken_by` of the workflows that it has yet to wake."""
HOLD_REASON = "Imported, and held until the old system has stopped."
BATCH = 50
"""Subscriptions in a transaction. On SQLite every other writer waits for it."""
Kind = Literal["subscription", "account"]
_OF_ACCOUNT = (
    *("email", "name", "currency", "address", "buyer_details", "tax_certificate", "credits"),
    *("credit_balance", "had_trial", "net_days", "po_number", "dunning", "tax_id", "account_metadata"),
)


@dataclass
class ImportTotals:
    accounts: int = 0
    subscriptions: int = 0
    overdue: int = 0
    already_there: int = 0


def clock_time(resources: Resources, clock: str | None) -> datetime:
    with reading(resources) as tx:
        if clock:
            if resources.live:
                raise Refused(Code.INVALID, "Test clocks cannot be used once a live gateway is configured.")
            if tx.find(Clock, clock) is None:
                raise Refused(Code.NOT_FOUND, f"There is no test clock {clock}; `duebook clock create` makes one.")
        tx.use_clock(clock)
        return tx.now


@contextmanager
def importing(resources: Resources, actor: str | None) -> Iterator[Transaction]:
    """The workflows that it touches are left for `wake_changed(..., by=IMPORT)`, which a later run can do as well."""
    with writing(resources, IMPORT, IMPORT) as tx:
        refuse_while_behind(tx)
        tx.origin = Origin(cause=IMPORT, actor=actor)
        yield tx
        schedule_wakeups(tx)


def write_import(
    resources: Resources, file: ImportFile, *, clock: str | None, hold: bool, actor: str | None, progress: Progress
) -> ImportTotals:
    file.refuse_if_faulty()
    return write_rows(resources, file.by_account(), clock=clock, hold=hold, actor=actor, progress=progress)


def write_rows(
    resources: Resources,
    rows: Iterator[ImportedSubscription],
    *,
    clock: str | None,
    hold: bool,
    actor: str | None,
    progress: Progress,
) -> ImportTotals:
    """The rows have been checked, and an account's come together."""
    resources.keep_layout()
    written = ImportTotals()
    while batch := list(islice(rows, BATCH)):
        try:
            with importing(resources, actor) as tx:
                tx.use_clock(clock)
                done = fingerprints_of(tx.session, "subscription", [row.subscription for row in batch])
                written.already_there += len(done)
                _write_batch(tx, [row for row in batch if row.subscription not in done], written, hold=hold)
        except (IntegrityError, Refused) as error:
            if isinstance(error, Refused) and error.code is Code.ON_HOLD:
                raise
            cause = error if isinstance(error, Refused) else "Something else took an id of the file."
            raise Unavailable(f"The books changed under the import. {cause} Run it again to go on.") from None
        progress("writing", written.subscriptions + written.already_there)
    return written


def _write_batch(tx: Transaction, rows: list[ImportedSubscription], written: ImportTotals, *, hold: bool) -> None:
    opening: dict[str, ImportedSubscription] = {}
    for row in rows:
        if tx.find_account(row.account) is None:
            write_account(tx, opening.setdefault(row.account, row))
    subscriptions = []
    for row in rows:
        # A new account's first row can find nothing in the books, so its inserts wait and go out with the others'.
        with tx.session.no_autoflush if opening.get(row.account) is row else nullcontext():
            subscriptions.append(_write(tx, row, hold=hold))
    for row, subscription in zip(rows, subscriptions, strict=True):
        for product, user in ((product, user) for product, users in row.users.items() for user in users):
            seat_user(tx, subscription, product, user)
    _set_first_wakeups(tx, [row for row in rows if row.account in opening], hold=hold)
    written.accounts, written.subscriptions = written.accounts + len(opening), written.subscriptions + len(rows)
    written.overdue += sum(row.overdue for row in rows)


def _write(tx: Transaction, row: ImportedSubscription, *, hold: bool) -> Subscription:
    subscription = write_subscription(tx, row)
    if row.overdue:
        take_up_dunning(tx, subscription, row)
    if hold:
        hold_account(tx, tx.account(row.account), HOLD_REASON)
    return subscription


def write_subscription(tx: Transaction, row: ImportedSubscription) -> Subscription:
    """All but its debt, into an account that exists."""
    account = named_account(tx, row.account)
    if row.method and not (account.primary_method and row.method.id in (m.id for m in methods_of(tx.session, account))):
        # Not `store`, which would make it the primary if another of the account's rows is overdue.
        keep(tx, account, named_method(tx, account, row.method), primary=False)
    subscription = new_subscription(tx, row.subscription, account, schedule_of(row, tx.policy))
    set_metadata(tx, subscription, row.subscription_metadata)
    if row.status == "trialing":
        # Not `start_trial`, whose mail and whose demand for a method were the old system's business.
        set_status(tx, subscription, Status.TRIALING)
        schedule_trial(tx, subscription, Period(row.trial_start or min(tx.now, row.next_billing), row.next_billing))
    else:
        take_over(tx, subscription, paid_until=row.next_billing, anchor=row.anchor, status=Status(row.status))
    if row.had_trial or row.trial_end:
        account.has_had_trial = True
    change_schedule(tx, subscription, with_scheduled(subscription.schedule, row, tx.policy))
    if row.discount:
        give_discount(tx, subscription, discount_of(row.discount, row, tx.policy))
    add_pending_lines(tx.session, subscription, pending_lines_of(row, tx.policy))
    if row.usage:
        take_up_usage(tx, subscription, row)
    record_import(tx, "subscription", row)
    return subscription


def give_discount(tx: Transaction, subscription: Subscription, discount: Discount) -> None:
    """Its coupon counts as used, once for the account, even if that passes `max_uses`."""
    if discount.coupon and not tx.find(CouponUse, (subscription.account, discount.coupon.lower())):
        add_use(tx.session, discount.coupon.lower(), subscription.account)
    start_discount(tx, subscription, discount)


def _set_first_wakeups(tx: Transaction, rows: list[ImportedSubscription], *, hold: bool) -> None:
    """What `schedule_wakeups` would find for new accounts, without its dozen queries for each."""
    due = {subscription_workflow(row.subscription): row.account for row in rows}
    for row in rows:
        tx.touched.pop(subscription_workflow(row.subscription), None)
        tx.touched.pop(account_workflow(row.account), None)
        if hold or (row.method and row.method.expires):
            due[account_workflow(row.account)] = row.account
    for workflow, account in due.items():
        tx.add(Wakeup(workflow=workflow, account=account, clock=tx.clock, next_at=tx.now, woken_by=tx.waker))


def write_account(tx: Transaction, row: ImportedSubscription) -> None:
    given = ("account", "email", "name", "currency", "address", "net_days", "po_number", "dunning", "tax_id")
    details = {name: getattr(row, name) for name in given}
    account = create_account(tx, OpenAccount(**details, clock=None if tx.resources.rehearsal else tx.clock))
    account.has_purchased = True
    set_metadata(tx, account, row.account_metadata)
    if row.buyer_details or row.tax_certificate:
        more = UpdateAccount(account=account.id, buyer_details=row.buyer_details, tax_certificate=row.tax_certificate)
        update_account(tx, more)
    if row.credits is not None:
        move_credits(tx, account, row.credits - account.sms_credits)
    if row.credit_balance:
        move_balance(tx, account, Money.parse(row.credit_balance, row.currency).minor, "import", None)
    record_import(tx, "account", row)


def take_up_dunning(
    tx: Transaction, subscription: Subscription, row: ImportedSubscription, debt: Debt | None = None
) -> Invoice:
    """With a `debt`, the old system has gone on billing since, so the invoice is for no particular period."""
    account = tx.account(row.account)
    # The old system issued this debt, and the balance never pays an invoice that is already open.
    schedule, facts = subscription.schedule, replace(invoice_facts(tx, account), balance=Money(0, row.currency))
    if row.amount_due:
        # The old system's sum already holds its tax.
        line = Line.carried_debt("Unpaid balance, carried over", Money.parse(row.amount_due, row.currency))
        dated = line.but(period_start=schedule.period.start, period_end=schedule.period.end)
        # Billing goes on while an invoice on terms is open, so that may be for any earlier period.
        untaxed = facts.without_tax()
        undated = row.due_at or debt
        owed = total_invoice([line], untaxed) if undated else total_invoice([dated], untaxed, schedule.period)
    else:
        owed = period_invoice(schedule, (), facts)
    content = draft(tx, "renewal", account, owed, subscription)
    content = content.but(due_at=row.due_at, net_days=content.net_days if row.due_at else None)
    debt = debt or Debt.renewal(subscription.id, schedule.period.start)
    invoice = issue(tx, content, debt=debt, subscription_serial=subscription.serial)
    invoice.dunned = True
    if row.due_at:
        invoice.collection = "past_due"
    else:
        invoice.failed_at = row.overdue_since
        note_failure(tx, [invoice])
    set_deadlines(tx, subscription, dunning_of_row(row, tx.policy, tx.now, named=account.dunning))
    return invoice


def fingerprint(kind: Kind, row: ImportedSubscription) -> str:
    values: dict[str, Any] = row.payload()
    values = {name: value for name, value in values.items() if (name in _OF_ACCOUNT) == (kind == "account")}
    return sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:32]


def fingerprints_of(session: Session, kind: Kind, ids: Iterable[str]) -> dict[str, str | None]:
    """By id, for those that an earlier import created."""
    query = select(Result.key, Result.fingerprint).where(Result.target == f"import/{kind}", col(Result.key).in_(ids))
    return dict(session.exec(query).all())


def record_import(tx: Transaction, kind: Kind, row: ImportedSubscription) -> None:
    """The fingerprint is committed with the account or subscription, so that a second run repeats nothing."""
    about = {"target": f"import/{kind}", "key": getattr(row, kind), "fingerprint": fingerprint(kind, row)}
    tx.add(Result(delivery="import", at=tx.now, answered=True, **about))
