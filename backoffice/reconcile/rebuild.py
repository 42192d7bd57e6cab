"""Writing one forgotten movement into the books: open the round that it paid, and let it pay that round again."""

from sqlalchemy import update
from sqlmodel import col, func, select

from adapters.gateways.base import is_named
from backoffice.reconcile.advice import LOST_INVOICES, Advice, lost_command, not_in_books, paid_the_rest, send_again
from backoffice.reconcile.periods import end_period
from billing.accounts.holds import hold_account
from billing.fees.charging import open_monthly_round
from billing.payments import attempts
from billing.payments.refunds import start_refund
from billing.payments.rounds import collect, consolidated_debt
from billing.payments.settlement import settle_rounds
from billing.scheduling.workflow_transaction import schedule_wakeups
from billing.transaction import Transaction
from duebook.addresses import account_workflow
from duebook.money import Money
from models.accounts import Account
from models.fees import Collection, OwedFees
from models.invoices import Invoice, invoice_for, invoice_numbered, invoices_paid_by, last_payment, open_invoices
from models.outbox import Notice
from models.payments import Attempt, Round, rounds_paid_by
from models.reissues import current_invoice
from models.restores import RecoveredTransfer
from rules.calendar import month_of
from rules.debts import Debt, DebtKind

ADOPT = "adopt"


def rebuild(tx: Transaction, account: Account, found: RecoveredTransfer) -> None:
    tx.workflow, earlier = account_workflow(account.id), found.problem
    advice = _reopen_charge(tx, account, found) if found.kind == "charge" else _reopen_refund(tx, found)
    settle_rounds(tx)
    if found.taken_by and _paid_several_invoices(found):
        attempt = tx.row(Attempt, found.taken_by)
        # Not the gateway's list, which may be cut short, or name invoices that are lost.
        attempt.invoices = tuple(str(number) for _, _, number in invoices_paid_by(tx.session, attempt.id))
        advice = LOST_INVOICES if attempt.amount != found.amount else advice
    found.problem = advice.text if advice else found.problem
    # If a person has read this advice and released the account, do not hold it again.
    if advice and advice.holds_account and advice.text != earlier:
        hold_account(tx, account, "Money moved after the backup that could not be matched to its books.")


def conclude(tx: Transaction) -> None:
    settle_rounds(tx)
    # The customer was told when the money moved.
    repeated = update(Notice).where(col(Notice.cause) == ADOPT, col(Notice.try_at).is_not(None))
    tx.session.exec(repeated.values(state="dropped", try_at=None))
    tx.workflow = ADOPT
    schedule_wakeups(tx)


def _resume(tx: Transaction, round_: Round) -> None:
    """A later attempt paid, so the one that the backup left undecided must never be sent again."""
    if round_.attempt:
        attempts.abandon(tx, round_, tx.row(Attempt, round_.attempt))
    tx.unsettled.append(round_)


def _invoice_of(tx: Transaction, found: RecoveredTransfer) -> Invoice | None:
    invoice = invoice_for(tx.session, found.debt or "")
    if invoice is None and found.invoices:
        invoice = invoice_numbered(tx.session, found.invoices[0])
    if invoice is None or not is_named(found.debt, invoice.debt):
        return None
    tx.account(invoice.account)
    tx.session.refresh(invoice)
    return invoice


def _reopen_charge(tx: Transaction, account: Account, found: RecoveredTransfer) -> Advice | None:
    """Gives what a person has to do, if anything."""
    invoice = _invoice_of(tx, found)
    invoice = invoice and current_invoice(tx.session, invoice)  # Its reissue may have been sent again already.
    if invoice and invoice.status == "open" and invoice.due > found.minor:
        return paid_the_rest(invoice)
    for round_ in rounds_paid_by(tx.session, account.id):
        if not round_.is_refund and is_named(found.debt, round_.debt):
            _resume(tx, round_)
            return None
    if invoice:
        if invoice.status != "open":
            return Advice(f"{invoice.number} is {invoice.status} without it. Refund it at the gateway.")
        return _collect(tx, account, found, [invoice])
    if _paid_several_invoices(found):
        return _reopen_consolidated(tx, account, found)
    if found.invoices:
        return lost_command(found) or end_period(tx, account, found)
    return None if _reopen_monthly_fees(tx, account, found) else not_in_books(found)


def _paid_several_invoices(found: RecoveredTransfer) -> bool:
    return found.more_invoices or len(found.invoices) > 1


def _reopen_consolidated(tx: Transaction, payer: Account, found: RecoveredTransfer) -> Advice | None:
    """Collect those of its invoices that the books have, and that are still open."""
    known = (invoice_numbered(tx.session, number) for number in found.invoices)
    # A later one got the number again after the restore.
    named = [each for each in known if each and each.issued_at <= found.at]
    left_out = _left_out(tx, payer, found, named) if found.more_invoices else []
    if not (invoices := [each for each in left_out + named if (each.kind, each.status) == ("service", "open")]):
        return LOST_INVOICES
    if (total := Money.total((each.amount_due for each in invoices), invoices[0].currency)) > found.amount:
        return send_again(f"Its invoices in the books add up to {total.with_code}, so it did not pay them all.")
    return _collect(tx, payer, found, invoices)


def _left_out(tx: Transaction, payer: Account, found: RecoveredTransfer, named: list[Invoice]) -> list[Invoice]:
    """The gateway kept only the last numbers. The debt names the first, and the payer's others lie between."""
    owed = [each for each in open_invoices(tx.session, payer.id) if each.consolidated and each.issued_at <= found.at]
    first = next((each for each in owed if is_named(found.debt, consolidated_debt(payer.id, each))), None)
    if first is None:
        return []
    return [each for each in owed if first.serial <= each.serial and not (named and each.serial >= named[0].serial)]


def _reopen_monthly_fees(tx: Transaction, account: Account, found: RecoveredTransfer) -> bool:
    """False if it is no monthly charge, or the books have none of its fees.

    It cannot wait for its fee invoice: with collections lost, the rest may be charged under another month's name.
    """
    older = (Collection.currency == found.currency, Collection.at <= found.at)
    at = tx.session.exec(select(func.min(Collection.at)).where(*OwedFees(tx.session, account.id, *older).where)).one()
    while at and at <= found.at:
        end = month_of(at).end
        if is_named(found.debt, str(Debt.monthly_fees(account.id, at, found.currency))):
            paid = OwedFees(tx.session, account.id, *older, Collection.at < end)
            open_monthly_round(tx, account, at, paid.totals()[0], paid)
            return True
        at = end
    return False


def _collect(tx: Transaction, payer: Account, found: RecoveredTransfer, invoices: list[Invoice]) -> Advice | None:
    if busy := next((invoice for invoice in invoices if invoice.round), None):
        hold_account(tx, tx.account(tx.row(Round, busy.round).account), "It would pay an invoice a second time.")
        return send_again(f"It paid {busy.number}, which another round is about to charge: record that payment.")
    for invoice in invoices:
        tx.touch(tx.account(invoice.payer))
        invoice.payer = payer.id
    # Only `pay_invoice` collects a purchase that was made on terms.
    collect(tx, invoices, payer=payer.id if invoices[0].kind == "purchase" else None).debt = str(found.debt)
    return None


def _reopen_refund(tx: Transaction, found: RecoveredTransfer) -> Advice | None:
    paid = select(Attempt).where(Attempt.gateway == found.gateway, Attempt.reference == found.refund_of)
    charge = tx.session.exec(paid.where(col(Attempt.state) == "paid")).first()
    if charge is None:
        return Advice("The payment that it returns is not in the books yet. Adopt again once it is.")
    invoice = _invoice_of(tx, found)
    for round_ in rounds_paid_by(tx.session, invoice.account if invoice else charge.account):
        if (round_.refund_of, round_.amount) == (charge.id, found.amount) and is_named(found.debt, round_.debt):
            _resume(tx, round_)
            return None
    if invoice is None and (debt := Debt.parse(found.debt)) and debt.kind is DebtKind.REISSUE:
        return lost_command(found)
    if invoice is None or last_payment(tx.session, invoice) != charge.id or found.amount > invoice.refundable_to_method:
        return Advice("It fits no invoice that is left to refund.")
    start_refund(tx, invoice, found.amount)
    if invoice.refundable_to_method:
        return None
    remedy = " If that was `refund_renewal`, cancel the subscription again." if invoice.kind == "renewal" else ""
    if rest := invoice.refundable:
        unseen = f"A gateway does not see the other {rest.with_code}: if that went to the balance, refund it again."
        return Advice(f"It refunded all that the method paid of {invoice.number}. {unseen}{remedy}")
    return Advice(f"It refunded all of {invoice.number}.{remedy}") if remedy else None
