"""Deciding whether a document is an e-invoice, when it is issued, and giving its XML."""

import structlog

from adapters.e_invoice.cii import cii_xml
from billing.transaction import Transaction
from duebook.errors import Code, Refused
from rules.documents import Document, InvoiceContent
from rules.e_invoices import OBSTACLES, obstacle

log = structlog.get_logger()


def with_format(tx: Transaction, content: InvoiceContent) -> InvoiceContent:
    """A fault here never stops it from being issued."""
    plain, wanted = content.but(e_invoice=None, no_e_invoice=None), tx.policy.invoices.e_invoice
    if not wanted:
        return plain
    try:
        if found := obstacle(plain):
            return plain.but(no_e_invoice=found)
        electronic = plain.but(e_invoice=wanted)
        cii_xml(Document(**dict(electronic), number="0", issued_at=tx.now))  # So that the event promises no more.
    except Exception:
        log.exception("an e-invoice could not be built", account=content.buyer.account)
        return plain.but(no_e_invoice="failed")
    return electronic


def why_ordinary(content: InvoiceContent) -> str:
    code = content.no_e_invoice
    return OBSTACLES.get(code, code) if code else "invoices.e_invoice was not set when it was issued"


def xml_of(document: Document) -> bytes:
    if not document.e_invoice:
        raise Refused(Code.NOT_FOUND, f"{document.number} is not an e-invoice: {why_ordinary(document)}.")
    return cii_xml(document)
