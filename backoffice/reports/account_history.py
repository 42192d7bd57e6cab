"""What the portal shows of an account's past: its documents and transfers, and each change to its balance."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from sqlmodel import col, func, select

from billing.transaction import Transaction
from duebook.money import Money
from models.accounts import Account
from models.balances import BalanceCause, BalanceEntry
from models.invoices import IS_OPEN, LAST_PAYMENT, Allocation, CreditNote, Invoice
from models.payments import OFFLINE, Attempt, Round, rounds_paid_by


@dataclass(frozen=True)
class HistoryRow:
    """A row of the account's history. A purchase that is undecided has no number."""

    at: datetime
    kind: str
    state: str
    amounts: list[Money]
    number: str | None = None
    round: str | None = None
    """Of an undecided purchase."""
    paid_for: str | None = None
    """The name of the managed account whose invoice it is."""
    about: str | None = None
    """The number of the invoice that it pays, credits or replaces, or that has replaced it."""
    left: Money | None = None
    """What is still to pay of an open invoice, if that is not its total."""
    due_at: datetime | None = None
    """Of an open invoice on terms."""
    to_balance: Money | None = None
    """What a transfer had left over."""


def history_of(tx: Transaction, account: Account, *, skip: int, limit: int) -> list[HistoryRow]:
    """Newest first, after the purchases that are still undecided."""
    most = skip + limit
    notes = select(CreditNote).where(CreditNote.account == account.id).order_by(*_newest_first(CreditNote))
    invoices = select(Invoice).where(Invoice.account == account.id).order_by(*_newest_first(Invoice))
    documents = [*_transfers(tx, account, most), *map(_credit_note_row, tx.session.exec(notes.limit(most)))]
    documents += [_invoice_row(tx, invoice) for invoice in tx.session.exec(invoices.limit(most)).all()]
    documents += _paid_for_others(tx, account, most)
    undecided = [_purchase_row(each) for each in rounds_paid_by(tx.session, account.id) if each.purpose == "purchase"]
    return [*undecided, *sorted(documents, key=lambda entry: entry.at, reverse=True)][skip:most]


def _newest_first(table: type[Invoice | CreditNote]) -> tuple[Any, Any]:
    return col(table.issued_at).desc(), col(table.sequence).desc()


def _purchase_row(round_: Round) -> HistoryRow:
    kind = "purchase" if round_.subscription_serial else "credits"
    return HistoryRow(round_.opened_at, kind, "pending", [round_.amount], round=round_.id)


def _transfers(tx: Transaction, account: Account, most: int) -> Iterator[HistoryRow]:
    """The payments that the seller has recorded. Unlike a charge, one need not be for what was due."""
    paid = select(Attempt, Allocation.minor, Invoice).join(Allocation, col(Allocation.attempt) == Attempt.id)
    paid = paid.join(Invoice, col(Invoice.serial) == Allocation.invoice)
    paid = paid.where(Attempt.account == account.id, Attempt.gateway == OFFLINE)
    for attempt, used, invoice in tx.session.exec(paid.order_by(col(Attempt.id).desc()).limit(most)):
        extra = Money(attempt.minor - used, attempt.currency) or None
        kind = "overpayment" if extra else "part_payment" if used < invoice.paid + invoice.due else "payment"
        yield HistoryRow(attempt.created_at, kind, "received", [attempt.amount], about=invoice.number, to_balance=extra)


def _paid_for_others(tx: Transaction, manager: Account, most: int) -> Iterator[HistoryRow]:
    """What it paid or is to pay for the accounts that it manages, and what went back. Not what they paid themselves."""
    by_manager = select(Attempt.id).where(Attempt.id == LAST_PAYMENT, Attempt.account == manager.id).exists()
    theirs = (Invoice.payer == manager.id, Invoice.account != Invoice.payer, IS_OPEN | by_manager)
    name = func.coalesce(Account.name, Account.id)
    invoices = select(Invoice, name).join(Account, col(Account.id) == Invoice.account).where(*theirs)
    for invoice, whose in tx.session.exec(invoices.order_by(*_newest_first(Invoice)).limit(most)):
        yield replace(_invoice_row(tx, invoice), paid_for=whose)
    notes = select(CreditNote, name).join(Invoice, col(Invoice.serial) == CreditNote.invoice)
    notes = notes.join(Account, col(Account.id) == Invoice.account).where(*theirs)
    for note, whose in tx.session.exec(notes.order_by(*_newest_first(CreditNote)).limit(most)):
        yield replace(_credit_note_row(note), paid_for=whose)


def _credit_note_row(note: CreditNote) -> HistoryRow:
    kind, state = ("refund", "refunded") if note.cause == "refund" else (note.cause, "credited")
    amounts = [Money(-note.total, note.currency)]
    return HistoryRow(note.issued_at, kind, state, amounts, note.number, about=note.content.credits_invoice)


def _invoice_row(tx: Transaction, invoice: Invoice) -> HistoryRow:
    kind = "credits" if invoice.kind == "purchase" and invoice.subscription is None else invoice.kind
    amounts = list(invoice.content.bill.totals.values()) if kind == "fees" else [invoice.amount]
    about = tx.row(Invoice, invoice.replaced_by).number if invoice.replaced_by else invoice.content.replaces
    row = HistoryRow(invoice.issued_at, kind, state_of(invoice), amounts, invoice.number, about=about)
    if invoice.status != "open":
        return row
    return replace(
        row, left=invoice.amount_due if invoice.due != invoice.total else None, due_at=invoice.content.due_at
    )


def state_of(invoice: Invoice) -> str:
    if invoice.status != "open":
        return "credited" if invoice.is_credited else invoice.status
    if invoice.round:
        return "pending"
    if invoice.collection in ("past_due", "kept_open"):
        return "overdue"
    return "failed" if invoice.failed_at else "planned" if invoice.pay_at else "due"


@dataclass(frozen=True)
class BalanceChange:
    at: datetime
    cause: BalanceCause
    amount: Money
    after: Money
    invoice: str | None
    """Its number."""


def balance_changes(tx: Transaction, account: Account, *, skip: int = 0, limit: int) -> list[BalanceChange]:
    """Newest first."""
    own = BalanceEntry.account == account.id
    after = func.sum(BalanceEntry.minor).over(order_by=col(BalanceEntry.id))
    entries = select(BalanceEntry, after, Invoice.number).outerjoin(
        Invoice, col(Invoice.serial) == BalanceEntry.invoice
    )
    found = tx.session.exec(entries.where(own).order_by(col(BalanceEntry.id).desc()).offset(skip).limit(limit))
    return [
        BalanceChange(each.at, each.cause, Money(each.minor, each.currency), Money(int(left), each.currency), number)
        for each, left, number in found
    ]
