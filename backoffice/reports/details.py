"""An account or a subscription with what its state leaves out. These are personal, so no workflow ever holds them."""

from collections.abc import Sequence

from sqlmodel import col, select

from backoffice.reports import known_subscription, read_subscription
from billing.lookups import named_account
from billing.resources import Resources
from billing.states import account_state, subscription_state
from billing.transaction import Transaction, reading
from duebook.fields import Address, Instant
from duebook.state import AccountState, Reading, SubscriptionState
from models.accounts import Account, contacts_of, methods_of
from models.metadata import metadata_of
from models.subscriptions import IS_LATEST, Subscription
from models.unreadable import KEEPING, is_readable

MAX_SUBSCRIPTIONS_SHOWN = 100


class ContactDetails(Reading):
    email: str
    admin: bool
    notices: tuple[str, ...]


class MethodDetails(Reading):
    """It never has the gateway's token."""

    id: str
    kind: str
    gateway: str
    label: str | None = None
    expires: str | None = None
    customer: str | None = None
    blocked: bool
    """It was declined hard, and is skipped until it is stored again."""


class SubscriptionDetails(SubscriptionState):
    metadata: dict[str, str] | None = None


class AccountDetails(AccountState):
    name: str | None = None
    address: Address | None = None
    buyer_details: str | None = None
    tax_id: str | None = None
    tax_certificate: str | None = None
    po_number: str | None = None
    opened_at: Instant
    contacts: tuple[ContactDetails, ...]
    payment_methods: tuple[MethodDetails, ...]
    """Those of `methods`, in the same order."""
    metadata: dict[str, str] | None = None
    subscriptions: tuple[SubscriptionDetails, ...] | None = None
    """Up to 100, with those that have ended last. A list of accounts leaves them out."""
    more_subscriptions: bool | None = None
    """True if it has more than those."""


def account_details(resources: Resources, name: str) -> AccountDetails:
    with reading(resources) as tx:
        (details,) = of_accounts(tx, [named_account(tx, name, even_deleted=True)])
        own = select(Subscription).where(Subscription.account == name, IS_LATEST)
        own = own.order_by(col(Subscription.ended_at).is_not(None), Subscription.id).limit(MAX_SUBSCRIPTIONS_SHOWN + 1)
        # One that cannot be read must not hide its account. Its own read names the fault.
        rows = tx.session.exec(own, execution_options=KEEPING).all()
        shown = list(filter(is_readable, rows))[:MAX_SUBSCRIPTIONS_SHOWN]
        more = len(shown) < len(rows) or None
        return details.model_copy(update={"subscriptions": of_subscriptions(tx, shown), "more_subscriptions": more})


def subscription_details(resources: Resources, name: str) -> SubscriptionDetails:
    state = read_subscription(resources, name)
    return SubscriptionDetails(**dict(state), metadata=metadata_for(resources, state))


def metadata_for(resources: Resources, state: AccountState | SubscriptionState) -> dict[str, str] | None:
    with reading(resources) as tx:
        if isinstance(state, AccountState):
            return metadata_of(tx.session, "account", [state.account]).get(state.account)
        serial = known_subscription(tx, state.subscription).serial
        return metadata_of(tx.session, "subscription", [serial]).get(serial)


def of_subscriptions(tx: Transaction, rows: Sequence[Subscription]) -> tuple[SubscriptionDetails, ...]:
    own = metadata_of(tx.session, "subscription", [row.serial for row in rows])
    return tuple(SubscriptionDetails(**dict(subscription_state(tx, row)), metadata=own.get(row.serial)) for row in rows)


def of_accounts(tx: Transaction, rows: Sequence[Account]) -> tuple[AccountDetails, ...]:
    own = metadata_of(tx.session, "account", [row.id for row in rows])
    return tuple(_of_account(tx, row, own.get(row.id)) for row in rows)


def _of_account(tx: Transaction, account: Account, metadata: dict[str, str] | None) -> AccountDetails:
    stored = ("name", "address", "buyer_details", "tax_id", "tax_certificate", "po_number", "opened_at")
    contacts, methods = contacts_of(tx.session, account.id), methods_of(tx.session, account)
    return AccountDetails(
        **dict(account_state(tx, account)),
        **{name: getattr(account, name) for name in stored},
        contacts=tuple(ContactDetails(email=each.email, admin=each.admin, notices=each.groups) for each in contacts),
        payment_methods=tuple(MethodDetails.model_validate(each, from_attributes=True) for each in methods),
        metadata=metadata,
    )
