"""The faults of an import file that only the books can show."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

from sqlmodel import col, func, select

from backoffice.importing.columns import as_clause
from backoffice.importing.rows import ImportFile, ImportOptions, Progress, read_import
from backoffice.importing.schedule import schedule_of, with_scheduled
from backoffice.importing.values import ImportedSubscription
from backoffice.importing.writing import clock_time, fingerprint, fingerprints_of
from billing.accounts.contacts import find_contact
from billing.accounts.methods import MAX_METHODS, gateway_for
from billing.accounts.profile import TERMS
from billing.invoices.issuing import invoice_facts
from billing.resources import Resources
from billing.subscriptions.subscribe import MAX_SUBSCRIPTIONS
from billing.transaction import Transaction, reading
from duebook.errors import Refused
from duebook.money import Money
from models.accounts import Account, methods_of
from models.subscriptions import Subscription
from rules.renewal import period_invoice

BATCH = 500
Conflict = tuple[str, str]
"""A column and a message."""


@dataclass
class _Tally:
    """What the current account would have once its rows so far are imported."""

    account: str = ""
    subscriptions: int = 0
    tokens: dict[str, str] = field(default_factory=dict)


@contextmanager
def read_and_compare(
    resources: Resources, source: Path | str, *, options: ImportOptions, clock: str | None, progress: Progress
) -> Iterator[ImportFile]:
    """`read_import`, and then a comparison with the books. A row that was imported before, unchanged, is no fault."""

    def imported(subscription: str) -> bool:
        with resources.db.read() as session:
            return bool(fingerprints_of(session, "subscription", [subscription]))

    now = clock_time(resources, clock)
    with read_import(source, resources.policy, now=now, options=options, progress=progress, imported=imported) as file:
        _compare(resources, file, clock, progress)
        yield file


def _compare(resources: Resources, file: ImportFile, clock: str | None, progress: Progress) -> None:
    rows, tally, passed = file.by_account(), _Tally(), 0
    can_be_priced = not file.count("faults")
    while batch := list(islice(rows, BATCH)):
        names, owners = [row.subscription for row in batch], {row.account for row in batch}
        with reading(resources) as tx:
            taken = set(tx.session.exec(select(Subscription.id).where(col(Subscription.id).in_(names))))
            accounts = {each.id: each for each in tx.session.exec(select(Account).where(col(Account.id).in_(owners)))}
            imported = fingerprints_of(tx.session, "subscription", names)
            opened = fingerprints_of(tx.session, "account", owners)
            for row in batch:
                account, found = accounts.get(row.account), list[Conflict]()
                if account and opened.get(row.account) != fingerprint("account", row):
                    found += _differences_from(tx, account, row)
                if account and account.clock != clock:
                    lives = f"on test clock {account.clock}" if account.clock else "in real time"
                    found.append(("account", f"account {account.id} lives {lives}, which is not what --clock says"))
                if row.subscription in taken:
                    found += _same_id(row, imported)
                else:
                    tally = tally if tally.account == row.account else _current_tally(tx, row.account, account)
                    found += _over_limits(tx, row, account, tally, clock)
                    found += _too_large(tx, row, account) if account and can_be_priced else ()
                for column, message in found:
                    file.report(row.line, column, message)
        progress("comparing", passed := passed + len(batch))


def _same_id(row: ImportedSubscription, imported: dict[str, str | None]) -> Iterator[Conflict]:
    if row.subscription not in imported:
        yield "subscription", f"subscription {row.subscription} already exists, and did not come from an import"
    elif imported[row.subscription] != fingerprint("subscription", row):
        yield "subscription", f"{row.subscription} was imported with other values, and an import changes nothing"


def _differences_from(tx: Transaction, account: Account, row: ImportedSubscription) -> Iterator[Conflict]:
    """An import never edits an account that exists, so whatever the file says of one must already be so."""
    if account.currency != row.currency:
        yield "currency", f"account {account.id} is billed in {account.currency}, and this row in {row.currency}"
    if find_contact(tx, account.id, row.email) is None:
        yield "email", f"account {account.id} exists and has no such contact: add it with set_contact"
    given = {name: getattr(row, name) for name in ("name", "buyer_details", "credits", "credit_balance", *TERMS)}
    known = dict(account) | dict(account.address or {}) | {"credits": account.sms_credits}
    known["credit_balance"] = Money(account.balance, account.currency).amount
    for column, value in (given | dict(row.address or {})).items():
        if value is not None and value != known.get(column):
            yield column, f"account {account.id} exists with another value: empty this cell, or change the account"


def _current_tally(tx: Transaction, name: str, account: Account | None) -> _Tally:
    if account is None:
        return _Tally(name)
    live = select(func.count()).where(Subscription.account == name, col(Subscription.ended_at).is_(None))
    return _Tally(name, tx.session.exec(live).one(), {each.id: each.token for each in methods_of(tx.session, account)})


def _over_limits(
    tx: Transaction, row: ImportedSubscription, account: Account | None, tally: _Tally, clock: str | None
) -> Iterator[Conflict]:
    if account and account.deleted_at:
        yield "account", f"account {row.account} was deleted"
    tally.subscriptions += 1
    if tally.subscriptions > MAX_SUBSCRIPTIONS:
        yield "account", f"an account may have at most {MAX_SUBSCRIPTIONS:,} subscriptions"
    if row.method is None:
        return
    try:
        gateway_for(tx, clock, row.method)
    except Refused as refusal:
        yield "gateway", as_clause(refusal).removeprefix("method.").removeprefix("gateway: ")
    if tally.tokens.setdefault(row.method.id, row.method.token) != row.method.token:
        yield "method", f"account {row.account} already has a method {row.method.id}, with another token"
    elif len(tally.tokens) > MAX_METHODS:
        yield "token", f"an account may have at most {MAX_METHODS} payment methods"


def _too_large(tx: Transaction, row: ImportedSubscription, account: Account) -> Iterator[Conflict]:
    renewed = with_scheduled(schedule_of(row, tx.policy), row, tx.policy).renewed()
    try:
        period_invoice(renewed, (), replace(invoice_facts(tx, account), currency=row.currency))
    except Refused as refusal:
        yield "price", as_clause(refusal)
