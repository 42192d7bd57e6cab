"""Queries for how the collection of an invoice has gone."""

from sqlalchemy import Text, bindparam, func, type_coerce
from sqlmodel import Session, col, select

from models.invoices import IS_OPEN, Invoice, invoice_numbered, open_on_terms
from models.outbox import Notice
from models.payments import CHARGES, Attempt
from models.subscriptions import Subscription
from models.unreadable import readable

_newest = select(Invoice.serial).order_by(col(Invoice.serial).desc()).limit(1).correlate(None)
_owed = _newest.where(IS_OPEN, Invoice.subscription == bindparam("subscription"), Invoice.payer == bindparam("payer"))
_latest = _newest.where(
    Invoice.subscription_serial == bindparam("subscription_serial"), col(Invoice.kind) != "purchase"
)
_went_wrong = select(Attempt.id).where(
    Attempt.debt == Invoice.debt, col(Attempt.kind) == "charge", (col(Attempt.state) != "paid") | Attempt.unanswered
)
_TROUBLED = select(Invoice).where(
    Invoice.serial == func.coalesce(_owed.scalar_subquery(), _latest.scalar_subquery()),
    (col(Invoice.status) != "paid") | _went_wrong.exists(),
)


def troubled_invoice(session: Session, subscription: Subscription) -> Invoice | None:
    """Its latest open invoice, or else its latest, unless the first try paid that."""
    about = {"subscription_serial": subscription.serial, "subscription": subscription.id, "payer": subscription.account}
    return session.exec(_TROUBLED, params=about).first()


def past_due_invoices(session: Session, subscription: Subscription) -> list[Invoice]:
    """Oldest first."""
    own = Invoice.subscription == subscription.id
    return open_on_terms(session, subscription.account, own, Invoice.collection == "past_due")


def charges_for(session: Session, invoice: Invoice) -> list[Attempt]:
    """Oldest first, with those for the invoices that it replaces."""
    charges = _own_charges(session, invoice)
    while invoice.content.replaces and (earlier := invoice_numbered(session, invoice.content.replaces)):
        invoice, charges = earlier, [*_own_charges(session, earlier), *charges]
    return charges


def _own_charges(session: Session, invoice: Invoice) -> list[Attempt]:
    charges = list(session.exec(CHARGES.where(Attempt.debt == invoice.debt)))
    if invoice.consolidated:  # The debt of one charge for several invoices is named for the first of them.
        declined = CHARGES.where(Attempt.account == invoice.payer, col(Attempt.state) == "declined")
        named = type_coerce(Attempt.invoices, Text).contains(f'"{invoice.number}"', autoescape=True)
        since = declined.where(col(Attempt.decided_at) >= invoice.issued_at, Attempt.debt != invoice.debt, named)
        charges = sorted([*charges, *session.exec(since)], key=lambda each: each.id)
    return charges


def notices_about(session: Session, invoice: Invoice) -> list[Notice]:
    since = select(Notice).where(Notice.account == invoice.account, Notice.at >= invoice.issued_at)
    own = since.where(Notice.subscription_serial == invoice.subscription_serial).order_by(Notice.id)
    return [each for each in readable(session, own) if invoice.serial in each.invoices]
