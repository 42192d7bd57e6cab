"""Recording the sums that could not be collected at first, and what became of them, for the `dunning` report."""

from collections.abc import Iterable
from typing import Literal

from billing.transaction import Transaction
from duebook.commands.base import COMMANDS
from models.invoices import Invoice
from models.movements import DunningMovement, DunningOutcome, shared_columns
from models.payments import Attempt, Round


def note_failure(tx: Transaction, invoices: Iterable[Invoice]) -> None:
    """An invoice fails once, however often it is tried."""
    for invoice in invoices:
        if invoice.unrecovered is None and invoice.due:
            invoice.unrecovered = invoice.due
            _add(tx, invoice, "failed", invoice.due)


def note_outcome(tx: Transaction, invoice: Invoice, outcome: DunningOutcome) -> None:
    """Call it when less is owed on an invoice than before."""
    owed = 0 if invoice.status == "void" else invoice.due
    if invoice.unrecovered and owed < invoice.unrecovered:
        _add(tx, invoice, outcome, owed - invoice.unrecovered)
        invoice.unrecovered = owed


def note_payment(tx: Transaction, invoice: Invoice, attempt: Attempt) -> None:
    if invoice.unrecovered:
        note_outcome(tx, invoice, _recovered_by(tx.row(Round, attempt.round) if attempt.round else None, invoice))


def _recovered_by(round_: Round | None, invoice: Invoice) -> DunningOutcome:
    # A command may also open an invoice's first round, as `cancel` does, and that is no answer to a failure.
    if round_ is None or round_.is_purchase or (round_.origin.cause in COMMANDS and invoice.failed_at):
        return "customer"
    return "backup" if round_.passed else "retry"


def _add(tx: Transaction, invoice: Invoice, kind: Literal["failed", DunningOutcome], minor: int) -> None:
    about = shared_columns(tx.account(invoice.account), tx.now)
    tx.add(DunningMovement(invoice=invoice.serial, kind=kind, minor=minor, **about))
