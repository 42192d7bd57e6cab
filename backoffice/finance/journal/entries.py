"""A journal's entry."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple


class Posting(NamedTuple):
    """A debit, or below zero a credit."""

    account: str
    minor: int
    product: str | None = None


class JournalEntry(NamedTuple):
    """Its postings add up to zero."""

    at: datetime
    kind: str
    currency: str
    postings: Sequence[Posting]
    customer: str | None = None
    document: str | None = None
    """The numbers of the invoices or the credit note that it is about."""
    reference: str | None = None


def transfer(minor: int, *, debit: str, credit: str) -> list[Posting]:
    return [Posting(debit, minor), Posting(credit, -minor)]
