"""The `[journal]` table of billing.toml: what the seller's ledger calls each account."""

import re

from pydantic import Field

from duebook.fields import Fields, Id, Text


class JournalAccounts(Fields):
    receivables: Text = "Assets:Receivables"
    """What is open on invoices."""
    fees_receivable: Text = "Assets:FeesReceivable"
    """Transaction fees that were invoiced, less those that were paid."""
    gateways: dict[str, Text] = Field(default_factory=dict)
    """By a gateway's name. One that is not listed is like `Assets:Gateways:Stripe`."""
    bank: Text = "Assets:Bank"
    """Payments that were recorded by hand, and their refunds."""
    deferred_revenue: Text = "Liabilities:DeferredRevenue"
    """What was invoiced and is not yet earned."""
    tax: Text = "Liabilities:Tax"
    """The tax on invoices, less that on credit notes and voids."""
    balances: Text = "Liabilities:CustomerBalances"
    """What customers hold to their credit."""
    unapplied: Text = "Liabilities:Unapplied"
    """Money that paid nothing, or whose refund failed, until it has gone back."""
    revenue: Text = "Income:Revenue"
    """What is earned."""
    products: dict[Id, Text] = Field(default_factory=dict)
    """The products, plans, meters and services that have a revenue account of their own, by id."""
    bad_debt: Text = "Expenses:BadDebt"
    """What had been earned of an invoice that dunning gave up."""
    reversals: Text = "Expenses:Reversals"
    """Chargebacks, and refunds that were made at a gateway."""
    adjustments: Text = "Expenses:BalanceAdjustments"
    """What `adjust_balance` gave, less what it took."""
    opening: Text = "Equity:Opening"
    """Debts and balances that came with an import."""

    def of_gateway(self, gateway: str) -> str:
        return self.gateways.get(gateway) or f"Assets:Gateways:{re.sub(r'[^A-Za-z0-9]', '', gateway.title())}"

    def of_product(self, product: str) -> str:
        return self.products.get(product, self.revenue)
