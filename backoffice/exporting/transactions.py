"""Every movement of money. The amounts add up to what the seller received, before its gateways' own fees."""

from heapq import merge
from operator import itemgetter

from sqlalchemy.orm import aliased
from sqlmodel import col, select

from backoffice.exporting.receivables import with_reversed_payment
from backoffice.exporting.table import Rows, Span, stray_charges
from billing.transaction import Transaction
from duebook.money import Money
from models.balances import BalanceEntry
from models.invoices import CreditNote, Invoice, Reversal
from models.payments import Attempt, Round
from models.unreadable import readable, report_unmatchable

HEADER = (
    *("date", "type", "account", "amount", "currency", "for", "invoices", "credit_note"),
    *("gateway", "method", "reference", "attempt", "to_balance"),
)


def transactions(tx: Transaction, span: Span) -> Rows:
    report_unmatchable(tx.session, Attempt, Round, Reversal)
    yield from merge(_attempts(tx, span), _reversals(tx, span), key=itemgetter(0))


def _attempts(tx: Transaction, span: Span) -> Rows:
    stray = col(Attempt.id).in_(stray_charges())
    query = (
        select(Attempt, Round.purpose, Invoice.number, CreditNote.number, stray, BalanceEntry.minor)  # type: ignore[call-overload]
        .outerjoin(Round, col(Round.id) == Attempt.round)
        .outerjoin(Invoice, col(Invoice.serial) == Round.invoice)
        .outerjoin(CreditNote, col(CreditNote.attempt) == Attempt.id)
        .outerjoin(BalanceEntry, (col(BalanceEntry.attempt) == Attempt.id) & (BalanceEntry.cause == "overpayment"))
        .where(col(Attempt.state) == "paid", span.contains(Attempt.decided_at), span.covers(Attempt.account))
        .order_by(Attempt.decided_at, Attempt.id)
    )
    credited = select(Invoice.number).join(CreditNote, col(CreditNote.invoice) == Invoice.serial)
    for attempt, purpose, own, note, is_stray, overpaid in readable(tx.session, query):
        refund, numbers = attempt.kind == "refund", [own] if own else attempt.invoices
        if is_stray or (refund and not note):
            purpose, numbers = "unapplied", []
        elif purpose != "fee":
            purpose = "invoice"
            # A refund by hand has no round to name its invoice.
            numbers = numbers or tx.session.exec(credited.where(CreditNote.attempt == attempt.id)).all()
        amount = attempt.amount.times(-1 if refund else 1)
        what = attempt.account, amount, attempt.currency, purpose, " ".join(numbers), note
        how = attempt.gateway, attempt.method, attempt.reference, attempt.id
        yield (
            attempt.decided_at,
            "refund" if refund else "payment",
            *what,
            *how,
            overpaid and Money(overpaid, attempt.currency),
        )


def _reversals(tx: Transaction, span: Span) -> Rows:
    named = aliased(Invoice)
    reversals = select(Reversal, named.number, Attempt).join_from(
        Reversal, named, col(named.serial) == Reversal.invoice
    )
    query = with_reversed_payment(reversals).where(span.contains(Reversal.at), span.covers(Reversal.account))
    for reversal, number, paid in readable(tx.session, query.order_by(Reversal.at, Reversal.id)):
        what = paid.account, Money(-reversal.amount, reversal.currency), reversal.currency, "invoice", number, None
        yield reversal.at, "reversal", *what, paid.gateway, paid.method, paid.reference, paid.id, None
