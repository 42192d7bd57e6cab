"""Correcting an issued invoice: crediting it, or replacing it with one for the account's present details."""

from dataclasses import replace

from billing.accounts.balance import move_balance
from billing.invoices.controls import controlled_invoice, due_was_lowered, refuse_while_undecided
from billing.invoices.credit_notes import issue_credit_note
from billing.invoices.issuing import draft, invoice_facts, issue, seller_of
from billing.invoices.receivables import close, touch_collector
from billing.invoices.recovery import note_outcome
from billing.lookups import Effect
from billing.notices.notify import notify
from billing.subscriptions.dunning import invoice_settled
from billing.transaction import Transaction
from duebook.commands import CreditInvoice, OnInvoice, ReissueInvoice
from duebook.errors import Code, Refused
from duebook.money import Money
from models.invoices import Invoice
from models.payments import Round
from models.reissues import hand_over_payments
from rules.debts import Debt, DebtKind
from rules.documents import InvoiceContent, PricedLines
from rules.invoice_total import total_invoice, uncollectable
from rules.limits import NO_LIMITS
from rules.notices import Facts
from rules.pricing import positive_amount

_TAKEN_OVER = {
    *("due_at", "collection", "dunned", "payer", "round", "failed_at", "failure", "closed_at", "paid_apart"),
    *("pay_at", "later_rounds", "consolidated", "batch", "unrecovered"),
}
"""The state of an invoice's collection, which its replacement goes on with."""


def _correctable(tx: Transaction, command: OnInvoice) -> Invoice:
    invoice = controlled_invoice(tx, command)
    if invoice.status not in ("open", "paid"):
        what = "a fee invoice" if invoice.status == "statement" else invoice.status
        raise Refused(Code.INVALID, f"{invoice.number} is {what}, so it cannot be corrected.", about="invoice")
    refuse_while_undecided(tx, invoice)
    return invoice


def credit_invoice(tx: Transaction, command: CreditInvoice) -> Effect:
    invoice = _correctable(tx, command)
    left = invoice.creditable
    amount = positive_amount(command.amount, invoice.currency) or left
    if not left or amount > left:
        raise Refused(Code.INVALID, f"{left.with_code} is left to credit of {invoice.number}.", about="amount")
    note, off_due = issue_credit_note(tx, invoice, amount, "credit"), min(amount, invoice.amount_due)
    invoice.due, invoice.credited_to_due = invoice.due - off_due.minor, invoice.credited_to_due + off_due.minor
    note_outcome(tx, invoice, "lost")
    move_balance(tx, tx.account(invoice.account), (amount - off_due).minor, "credit", invoice)
    if invoice.status == "open":
        due_was_lowered(tx, invoice)
    facts = Facts(amount=amount, to_balance=amount - off_due or None)
    notify(tx, "credit_note", invoice.account, facts, invoices=[invoice], credit_note=note)
    return Effect(invoice=invoice)


def reissue_invoice(tx: Transaction, command: ReissueInvoice) -> Effect:
    old = _correctable(tx, command)
    if tx.account(old.account).erased_at:
        raise Refused(Code.INVALID, f"Account {old.account} was erased, so it has no details for a new invoice.")
    if old.creditable != old.amount:
        why = "was partly reversed" if old.reversed else "has a credit note, or a refund under way"
        raise Refused(Code.INVALID, f"{old.number} {why}, so it cannot be reissued.", about="invoice")
    bill = _taxed_anew(tx, old)
    if bill.total > old.amount:
        higher = f"{bill.total.with_code}, which is more than {old.amount.with_code}"
        raise Refused(Code.INVALID, f"With the account's present details {old.number} would come to {higher}.")
    owed = old.amount_due - (old.amount - bill.total)
    # What was overpaid goes to the balance, and the balance pays a rest that is too small to charge.
    from_balance = (
        uncollectable(owed, tx.policy.minimum(old.currency), tx.policy.limits) if owed != old.amount_due else None
    )
    due = owed - from_balance if from_balance else owed
    note = issue_credit_note(tx, old, old.amount, "reissue")
    debt = Debt(DebtKind.REISSUE, old.account, str(old.number))
    new = issue(tx, _replacement(tx, old, bill, due), debt=debt, subscription_serial=old.subscription_serial)
    _take_over(tx, old, new, from_balance.minor if from_balance else 0)
    overpaid = owed.times(-1) if owed.minor < 0 else None
    notify(tx, "reissue", new.account, Facts(amount=new.amount, to_balance=overpaid), invoices=[new], credit_note=note)
    return Effect(invoice=new)


def _taxed_anew(tx: Transaction, old: Invoice) -> PricedLines:
    facts, first = invoice_facts(tx, tx.account(old.account), old.content.taxed_at or old.issued_at), old.content.bill
    facts = facts.without_tax() if first.is_imported_debt else facts
    limits = facts.limits if facts.limits.fits(old.amount) else NO_LIMITS
    bill = total_invoice(first.lines, replace(facts, limits=limits, inclusive=first.inclusive))
    return bill.but(period_start=first.period_start, period_end=first.period_end, from_balance=None, carried=None)


def _replacement(tx: Transaction, old: Invoice, bill: PricedLines, due: Money) -> InvoiceContent:
    """It keeps the terms that the first was issued with."""
    bill = bill.but(settled_before=bill.total - due) if due <= bill.total else bill.but(from_balance=bill.total - due)
    first, fresh = old.content, draft(tx, old.kind, tx.account(old.account), bill)
    return first.but(
        seller=seller_of(tx.policy) if first.net_days else fresh.seller.but(bank_details=None),
        buyer=fresh.buyer,
        bill=bill,
        replaces=old.number,
        preceding_issued_at=old.issued_at,
        taxed_at=first.taxed_at or old.issued_at,
    )


def _take_over(tx: Transaction, old: Invoice, new: Invoice, from_balance: int) -> None:
    new.sqlmodel_update({name: getattr(old, name) for name in _TAKEN_OVER})
    new.status, new.from_balance = old.status, old.from_balance + from_balance
    if new.round and (round_ := tx.row(Round, new.round)).debt == old.debt:
        round_.debt = new.debt
    old.status, old.replaced_by, old.closed_at = "reissued", new.serial, old.closed_at or tx.now
    old.due, old.from_balance, old.credited_to_due, old.paid_apart = 0, 0, old.total, 0
    old.dunned, old.round, old.pay_at, old.unrecovered = False, None, None, None
    note_outcome(tx, new, "lost")
    hand_over_payments(tx.session, old, new)
    move_balance(tx, tx.account(new.account), -from_balance, "reissue", new)
    if new.status == "open":
        touch_collector(tx, new)
    if new.status == "open" and not new.due:
        close(tx, new)
        new.status = "paid"
        invoice_settled(tx, new)
