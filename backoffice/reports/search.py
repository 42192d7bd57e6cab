"""Finding a customer from one piece of text. Each query is a short range of an index, however large the books."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

from sqlmodel import Session, col, select

from billing.resources import Resources
from duebook.errors import Code, Refused
from models.accounts import Account
from models.invoices import Allocation, CreditNote, Invoice
from models.payments import Attempt
from models.search import SearchTerm, Source, begins_with
from rules.search import fold, fold_reference, sequences_in

MAX_TEXT, MAX_HITS = 255, 1_000
_TERMS_PER_HIT = 4
"""An account's id, name and address often begin alike, and together make one hit."""


@dataclass(frozen=True)
class Hit:
    kind: Literal["account", "subscription", "invoice", "credit_note", "payment"]
    account: str
    matched: Source | Literal["number", "reference"]
    text: str
    """What matched, as the books have it."""
    subscription: str | None = None
    invoice: str | None = None
    """An invoice's number. For a credit note or a payment, that of the invoice that it is for."""
    name: str | None = None
    """The account's."""


def find(resources: Resources, text: str, limit: int = 20) -> list[Hit]:
    """Documents and payments come first, then exact matches, and then the rest in alphabetical order."""
    if not 1 <= limit <= MAX_HITS:
        raise Refused(Code.INVALID, f"limit: expected a number from 1 to {MAX_HITS:,}.", about="limit")
    if not checked(text):
        return []
    with resources.db.read() as session:
        hits = [*documents_matching(session, text, limit), *_customers(session, text, limit)][:limit]
        named = select(Account.id, Account.name).where(col(Account.id).in_({hit.account for hit in hits}))
        names = dict(session.exec(named).all())
    return [replace(hit, name=names.get(hit.account)) for hit in hits]


def checked(text: str) -> str:
    """Empty if there is nothing to look for."""
    if len(text) > MAX_TEXT or any(each == "\0" or "\ud800" <= each <= "\udfff" for each in text):
        raise Refused(Code.INVALID, f"Search for at most {MAX_TEXT} characters of plain text.", about="q")
    return fold(text)


def documents_matching(session: Session, text: str, limit: int = MAX_HITS) -> list[Hit]:
    """By a whole number or reference, or by a number's digits alone."""
    return [*_numbered(session, fold(text)), *_payments(session, text, limit)]


def _customers(session: Session, text: str, limit: int) -> list[Hit]:
    order = [col(column) for column in (SearchTerm.term, SearchTerm.partial, SearchTerm.account, SearchTerm.source)]
    query = select(SearchTerm).where(begins_with(text)).order_by(*order, SearchTerm.text)
    rows, found = limit * _TERMS_PER_HIT, dict[tuple[str, str | None], Hit]()
    while True:
        terms = session.exec(query.limit(rows)).all()
        for each in terms:
            subscription = each.text if each.source == "subscription" else None
            hit = Hit("subscription" if subscription else "account", each.account, each.source, each.text, subscription)
            found.setdefault((each.account, subscription), hit)
        if len(found) >= limit or len(terms) < rows:
            return list(found.values())
        rows *= _TERMS_PER_HIT  # One account's many contacts have filled the range.


def _numbered(session: Session, folded: str) -> Iterator[Hit]:
    if not (sequences := sequences_in(folded)):
        return
    about = col(Invoice.account), col(Invoice.subscription), col(Invoice.number)
    invoices = select(col(Invoice.number), *about).where(col(Invoice.sequence).in_(sequences))
    notes = select(col(CreditNote.number), *about).where(CreditNote.invoice == Invoice.serial)
    for query in (invoices, notes.where(col(CreditNote.sequence).in_(sequences))):
        for number, account, subscription, invoice in session.exec(query):
            if number and _is_number(folded, fold(number)):
                kind: Literal["invoice", "credit_note"] = "invoice" if query is invoices else "credit_note"
                yield Hit(kind, account, "number", number, subscription, invoice)


def _is_number(wanted: str, number: str) -> bool:
    digits = number[len(number.rstrip("0123456789")) :]
    return wanted == number or wanted.lstrip("0") == digits.lstrip("0")


def _payments(session: Session, text: str, limit: int) -> Iterator[Hit]:
    """One hit for each invoice that the charge paid or was tried for, or that the refund was of."""
    query = select(Attempt).where(Attempt.folded_reference == fold_reference(text))
    invoices = select(Invoice.account, Invoice.subscription, Invoice.number).order_by(Invoice.serial).limit(limit)
    for attempt in session.exec(query.order_by(col(Attempt.id).desc()).limit(limit)).all():
        paid = select(Allocation.invoice).where(Allocation.attempt == attempt.id)
        refunded = select(CreditNote.invoice).where(CreditNote.attempt == attempt.id)
        found = session.exec(invoices.where(col(Invoice.serial).in_(paid.union(refunded)))).all()
        found = found or session.exec(invoices.where(col(Invoice.number).in_(attempt.invoices))).all()
        for account, subscription, invoice in found or [(attempt.account, None, None)]:
            yield Hit("payment", account, "reference", attempt.reference or "", subscription, invoice)
