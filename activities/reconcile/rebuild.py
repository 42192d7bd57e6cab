"""Writing one forgotten movement into the books: open the round that it paid, and let it pay that round again."""

from sqlalchemy import update
from sqlmodel import col, select

from activities.books import attempts
from activities.books.ending import close_period
from activities.books.holds import hold_account
from activities.books.invoices import tax_of
from activities.books.refunds import start_refund
from activities.books.renewals import renew
from activities.books.rounds import collect
from activities.books.settle import settle_rounds
from activities.books.transaction import Transaction
from activities.books.visit import stir_touched
from activities.gateways.base import is_named
from activities.reconcile.numbers import sequence_of
from duebook.addresses import account_workflow
from duebook.fields import rfc3339
from duebook.state import Status
from models.accounts import Account
from models.invoices import Invoice, invoice_for, invoice_numbered, open_invoices
from models.outbox import Notice
from models.payments import Attempt, Round, rounds_paid_by
from models.restores import Found
from models.subscriptions import live_subscriptions
from rules.terms import next_bill

ADOPT = "adopt"
_TO_REPEAT = {
    "purchase": "The purchase is not in the books. Send it again with its old key: this money will pay it.",
    "fee": "The collection is not in the books. Record it again with its old id: this money will pay its fee.",
    "fees": "It pays a month's fees, and is taken in when that fee invoice is issued after `release`.",
    "service": "The service is not in the books. Complete it again with its old id: this money will pay it.",
}
_HELD = "The account is held: send its lost commands again, adopt again, then release it."


def account_named(tx: Transaction, kept: str | None) -> Account | None:
    if kept and kept.startswith("#"):
        kept = next((name for name in tx.session.exec(select(Account.id)) if is_named(kept, name)), None)
    return tx.enter(kept) if kept else None


def rebuild(tx: Transaction, account: Account, found: Found) -> None:
    new, tx.workflow = found.problem is None, account_workflow(account.id)
    problem = _reopen_charge(tx, account, found) if found.kind == "charge" else _reopen_refund(tx, found)
    settle_rounds(tx)
    if found.taken_by and len(found.invoices) > 1 and tx.row(Attempt, found.taken_by).amount != found.amount:
        problem = f"It also paid invoices that are not in the books, and that must not be charged again. {_HELD}"
    found.problem = problem or found.problem
    if new and problem and problem.endswith(_HELD):
        hold_account(tx, account, "Money moved after the backup that could not be matched to its books.")


def conclude(tx: Transaction) -> None:
    settle_rounds(tx)
    # The customer was told when the money moved.
    repeated = update(Notice).where(col(Notice.cause) == ADOPT, col(Notice.try_at).is_not(None))
    tx.session.exec(repeated.values(state="dropped", try_at=None))
    tx.workflow = ADOPT
    stir_touched(tx)


def waiting_for(found: Found) -> str:
    return _TO_REPEAT.get(_family(found), "What it paid for is not in the books; enter that again, or refund it.")


def _family(found: Found) -> str:
    return (found.debt or "").partition("/")[0]


def _resume(tx: Transaction, round_: Round) -> None:
    """A later attempt paid, so the one that the backup left undecided must never be sent again."""
    if round_.attempt:
        attempts.abandon(tx, round_, tx.row(Attempt, round_.attempt))
    tx.unsettled.append(round_)


def _invoice_of(tx: Transaction, found: Found) -> Invoice | None:
    invoice = invoice_for(tx.session, found.debt or "")
    if invoice is None and found.invoices:
        invoice = invoice_numbered(tx.session, found.invoices[0])
    if invoice is None or not is_named(found.debt, invoice.debt):
        return None
    tx.account(invoice.account)
    tx.session.refresh(invoice)
    return invoice


def _reopen_charge(tx: Transaction, account: Account, found: Found) -> str | None:
    """Gives what a person has to do, if anything."""
    for round_ in rounds_paid_by(tx.session, account.id):
        if round_.purpose != "refund" and is_named(found.debt, round_.debt):
            _resume(tx, round_)
            return None
    if invoice := _invoice_of(tx, found):
        if invoice.status != "open":
            return f"{invoice.number} is {invoice.status} without it. Refund it at the gateway."
        return _collect(tx, account, found, [invoice])
    if _family(found) in _TO_REPEAT:
        return waiting_for(found)
    if invoices := _consolidated(tx, account, found):
        return _collect(tx, account, found, invoices)
    return _end_period(tx, account, found) if found.invoices else waiting_for(found)


def _collect(tx: Transaction, payer: Account, found: Found, invoices: list[Invoice]) -> str | None:
    if busy := next((invoice for invoice in invoices if invoice.round), None):
        hold_account(tx, tx.account(tx.row(Round, busy.round).account), "It would pay an invoice a second time.")
        return f"It paid {busy.number}, which another round is about to charge: record that payment. {_HELD}"
    for invoice in invoices:
        tx.touch(tx.account(invoice.payer))
        invoice.payer = payer.id
    collect(tx, invoices).debt = str(found.debt)
    return None


def _consolidated(tx: Transaction, payer: Account, found: Found) -> list[Invoice]:
    named = [invoice for number in found.invoices if (invoice := invoice_numbered(tx.session, number))]
    if found.more_invoices:
        # The gateway kept only the last numbers. The debt names the first, and the payer's others lie between.
        owed = [each for each in open_invoices(tx.session, payer.id) if each.consolidated and each not in named]
        first = next((each for each in owed if is_named(found.debt, f"consolidated/{payer.id}/{each.number}")), None)
        end = found.invoices and sequence_of(found.invoices[0], tx.policy.numbering.invoices)
        if first and end:
            named = [each for each in owed if (first.sequence or 0) <= (each.sequence or 0) < end] + named
    elif len(named) < 2 and len(found.invoices) < 2:
        return []
    return [each for each in named if (each.kind, each.status) == ("service", "open") and each.issued_at <= found.at]


def _end_period(tx: Transaction, account: Account, found: Found) -> str | None:
    """Renew or close the subscription that the debt names, as it was then, and under the number that it had."""
    for subscription in live_subscriptions(tx.session, account.id):
        terms = subscription.terms
        debt = f"{'renewal' if terms.will_renew else 'closing'}/{subscription.id}/{rfc3339(terms.period.end)}"
        idle = subscription.status is Status.ACTIVE and not subscription.open_invoice and not subscription.purchase
        if not (idle and is_named(found.debt, debt) and (bill := next_bill(terms, tax_of(tx, account), tx.policy))):
            continue
        if bill.total != found.amount:
            return f"The books would bill {bill.total.with_code}, so a change of seats, price or tax is lost. {_HELD}"
        (renew if terms.will_renew else close_period)(tx, subscription)
        invoice, number = invoice_for(tx.session, debt), found.invoices[0]
        assert invoice
        if invoice_numbered(tx.session, number):
            return f"Its invoice had the number {number}, which was given out again after the restore."
        invoice.number, invoice.sequence = number, sequence_of(number, tx.policy.numbering.invoices)
        invoice.issued_at = terms.period.end
        settle_rounds(tx)
        invoice.closed_at = found.at
        return None
    return f"What it paid for is not in the books, or does not follow from them. {_HELD}"


def _reopen_refund(tx: Transaction, found: Found) -> str | None:
    paid = select(Attempt).where(Attempt.gateway == found.gateway, Attempt.reference == found.refund_of)
    charge = tx.session.exec(paid.where(col(Attempt.state) == "paid")).first()
    if charge is None:
        return "The payment that it returns is not in the books yet. Adopt again once it is."
    invoice = _invoice_of(tx, found)
    for round_ in rounds_paid_by(tx.session, invoice.account if invoice else charge.account):
        if (round_.refund_of, round_.amount) == (charge.id, found.amount) and is_named(found.debt, round_.debt):
            _resume(tx, round_)
            return None
    if invoice is None or invoice.paid_by != charge.id or found.amount > invoice.refundable:
        return "It fits no invoice that is left to refund."
    start_refund(tx, invoice, found.amount)
    if invoice.kind == "renewal" and not invoice.refundable:
        return f"It refunded all of {invoice.number}. If that was `refund_renewal`, cancel the subscription again."
    return None
