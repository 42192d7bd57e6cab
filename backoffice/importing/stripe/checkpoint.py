"""What a cut-over removes at Stripe is stored first, so that any later run sees the customer as it was."""

from collections.abc import Iterator, Sequence
from typing import Self

from pydantic import Field

from adapters.gateways.stripe.billing_objects import (
    MOVED,
    BalanceTransaction,
    CustomerBilling,
    Invoice,
    InvoiceItem,
    Subscription,
)
from rules.value import Value


class Checkpoint(Value):
    """It holds nothing of the customer itself, which the cut-over leaves as it is."""

    subscriptions: dict[str, Subscription] = Field(default_factory=dict)
    """Each as it was last seen before its cancellation."""
    invoices: dict[str, Invoice] = Field(default_factory=dict)
    items: dict[str, InvoiceItem] = Field(default_factory=dict)
    removing: frozenset[str] = frozenset()
    """The invoices and items that the cut-over has begun to void or delete. Any other was removed by someone else."""

    def after(self, fresh: CustomerBilling, untouched: CustomerBilling, removing: Sequence[str]) -> Self:
        """`untouched` is the same reading as `fresh`, with our changes undone."""
        return self.but(
            subscriptions={
                each.id: self.subscriptions[each.id] if each.moved else each for each in fresh.subscriptions
            },
            invoices={each.id: each for each in untouched.invoices},
            items={each.id: each for each in untouched.pending_items},
            removing=self.removing.union(removing),
        )

    def undo(self, fresh: CustomerBilling, ledger: Sequence[BalanceTransaction]) -> CustomerBilling:
        """The customer as Stripe would have it now, had the cut-over changed nothing there."""
        moved = {each.id for each in fresh.subscriptions if each.moved}
        deleted = (self.items[name] for name in sorted(fresh.deleted_items))
        dropped = [
            each for each in deleted if each.id in self.removing or (each.proration and each.subscription in moved)
        ]
        customer = fresh.customer
        if ledger:
            # Voiding an invoice gives back the balance that it had used, and we take over only what it left to pay.
            ours = (each.amount for each in ledger if each.description == MOVED or self._is_our_void(each))
            customer = customer.but(currency=ledger[0].currency, balance=ledger[0].ending_balance - sum(ours))
        return fresh.but(
            customer=customer,
            subscriptions=tuple(self._uncancelled(each) if each.moved else each for each in fresh.subscriptions),
            invoices=tuple(self._invoices(fresh, moved)),
            pending_items=(*fresh.pending_items, *dropped),
        )

    def changed_at_the_last_moment(self, subscription: Subscription) -> bool:
        """Between the last reading and its cancellation."""
        return subscription.moved and _terms(subscription) != _terms(self.subscriptions[subscription.id])

    def _is_our_void(self, transaction: BalanceTransaction) -> bool:
        return transaction.type == "unapplied_from_invoice" and transaction.invoice in self.removing

    def _uncancelled(self, cancelled: Subscription) -> Subscription:
        """Its items outlast a cancellation, and their meters count on."""
        before = self.subscriptions[cancelled.id]
        discounts = {item.id: item.discounts for item in before.items}
        items = tuple(item.but(discounts=discounts.get(item.id, item.discounts)) for item in cancelled.items)
        before = before.but(items=items, ended_at=cancelled.ended_at)
        if cancelled.period_end == self.subscriptions[cancelled.id].period_end:
            return before
        status = "active" if before.status == "trialing" else before.status
        return before.but(status=status, billing_cycle_anchor=cancelled.billing_cycle_anchor)

    def _invoices(self, fresh: CustomerBilling, moved: set[str]) -> Iterator[Invoice]:
        for invoice in fresh.invoices:
            before = self.invoices.get(invoice.id)
            if before and invoice.status == "void" and invoice.id in self.removing:
                yield before
            elif invoice.status in ("draft", "open"):
                # A cancellation stops the collection of all of the customer's invoices.
                was_collected = before.auto_advance if before else invoice.subscription in moved
                yield invoice.but(auto_advance=True) if moved and was_collected else invoice


def _terms(subscription: Subscription) -> set[object]:
    return {(item.price.id, item.quantity, item.current_period_end) for item in subscription.items}
