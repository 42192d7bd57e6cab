"""What a user may use. A seller's application asks on every request, so this is one query and takes no lock."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from sqlalchemy import Connection, and_, bindparam, literal_column, select
from sqlmodel import col

from duebook.state import Access, Entitlement, Status
from models.accounts import Account
from models.columns import UnreadableValue
from models.policies import IN_FORCE
from models.subscriptions import Seat, Subscription
from rules.catalog import Plan
from rules.grants import Grants

_BEST_FIRST: tuple[Access, ...] = ("full", "limited", "billing_only")
_IN_SUBSCRIPTION = col(Seat.subscription) == col(Subscription.serial)
_OF_USER = col(Seat.user) == bindparam("user")
QUERY = (
    select(literal_column(IN_FORCE), col(Subscription.id), col(Subscription.state), col(Seat.product))
    .add_columns(col(Subscription.serial), col(Subscription.started_at), col(Subscription.grants))
    .select_from(Account)
    .outerjoin(Subscription, col(Subscription.account) == col(Account.id))
    .outerjoin(Seat, and_(_IN_SUBSCRIPTION, _OF_USER, col(Seat.account) == col(Account.id)))
    .where(col(Account.id) == bindparam("account"), col(Account.deleted_at).is_(None))
    .order_by(col(Subscription.generation))
)
"""Each row begins with the serial of the policy in force, so that a plan's features are never out of date."""
_ENTITLED = (
    select(col(Seat.product))
    .join(Subscription, _IN_SUBSCRIPTION)
    .where(col(Seat.account) == bindparam("account"), _OF_USER)
    .where(col(Subscription.state).in_([status.value for status in Status if status.access == "full"]))
    .limit(1)
)


def is_entitled(connection: Connection, account: str, user: str) -> bool:
    """To any product. It reads only that user's seats, however many subscriptions the account has."""
    return connection.execute(_ENTITLED, {"account": account, "user": user}).first() is not None


def entitlement_in(rows: Sequence[Any], plans: Mapping[str, Plan]) -> Entitlement:
    """From the rows of `QUERY`, as the driver gives them."""
    latest: dict[str, Access] = {}
    running, products = {}, set()
    for _, name, state, product, serial, began, grants in rows:
        if name is None or (status := Status(state)) is Status.PENDING:
            continue
        latest[name] = status.access  # Rows come oldest first, so an id's latest generation is the one that counts.
        if status.running:
            running[(status.access == "full", began, name)] = _grants_in(grants, serial)
        if product and status.access == "full":
            products.add(product)
    plan, features, seats = None, set[str](), dict[str, int]()
    for (full, _, _), grants in sorted(running.items()):
        plan = grants.plan or plan
        if full:
            listed = plans.get(grants.plan) if grants.plan else None
            features.update(listed.features if listed else grants.plan_features, grants.add_ons)
            seats |= {product: seats.get(product, 0) + count for product, count in grants.seats.items()}
    access: Access = next((access for access in _BEST_FIRST if access in latest.values()), "limited")
    return Entitlement(
        access=access, products=tuple(sorted(products)), plan=plan, features=tuple(sorted(features)), seats=seats
    )


def _grants_in(stored: str, serial: str) -> Grants:
    try:
        return _parsed(stored)
    except ValueError:
        raise UnreadableValue("subscriptions", "grants", serial) from None


_parsed = lru_cache(maxsize=4096)(Grants.model_validate_json)
"""Most subscriptions store the same few texts."""
