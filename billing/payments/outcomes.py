"""How a debt's collection has gone so far: each method's outcome and each mail. It holds only ids, sums and codes."""

from collections import Counter
from collections.abc import Sequence

from billing.payments.method_choice import why_skipped
from billing.subscriptions.status import oldest_unpaid
from billing.transaction import Transaction
from duebook.money import Money
from duebook.state import MailReport, MethodOutcome, PaymentReport
from models.accounts import Method, methods_of
from models.invoices import Invoice
from models.payment_history import charges_for, notices_about, past_due_invoices, troubled_invoice
from models.payments import OFFLINE, Attempt, Round, charges_in
from models.subscriptions import Subscription
from rules.steps import Step

MOST_LISTED = 12
"""Methods, and mails. A report is part of a workflow's history."""


def payment_report(tx: Transaction, subscription: Subscription, ahead: Sequence[Step]) -> PaymentReport | None:
    """On its undecided purchase, or else on an invoice that is open or whose payment went wrong."""
    next_ = ahead[0].upcoming() if ahead else None
    if subscription.purchase:
        round_ = tx.row(Round, subscription.purchase)
        methods = _outcomes(tx, charges_in(tx.session, round_.id), ())
        return PaymentReport(
            status="open", amount=str(round_.amount), currency=round_.currency, methods=methods, next=next_
        )
    if (invoice := troubled_invoice(tx.session, subscription)) is None:
        return None
    past_due = past_due_invoices(tx.session, subscription) if invoice.status == "open" else []
    if past_due or invoice.on_terms:  # Of several that are open, the one that is overdue matters.
        invoice = (oldest_unpaid(tx, subscription) if subscription.dunning else None) or next(iter(past_due), invoice)
    return PaymentReport(
        invoice=invoice.number,
        status=invoice.status,
        amount=str(invoice.amount),
        currency=invoice.currency,
        failed_at=invoice.failed_at,
        due=str(invoice.amount_due) if invoice.status == "open" and invoice.due != invoice.total else None,
        due_at=invoice.content.due_at,
        past_due=str(Money(sum(each.due for each in past_due), invoice.currency)) if past_due else None,
        methods=method_outcomes(tx, invoice),
        mails=_mails(tx, invoice),
        next=next_ if invoice.status == "open" else None,
    )


def method_outcomes(tx: Transaction, invoice: Invoice) -> tuple[MethodOutcome, ...]:
    """Each method's last outcome for this invoice, the latest last."""
    charges = charges_for(tx.session, invoice)
    if invoice.status != "open":
        return _outcomes(tx, charges, ())
    # On terms no round runs by itself, so none skips a method. A part payment by hand is no try of a method.
    stored = () if invoice.on_terms else methods_of(tx.session, tx.account(invoice.payer))
    return _outcomes(tx, [each for each in charges if each.gateway != OFFLINE], stored)


def _outcomes(tx: Transaction, charges: Sequence[Attempt], stored: Sequence[Method]) -> tuple[MethodOutcome, ...]:
    skipped = {method.id: reason for method in stored if (reason := why_skipped(tx, method))}
    last, attempts = {each.method: each for each in charges}, Counter(each.method for each in charges)
    untried = [MethodOutcome(method=name, outcome="skipped", skipped=skipped[name]) for name in skipped.keys() - last]
    tried = [
        MethodOutcome(
            method=each.method,
            outcome=each.state,
            reason=each.reason,
            gateway_code=each.code,
            attempts=attempts[each.method],
            at=each.decided_at or each.created_at,
            skipped=skipped.get(each.method),
        )
        for each in sorted(last.values(), key=lambda each: each.id)
    ]
    return tuple([*sorted(untried, key=lambda each: each.method), *tried][-MOST_LISTED:])


def _mails(tx: Transaction, invoice: Invoice) -> tuple[MailReport, ...]:
    reports = []
    for each in notices_about(tx.session, invoice)[-MOST_LISTED:]:
        reason = None if each.state == "sent" else each.undelivered or each.fault
        reports.append(MailReport(notice=each.name, status=each.state, at=each.at, reason=reason))
    return tuple(reports)
