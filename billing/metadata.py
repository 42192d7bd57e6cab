"""Setting the seller's own ids on an account or a subscription. Billing never reads them."""

from collections.abc import Mapping

from billing.lookups import named_account
from billing.transaction import Transaction
from duebook.commands import UpdateSubscription
from duebook.errors import Code, Refused
from duebook.events import EventType
from duebook.fields import MAX_METADATA
from models.accounts import Account
from models.metadata import MetadataEntry, Owner, entries_of
from models.subscriptions import Subscription, latest_subscription


def update_subscription(tx: Transaction, command: UpdateSubscription) -> None:
    if (subscription := latest_subscription(tx.session, command.subscription)) is None:
        raise Refused(Code.NOT_FOUND, f"There is no subscription {command.subscription}.")
    named_account(tx, subscription.account)
    if set_metadata(tx, subscription, command.metadata):
        tx.emit(EventType.SUBSCRIPTION_UPDATED, subscription.account, subscription.id, fields=["metadata"])


def set_metadata(tx: Transaction, row: Account | Subscription, given: Mapping[str, str] | None) -> bool:
    """An empty value removes its name. True if anything changed."""
    if not given:
        return False
    kind: Owner = "account" if isinstance(row, Account) else "subscription"
    owner, account = (row.id, row.id) if isinstance(row, Account) else (row.serial, row.account)
    entries = {entry.name: entry for entry in entries_of(tx.session, kind, [owner])}
    before = {name: entry.value for name, entry in entries.items()}
    after = {name: value for name, value in {**before, **given}.items() if value}
    if len(after) > MAX_METADATA:
        raise Refused(Code.INVALID, f"metadata: expected at most {MAX_METADATA} names in all.", about="metadata")
    for name in before.keys() - after.keys():
        tx.session.delete(entries[name])
    for name, value in after.items():
        entry = entries.get(name) or MetadataEntry(kind=kind, owner=owner, name=name, value=value, account=account)
        tx.add(entry).value = value
    return after != before


def drop_metadata(tx: Transaction, subscription: Subscription) -> None:
    for entry in entries_of(tx.session, "subscription", [subscription.serial]):
        tx.session.delete(entry)
