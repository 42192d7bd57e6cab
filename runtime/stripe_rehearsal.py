"""Rehearses Stripe's customers on throwaway books, and compares each next invoice with Stripe's preview."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from adapters.gateways.stripe.billing_api import StripeBilling, StripeRefusal
from backoffice.importing.rows import Progress
from backoffice.importing.stripe.comparison import Sums, difference
from backoffice.importing.stripe.conversion import Conversion
from rules.policy import Policy
from runtime.import_rehearsal import rehearse_import


class Comparison(NamedTuple):
    subscription: str
    customer: str
    currency: str
    duebook: Sums | None
    stripe: Sums | None
    difference: str | None


def compare_with_stripe(
    stripe: StripeBilling, conversions: Sequence[Conversion], policy: Policy, now: datetime, progress: Progress
) -> Iterator[Comparison]:
    rows = [row for each in conversions for row in each.rows]
    # The previews come first, so that little can have changed since the customers were read.
    previews: dict[str, Sums | None] = {}
    refusals: dict[str, str] = {}
    for number, row in enumerate(rows, 1):
        try:
            preview = stripe.preview(row.subscription)
            previews[row.subscription] = Sums.of_preview(preview) if preview else None
        except StripeRefusal as refusal:
            refusals[row.subscription] = f"Stripe gives no preview ({refusal.stripe_code})."
        progress("previewing", number)
    rehearsed = {each.subscription: each for each in rehearse_import(rows, policy, now=now, progress=progress)}
    for conversion in conversions:
        invoices = (rehearsed[row.subscription].invoice for row in conversion.rows)
        first = min(filter(None, invoices), key=lambda each: (each.issued_at, each.number), default=None)
        for row in conversion.rows:
            name, found = row.subscription, rehearsed[row.subscription]
            ours = Sums.of_invoice(found.invoice, conversion.credits.get(name, Decimal(0))) if found.invoice else None
            differs = refusals.get(name) or difference(ours, previews[name], uses_balance=found.invoice is first)
            if found.why_none and (differs or found.failed):
                differs = f"{differs or ''} Here, {found.why_none}.".strip()
            yield Comparison(name, row.account, row.currency, ours, previews.get(name), differs)
