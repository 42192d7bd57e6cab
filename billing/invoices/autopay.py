"""Invoices for completed services, and who pays them when."""

from collections.abc import Sequence
from datetime import datetime

from billing.invoices.issuing import draft, invoice_facts, issue
from billing.invoices.receivables import mark_paid
from billing.lookups import Effect, named_account
from billing.notices.notify import notify
from billing.payments.recovered_transfers import recovered_for
from billing.payments.rounds import collect
from billing.transaction import InvariantViolation, Transaction
from duebook.commands import CompleteService
from duebook.events import EventType
from models.accounts import Account
from models.batches import invoices_of_batch, invoices_to_replan, next_batches, rounds_run_for
from models.invoices import Invoice, invoice_for, invoices_in
from models.payments import Round, rounds_waiting_for_seller
from rules.autopay import consolidation_at, first_round_at, retries_after
from rules.debts import Debt, DebtKind
from rules.invoice_total import total_invoice
from rules.notices import Facts
from rules.pricing import service_line


def complete_service(tx: Transaction, command: CompleteService) -> Effect:
    account = named_account(tx, command.account)
    debt = Debt(DebtKind.SERVICE, account.id, command.id)
    if known := invoice_for(tx.session, str(debt)):
        return Effect(invoice=known)
    line = service_line(command.service, command.amount, account.currency, tx.policy)
    invoice = issue(tx, draft(tx, "service", account, total_invoice([line], invoice_facts(tx, account))), debt=debt)
    if not invoice.due:
        mark_paid(tx, invoice, None)
        notify(tx, "receipt", account.id, Facts(amount=invoice.amount_due), invoices=[invoice])
    elif recovered_for(tx, invoice.debt):
        collect(tx, [invoice])  # It was paid before a backup was restored.
    elif tx.policy.services[command.service].auto_pay:
        _plan(tx, invoice)
        if invoice.consolidated and tx.policy.autopay.consolidate.invoice_emails:
            notify(
                tx, "invoice", account.id, Facts(amount=invoice.amount_due, bills_at=invoice.pay_at), invoices=[invoice]
            )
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
    if waiting and (payer.id, consolidated) == (invoice.payer, invoice.consolidated):
        return
    at = consolidation_at(tx.now, tx.policy) if consolidated else first_round_at(invoice.issued_at, tx.policy, tx.now)
    _schedule(tx, invoice, payer.id, at, consolidated=consolidated)


def _leave_to_customer(tx: Transaction, invoice: Invoice) -> None:
    if invoice.pay_at or invoice.batch:
        _schedule(tx, invoice, invoice.account, None, consolidated=False)
    if not tx.account(invoice.account).deleted_at:
        notify(tx, "invoice", invoice.account, Facts(amount=invoice.amount_due), invoices=[invoice])


def _schedule(tx: Transaction, invoice: Invoice, payer: str, at: datetime | None, *, consolidated: bool) -> None:
    for account in (invoice.payer, payer):
        tx.touch(tx.account(account))
    invoice.payer, invoice.pay_at, invoice.consolidated = payer, at, consolidated
    invoice.batch, invoice.failed_at, invoice.failure, invoice.later_rounds = None, None, None, ()
    tx.emit(EventType.INVOICE_SCHEDULED, invoice.account, invoice=invoice, pay_at=at, payer=payer)


def replan(tx: Transaction, account: Account) -> None:
    """After a change of opt-ins, manager or methods, for this account and those that it manages."""
    manager = _joined_manager(tx, account)
    choices = {"opted_in": _opted_in(account), "consolidates": _consolidates(tx, account)}
    manager_pays = bool(manager and manager.primary_method)
    for invoice in invoices_to_replan(tx.session, account, manager_pays=manager_pays, **choices):
        replan_invoice(tx, invoice)
    _replan_blocked(tx, account)


def _replan_blocked(tx: Transaction, account: Account) -> None:
    """A round may wait on a fault for days, and must not then charge for an account that has opted out or left."""
    for round_ in [*rounds_run_for(tx.session, account.id), *rounds_waiting_for_seller(tx.session, account.id)]:
        if round_.purpose != "auto_pay" or not round_.waits_for_seller:
            continue
        for invoice in invoices_in(tx.session, round_.id):
            if invoice.batch:
                replan_invoice(tx, invoice)
                if invoice.batch is None:
                    invoice.round = None
                    tx.unsettled.append(round_)  # It goes on without this invoice, or ends.


def replan_invoice(tx: Transaction, invoice: Invoice) -> None:
    account = tx.account(invoice.account)
    if invoice.batch is None:
        if invoice.pay_at:
            _plan(tx, invoice)
    elif invoice.payer != account.id:
        # A manager's failed batch stays together while it changes cards, but not once the account has left it.
        manager = _joined_manager(tx, account)
        if manager is None or manager.id != invoice.payer:
            _plan(tx, invoice)
    elif invoice.pay_at and not _opted_in(account):
        _leave_to_customer(tx, invoice)


def run_auto_pay(tx: Transaction, payer: Account, batch: str) -> None:
    """`batch` names the earliest one."""
    (first,) = next_batches(tx.session, payer.id, tx.now, limit=1)
    if first.name != batch:
        raise InvariantViolation(f"The next automatic charge of account {payer.id} is not {batch}.")
    invoices = invoices_of_batch(tx.session, payer.id, first, tx.now)
    for invoice in invoices:
        tx.account(invoice.account)  # A managed account is locked after its manager.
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
