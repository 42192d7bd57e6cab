"""Commands about metered usage."""

from duebook.commands.base import Control, ToSubscription
from duebook.fields import Id, Instant, Token, UsageQuantity

MAX_BATCH = 1_000
"""The most events in one batch."""


class RecordUsage(ToSubscription):
    """Count an event on one of the subscription's meters. Repeating its id does nothing."""

    do = "record_usage"
    topic = "Usage"
    asks_to = "record usage"
    seller_only = True
    high_volume = True
    id: Token
    """Your own id for the event."""
    meter: Id
    """A meter of billing.toml."""
    quantity: UsageQuantity | None = None
    """A decimal from 0, with up to 6 places. By default, 1."""
    used_at: Instant | None = None
    """At most 35 days back and 5 minutes ahead. By default, now."""
    value: Token | None = None
    """What a `unique` meter tells apart, such as a user's id."""


class VoidUsage(Control, ToSubscription):
    """Take back a usage event that is not yet invoiced."""

    do = "void_usage"
    asks_to = "take back a usage event"
    id: Token
    """The event's id."""
