"""What a person is told about a move."""

from typing import Literal, NamedTuple

Kind = Literal["stays", "later", "note"]
"""It keeps its customer at Stripe; it does so only for a while; or it moves, but not exactly as it was."""


class Finding(NamedTuple):
    kind: Kind
    of: str
    """An id at Stripe."""
    reason: str
    """Whole sentences with no personal detail. The same cause has the same words, so that a list can be grouped."""
    customer: str | None = None


class Inexpressible(Exception):
    """Duebook cannot bill this as Stripe does. The message is a finding's reason."""
