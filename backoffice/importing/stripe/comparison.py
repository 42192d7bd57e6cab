"""Compares the next invoice of a rehearsal with Stripe's preview of it."""

from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from adapters.gateways.stripe.billing_objects import Preview
from backoffice.importing.stripe.prices import sum_of
from duebook.money import Money
from rules.documents import Document


class Sums(NamedTuple):
    at: datetime
    total: Decimal
    discount: Decimal
    tax: Decimal
    due: Decimal
    """After the balance."""

    @classmethod
    def of_preview(cls, preview: Preview) -> "Sums":
        discount, tax = (
            sum(each["amount"] for each in parts) for parts in (preview.total_discount_amounts, preview.total_taxes)
        )
        amounts = (sum_of(each, preview.currency) for each in (preview.total, discount, tax, preview.amount_due))
        return cls(preview.period_end, *amounts)

    @classmethod
    def of_invoice(cls, invoice: Document, credit: Decimal) -> "Sums":
        """`credit` is among the lines of Stripe's invoice, and in the balance here."""
        bill = invoice.bill
        discount = Money.total((line.amount for line in bill.lines if line.kind == "discount"), bill.currency)
        total = bill.total.amount - credit
        return cls(invoice.issued_at, total, discount.times(-1).amount, bill.tax_amount.amount, bill.due.amount)


def difference(ours: Sums | None, theirs: Sums | None, *, uses_balance: bool) -> str | None:
    """In words. Each preview has the whole balance, so what is due counts only for a customer's first invoice."""
    if ours is None or theirs is None:
        if not any(each.total > 0 for each in (ours, theirs) if each):
            return None
        return "Only Stripe would invoice it." if theirs else "Only Duebook would invoice it."
    parts = []
    if ours.at != theirs.at:
        parts.append(f"it is issued on {ours.at:%Y-%m-%d %H:%M}, and at Stripe on {theirs.at:%Y-%m-%d %H:%M}")
    if ours.total != theirs.total:
        parts.append(f"the total differs by {ours.total - theirs.total:+f}")
        compared = {"discount": ours.discount - theirs.discount, "tax": ours.tax - theirs.tax}
        parts += [f"the {name} by {by:+f}" for name, by in compared.items() if by]
    elif uses_balance and ours.due != theirs.due:
        parts.append(f"{ours.due:f} is due after the balance, and at Stripe {theirs.due:f}")
    text = "; ".join(parts)
    return f"{text[0].upper()}{text[1:]}." if text else None
