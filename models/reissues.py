"""Moving what refers to a reissued invoice to the one that replaces it."""

from sqlalchemy import update
from sqlmodel import Session, col

from models.balances import BalanceEntry
from models.invoices import Allocation, Invoice
from models.usage import UsageCharge


def hand_over_payments(session: Session, old: Invoice, new: Invoice) -> None:
    for table in (Allocation, BalanceEntry, UsageCharge):
        own = [col(BalanceEntry.account) == old.account] if table is BalanceEntry else []  # For its index.
        session.exec(update(table).where(col(table.invoice) == old.serial, *own).values(invoice=new.serial))


def current_invoice(session: Session, invoice: Invoice) -> Invoice:
    """Itself, or the last of those that replaced it."""
    while invoice.replaced_by:
        invoice = session.get_one(Invoice, invoice.replaced_by)
    return invoice
