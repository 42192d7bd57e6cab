"""Entries for money that moved, and for changes to customers' balances. Each function gives them in order of time."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

from sqlalchemy import case, func, select
from sqlalchemy.orm import aliased
from sqlmodel import Session, col

from backoffice.exporting.receivables import with_reversed_payment
from backoffice.exporting.table import Span, stray_charges
from backoffice.finance.journal.entries import JournalEntry, transfer
from models.balances import BalanceEntry
from models.columns import UtcInstant
from models.invoices import CreditNote, Invoice, Reversal
from models.payments import OFFLINE, Attempt, Round
from models.unreadable import readable
from rules.journal_accounts import JournalAccounts

_FAILED_LATER = (col(Attempt.state) == "declined") & (col(Attempt.code) == "failed_later")
"""A refund that its gateway first reported as made."""


class MoneyEntries:
    """Of the span's time and accounts."""

    def __init__(self, session: Session, span: Span, names: JournalAccounts) -> None:
        self.session, self.span, self.names = session, span, names

    def payments(self) -> Iterator[JournalEntry]:
        stray = col(Attempt.id).in_(stray_charges())
        query = self._attempts(Attempt.decided_at, Attempt.invoices, Invoice.number, Round.purpose, stray)
        query = query.outerjoin(Round, Round.id == Attempt.round).outerjoin(Invoice, Invoice.serial == Round.invoice)
        paid = query.where(col(Attempt.kind) == "charge", col(Attempt.state) == "paid")
        for row in readable(self.session, paid):
            at, account, currency, minor, gateway, reference, numbers, purchase, purpose, is_stray = row
            if is_stray:
                kind, owed, document = "unapplied_payment", self.names.unapplied, None
            elif purpose == "fee":
                kind, owed, document = "fee_payment", self.names.fees_receivable, None
            else:
                kind, owed, document = "payment", self.names.receivables, purchase or " ".join(numbers)
            postings = transfer(minor, debit=self._holder(gateway), credit=owed)
            yield JournalEntry(at, kind, currency, postings, account, document, reference)

    def refunds(self) -> Iterator[JournalEntry]:
        """One that failed later stays in its month, and `failed_refunds` brings its money back."""
        made = func.coalesce(CreditNote.issued_at, Attempt.sent_at, type_=UtcInstant)
        at = case((_FAILED_LATER, made), else_=Attempt.decided_at)
        query = self._attempts(at, CreditNote.number).outerjoin(CreditNote, CreditNote.attempt == Attempt.id)
        query = query.where(col(Attempt.kind) == "refund", (col(Attempt.state) == "paid") | _FAILED_LATER)
        for when, account, currency, minor, gateway, reference, note in readable(self.session, query):
            kind, owed = ("refund", self.names.receivables) if note else ("unapplied_return", self.names.unapplied)
            postings = transfer(minor, debit=owed, credit=self._holder(gateway))
            yield JournalEntry(when, kind, currency, postings, account, note, reference)

    def failed_refunds(self) -> Iterator[JournalEntry]:
        query = self._attempts(Attempt.decided_at, CreditNote.number).where(_FAILED_LATER)
        query = query.outerjoin(CreditNote, CreditNote.attempt == Attempt.id)
        for at, account, currency, minor, gateway, reference, note in readable(self.session, query):
            postings = transfer(minor, debit=self._holder(gateway), credit=self.names.unapplied)
            yield JournalEntry(at, "failed_refund", currency, postings, account, note, reference)

    def reversals(self) -> Iterator[JournalEntry]:
        named = aliased(Invoice)
        of_payment = Attempt.gateway, Attempt.reference
        query = self._rows(Reversal, Reversal.at, Reversal.amount, named.number, *of_payment)
        query = with_reversed_payment(query.join(named, named.serial == Reversal.invoice))
        for at, account, currency, minor, number, gateway, reference in readable(self.session, query):
            postings = transfer(minor, debit=self.names.reversals, credit=self._holder(gateway))
            yield JournalEntry(at, "reversal", currency, postings, account, number, reference)

    def balance_changes(self) -> Iterator[JournalEntry]:
        others = {"import": self.names.opening, "adjustment": self.names.adjustments}
        replaced = self._replaced()
        about = BalanceEntry.cause, BalanceEntry.id, Invoice.serial, Invoice.number
        query = self._rows(BalanceEntry, BalanceEntry.at, BalanceEntry.minor, *about)
        query = query.outerjoin(Invoice, Invoice.serial == BalanceEntry.invoice)
        for at, account, currency, minor, cause, id_, serial, number in readable(self.session, query):
            # A reissue moves the entry to the replacement. The journal goes on naming the invoice of that time.
            while serial in replaced and (at, _creation(id_)) < (replaced[serial][0], _creation(serial)):
                _, serial, number = replaced[serial]
            postings = transfer(minor, debit=others.get(cause, self.names.receivables), credit=self.names.balances)
            yield JournalEntry(at, f"balance_{cause}", currency, postings, account, number)

    def _replaced(self) -> dict[str, tuple[datetime, str, str]]:
        """By a replacement's serial: its date, and the serial and number of the invoice before it."""
        new = aliased(Invoice)
        query = select(col(new.serial), col(new.issued_at), col(Invoice.serial), col(Invoice.number))
        rows = readable(self.session, query.where(col(new.serial) == Invoice.replaced_by))
        return {serial: (at, old, number) for serial, at, old, number in rows}

    def _holder(self, gateway: str) -> str:
        return self.names.bank if gateway == OFFLINE else self.names.of_gateway(gateway)

    def _attempts(self, at: Any, *columns: Any) -> Any:
        return self._rows(Attempt, at, Attempt.minor, Attempt.gateway, Attempt.reference, *columns)

    def _rows(self, table: Any, at: Any, *columns: Any) -> Any:
        query = select(at, table.account, table.currency, *columns).select_from(table).where(self.span.contains(at))
        return query.where(self.span.covers(table.account)).order_by(at, table.id)


def _creation(id_: str) -> str:
    """Orders rows of different tables that have the same instant, as they do on a test clock."""
    return id_.partition("_")[2]
