"""Opening, changing and deleting accounts."""

from billing.accounts.balance import touch_trials
from billing.accounts.contacts import ALL_GROUPS, put_contact
from billing.accounts.holds import refuse_before_cutover
from billing.accounts.methods import store
from billing.fees.charging import issue_fee_invoices
from billing.invoices.autopay import replan
from billing.lookups import named_account
from billing.metadata import set_metadata
from billing.payments.round_handlers import handler_for
from billing.subscriptions.ending import end_at_once
from billing.transaction import Transaction
from duebook.commands import DeleteAccount, OpenAccount, Subscribe, UpdateAccount
from duebook.errors import Code, Refused
from duebook.events import EventType
from models.accounts import Account
from models.payments import rounds_paid_by
from models.subscriptions import live_subscriptions
from models.timing import Clock
from rules.tax import checked_address
from rules.tax_ids import checked_tax_id

TERMS = ("net_days", "po_number", "dunning", "tax_id", "tax_certificate")
"""What `subscribe` may give a new account, besides its name and address."""
_PLAIN_FIELDS = ("name", "address", "buyer_details", "auto_pay", "consolidate", "managed_by", *TERMS)


def open_account(tx: Transaction, command: OpenAccount) -> None:
    if tx.find_account(command.account):
        named_account(tx, command.account)
        raise Refused(Code.ALREADY_EXISTS, f"Account {command.account} already exists.")
    account = create_account(tx, command)
    set_metadata(tx, account, command.metadata)
    if command.method:
        store(tx, account, command.method)


def create_account(tx: Transaction, command: OpenAccount | Subscribe) -> Account:
    if command.email is None:
        raise Refused(Code.INVALID, f"Account {command.account} is new, so email is required.")
    if command.by and command.by.lower() != command.email.lower():
        raise Refused(Code.NOT_ADMIN, "Only the seller, or the contact in `email`, can open an account.")
    if command.clock:
        if tx.resources.live:
            raise Refused(Code.INVALID, "Test clocks cannot be used once a live gateway is configured.")
        if tx.find(Clock, command.clock) is None:
            raise Refused(Code.NOT_FOUND, f"There is no test clock {command.clock}; `duebook clock create` makes one.")
        tx.use_clock(command.clock)
    _check_policy(tx, command.dunning)
    account = Account(
        id=command.account,
        currency=command.currency or "USD",
        name=command.name,
        address=command.address and checked_address(command.address, tx.policy.tax),
        clock=command.clock or tx.resources.rehearsal,
        sms_credits=tx.policy.credits.free,
        expiry_noticed_to=tx.now,
        opened_at=tx.now,
        **command.model_dump(include=set(TERMS)),
    )
    _check_tax_id(account)
    tx.accounts[account.id] = tx.add(account)
    tx.session.flush()  # The new row is the lock: a second opener waits here, fails, and is tried again.
    tx.find_by(account.id, "account", account.id)
    tx.find_by(account.id, "name", account.name)
    about = {"currency": account.currency, "clock": command.clock, "net_days": account.net_days}
    tx.emit(EventType.ACCOUNT_OPENED, account.id, dunning=account.dunning, **about)
    put_contact(tx, account, command.email, admin=True, groups=ALL_GROUPS)
    return account


def update_account(tx: Transaction, command: UpdateAccount) -> None:
    account = named_account(tx, command.account)
    asked = {name: value for name in _PLAIN_FIELDS if (value := getattr(command, name)) is not None}
    if command.address:
        asked["address"] = checked_address(command.address, tx.policy.tax)
    if command.managed_by:
        _check_manager(tx, account, named_account(tx, command.managed_by))
    _check_policy(tx, command.dunning)
    asked |= dict.fromkeys(command.clear)
    before = {name: getattr(account, name) for name in asked}
    account.sqlmodel_update(asked)
    if asked.keys() & {"address", "tax_id"}:
        _check_tax_id(account)
    changes = {name: old for name, old in before.items() if getattr(account, name) != old}
    if not (fields := [*changes, *(["metadata"] if set_metadata(tx, account, command.metadata) else [])]):
        return
    tx.emit(EventType.ACCOUNT_UPDATED, account.id, fields=fields)
    if changes.keys() & {"auto_pay", "consolidate", "managed_by"}:
        replan(tx, account)
    if "name" in changes:
        tx.find_by(account.id, "name", account.name, in_place_of=changes["name"])
    if "net_days" in changes:
        touch_trials(tx, account)
    if changes.keys() & {"address", "tax_id", "tax_certificate"}:
        for subscription in live_subscriptions(tx.session, account.id):
            tx.touch(subscription)  # Its forecast includes tax.


def _check_tax_id(account: Account) -> None:
    if account.tax_id:
        account.tax_id = checked_tax_id(account.tax_id, account.address.country if account.address else None)


def _check_policy(tx: Transaction, name: str | None) -> None:
    if name and name not in (known := tx.policy.dunning.policies):
        listed = ", ".join(list(known)[:10]) or "none"
        raise Refused(
            Code.INVALID, f"There is no dunning policy `{name}`. billing.toml has: {listed}.", about="dunning"
        )


def _check_manager(tx: Transaction, account: Account, manager: Account) -> None:
    if (manager.currency, manager.clock) != (account.currency, account.clock):
        raise Refused(Code.INVALID, "managed_by: an account and its manager need the same currency and test clock.")
    above: Account | None = manager
    while above:
        if above.id == account.id:
            raise Refused(Code.INVALID, "managed_by: accounts cannot manage each other, or themselves.")
        above = tx.account(above.managed_by) if above.managed_by else None


def delete_account(tx: Transaction, command: DeleteAccount) -> None:
    """Its payment methods are removed in a later step, once the last fees and usage have been tried."""
    account = named_account(tx, command.account)
    refuse_before_cutover(tx, account, "its card must not be detached")
    under_way = rounds_paid_by(tx.session, account.id)
    for subscription in live_subscriptions(tx.session, account.id):
        end_at_once(tx, subscription)
    for round_ in under_way:
        handler_for(round_).on_account_deleted(tx, round_)
    account.deleted_at = tx.now
    tx.emit(EventType.ACCOUNT_DELETED, account.id)
    replan(tx, account)
    issue_fee_invoices(tx, account)
