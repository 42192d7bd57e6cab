"""When to tell a customer that their card expires."""

from datetime import datetime

from rules.calendar import card_expires_at
from rules.policy import Notices


def next_expiry_notice(last_month: str, policy: Notices, *, done_to: datetime, now: datetime) -> datetime | None:
    """Notices missed in downtime become one, and none goes out once the card has expired."""
    expires_at = card_expires_at(last_month)
    ahead = (at for before in policy.card_expiry if (at := expires_at - before) > done_to and now < expires_at)
    return min(ahead, default=None)
