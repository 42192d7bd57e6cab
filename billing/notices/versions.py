"""An invoice and its corrections, which a notice treats as one debt."""

from billing.transaction import Transaction
from models.invoices import Invoice, invoice_numbered


def latest_version(tx: Transaction, serial: str) -> Invoice:
    invoice = tx.row(Invoice, serial)
    while invoice.replaced_by:
        invoice = tx.row(Invoice, invoice.replaced_by)
    return invoice


def versions_of(tx: Transaction, serial: str) -> list[Invoice]:
    """The latest first."""
    found = [latest_version(tx, serial)]
    while (number := found[-1].content.replaces) and (earlier := invoice_numbered(tx.session, number)):
        found.append(earlier)
    return found
