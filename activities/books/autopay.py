"""Invoices for completed services, and who pays them when."""

from collections.abc import Sequence
from datetime import datetime

from sqlmodel import col, or_, select

from activities.books.found import found_for
from activities.books.invoices import draft, issue, mark_paid, tax_of
from activities.books.lookups import Effect, named_account
from activities.books.notices import notify
from activities.books.rounds import collect
from activities.books.transaction import Transaction
from duebook.commands import CompleteService
from duebook.events import EventType
from models.accounts import Account
from models.invoices import Invoice, invoice_for, open_invoices
from models.payments import Round
from rules.autopay import consolidation_at, first_round_at, retries_after
from rules.notices import Facts
from rules.pricing import bill, service_line

CONSOLIDATION = "consolidation"
"""Stands for the batch of all invoices that wait for the monthly charge."""


def complete_service(tx: Transaction, command: CompleteService) -> Effect:
    account = named_account(tx, command.account)
    debt = f"service/{account.id}/{command.id}"
    if known := invoice_for(tx.session, debt):
        return Effect(invoice=known)
    line = service_line(command.service, command.amount, account.currency, tx.policy)
    invoice = issue(tx, draft(tx, "service", account, bill([line], account.currency, tax_of(tx, account))), debt=debt)
    if not invoice.total:
        mark_paid(tx, invoice, None)
        notify(tx, "receipt", account.id, Facts(amount=invoice.amount), invoices=[invoice])
    elif found_for(tx, debt):
        collect(tx, [invoice])  # It was paid before a backup was restored.
    elif tx.policy.services[command.service].auto_pay:
        _plan(tx, invoice)
        if invoice.consolidated and tx.policy.autopay.consolidate.invoice_emails:
            notify(tx, "invoice", account.id, Facts(amount=invoice.amount, bills_at=invoice.pay_at), invoices=[invoice])
    else:
        _leave_to_customer(tx, invoice)
    return Effect(invoice=invoice)


def _consolidates(tx: Transaction, account: Account) -> bool:
    return tx.policy.autopay.consolidate.enabled and _opted_in(account) and account.consolidate


def _opted_in(account: Account) -> bool:
    return account.auto_pay and not account.deleted_at


def _joined_manager(tx: Transaction, account: Account) -> Account | None:
    manager = tx.account(account.managed_by) if account.managed_by else None
    return manager if manager and _consolidates(tx, account) and _consolidates(tx, manager) else None


def _plan(tx: Transaction, invoice: Invoice) -> None:
    """Choose the payer and the time of an invoice's first round, keeping them if they are still right."""
    account = tx.account(invoice.account)
    manager, waiting = _joined_manager(tx, account), invoice.pay_at is not None and invoice.batch is None
    # An account that removes its own method while an invoice waits has not opted out: that round runs, and fails.
    can_pay = account.primary_method or (waiting and invoice.payer == account.id)
    if manager and manager.primary_method:
        payer = manager
    elif _opted_in(account) and can_pay:
        payer = account
    else:
        _leave_to_customer(tx, invoice)
        return
    consolidated = _consolidates(tx, payer)
    if not waiting or (payer.id, consolidated) != (invoice.payer, invoice.consolidated):
        at = (
            consolidation_at(tx.now, tx.policy)
            if consolidated
            else first_round_at(invoice.issued_at, tx.policy, tx.now)
        )
        _schedule(tx, invoice, payer.id, at, consolidated=consolidated)


def _leave_to_customer(tx: Transaction, invoice: Invoice) -> None:
    if invoice.pay_at or invoice.batch:
        _schedule(tx, invoice, invoice.account, None, consolidated=False)
    if not tx.account(invoice.account).deleted_at:
        notify(tx, "invoice", invoice.account, Facts(amount=invoice.amount), invoices=[invoice])


def _schedule(tx: Transaction, invoice: Invoice, payer: str, at: datetime | None, *, consolidated: bool) -> None:
    for account in (invoice.payer, payer):
        tx.touch(tx.account(account))
    invoice.payer, invoice.pay_at, invoice.consolidated = payer, at, consolidated
    invoice.batch, invoice.failed_at, invoice.failure, invoice.later_rounds = None, None, None, ()
    tx.emit(EventType.INVOICE_SCHEDULED, invoice.account, invoice=invoice, pay_at=at, payer=payer)


def replan(tx: Transaction, account: Account) -> None:
    """After a change of opt-ins, manager or methods, for this account and those that it manages."""
    managed = select(Account.id).where(Account.managed_by == account.id)
    concerned = or_(Invoice.account == account.id, col(Invoice.payer).in_(managed), Invoice.payer == account.id)
    services = select(Invoice).where(col(Invoice.status) == "open", col(Invoice.kind) == "service", concerned)
    for invoice in tx.session.exec(services.where(col(Invoice.round).is_(None)).order_by(Invoice.serial)).all():
        replan_invoice(tx, invoice)


def replan_invoice(tx: Transaction, invoice: Invoice) -> None:
    account = tx.account(invoice.account)
    if invoice.batch is None:
        if invoice.pay_at:
            _plan(tx, invoice)
    elif invoice.payer != account.id:
        # A manager's failed charge stays in one piece while it changes cards, but not once the two have parted.
        manager = _joined_manager(tx, account)
        if manager is None or manager.id != invoice.payer:
            _plan(tx, invoice)
    elif invoice.pay_at and not _opted_in(account):
        _leave_to_customer(tx, invoice)


def waiting_batches(tx: Transaction, payer: Account) -> dict[str, list[Invoice]]:
    """The invoices that auto pay has yet to try, each list being one charge."""
    batches: dict[str, list[Invoice]] = {}
    for invoice in open_invoices(tx.session, payer.id):
        if invoice.pay_at and invoice.round is None and (invoice.batch or not _held_on_its_own(tx, invoice)):
            name = invoice.batch or (CONSOLIDATION if invoice.consolidated else invoice.serial)
            batches.setdefault(name, []).append(invoice)
    if monthly := batches.get(CONSOLIDATION):
        # A charge that is late makes up for every month missed, but takes nothing that waits for the next one.
        until = max(tx.now, min(invoice.pay_at for invoice in monthly if invoice.pay_at))
        batches[CONSOLIDATION] = [invoice for invoice in monthly if invoice.pay_at and invoice.pay_at <= until]
    return batches


def _held_on_its_own(tx: Transaction, invoice: Invoice) -> bool:
    """The hold of a managed account keeps its invoices out of its manager's charge."""
    managed = invoice.account != invoice.payer
    return managed and any(hold.scope == invoice.account for hold in tx.holds(tx.account(invoice.account)))


def run_auto_pay(tx: Transaction, payer: Account, batch: str) -> None:
    invoices = waiting_batches(tx, payer)[batch]
    round_ = collect(tx, invoices)
    for invoice in invoices:
        invoice.batch = invoice.batch or round_.id


def auto_pay_failed(tx: Transaction, round_: Round, invoices: Sequence[Invoice], *, first: bool) -> None:
    later = (
        retries_after(began=round_.opened_at, failed=tx.now, policy=tx.policy) if first else invoices[0].later_rounds
    )
    later = tuple(at for at in later if at > tx.now)
    for invoice in invoices:
        invoice.later_rounds, invoice.pay_at = later, min(later, default=None)
    tx.touch(tx.account(round_.account))
