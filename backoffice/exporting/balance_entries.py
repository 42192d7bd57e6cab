"""Every change to an account's balance."""

from sqlmodel import col, select

from backoffice.exporting.table import Rows, Span
from billing.transaction import Transaction
from duebook.money import Money
from models.balances import BalanceEntry
from models.invoices import Invoice, invoice_numbered
from models.unreadable import readable, report_unmatchable, skipping_unreadable

HEADER = ("date", "account", "cause", "amount", "currency", "invoice", "attempt", "id")


def balance_entries(tx: Transaction, span: Span) -> Rows:
    report_unmatchable(tx.session, BalanceEntry)
    query = select(BalanceEntry, Invoice).outerjoin(Invoice, col(Invoice.serial) == BalanceEntry.invoice)
    query = query.where(span.covers(BalanceEntry.account))
    in_order = query.where(span.contains(BalanceEntry.at)).order_by(col(BalanceEntry.at), BalanceEntry.id)
    for entry, invoice in readable(tx.session, in_order):
        with skipping_unreadable():
            # A reissue moves entries to the new invoice. The row keeps the number that it had on its date.
            while invoice and invoice.issued_at > entry.at and invoice.content.replaces:
                invoice = invoice_numbered(tx.session, invoice.content.replaces)
            what = entry.cause, Money(entry.minor, entry.currency), entry.currency, invoice and invoice.number
            yield entry.at, entry.account, *what, entry.attempt, entry.id
