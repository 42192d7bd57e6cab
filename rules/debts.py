"""The stable names of debts. Gateways keep them, and restored books find their payments by them, so none may change."""

from datetime import datetime
from enum import StrEnum
from typing import NamedTuple, Self

from duebook.fields import rfc3339


class DebtKind(StrEnum):
    RENEWAL = "renewal"
    USAGE = "usage"
    CLOSING = "closing"
    PURCHASE = "purchase"
    SERVICE = "service"
    REISSUE = "reissue"
    CONSOLIDATED = "consolidated"
    FEE = "fee"
    MONTHLY_FEES = "fees"


class Debt(NamedTuple):
    """Something to be paid once. `str` gives its name, `KIND/OWNER/KEY`."""

    kind: DebtKind
    owner: str
    """The id of its subscription or account."""
    key: str
    """Tells it from the owner's other debts of that kind. It may contain slashes."""

    def __str__(self) -> str:
        return "/".join(self)

    @classmethod
    def parse(cls, name: str | None) -> Self | None:
        """None for anything else, such as the digest that a gateway keeps in place of a long name."""
        try:
            kind, owner, key = (name or "").split("/", 2)
            return cls(DebtKind(kind), owner, key)
        except ValueError:
            return None

    @classmethod
    def renewal(cls, subscription: str, period_start: datetime) -> Self:
        return cls(DebtKind.RENEWAL, subscription, rfc3339(period_start))

    @classmethod
    def closing(cls, subscription: str, period_end: datetime) -> Self:
        return cls(DebtKind.CLOSING, subscription, rfc3339(period_end))

    @classmethod
    def closing_at_once(cls, subscription: str, period_end: datetime, generation: int) -> Self:
        """An id that starts afresh may end twice in periods with the same end."""
        return cls(DebtKind.CLOSING, subscription, f"{rfc3339(period_end)}/{generation}")

    @classmethod
    def usage(cls, subscription: str, month_end: datetime) -> Self:
        return cls(DebtKind.USAGE, subscription, rfc3339(month_end))

    @classmethod
    def monthly_fees(cls, account: str, month: datetime, currency: str | None = None) -> Self:
        """A month's fee invoice, or with a currency, the charge for the fees that are still owed in it."""
        return cls(DebtKind.MONTHLY_FEES, account, f"{month:%Y-%m}/{currency}" if currency else f"{month:%Y-%m}")
