"""Stripe attaches tax rates to a subscription, and Duebook finds them by address. The two must agree."""

from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal

from adapters.gateways.stripe.billing_objects import Customer, InvoiceItem, Item, Subscription, TaxRate
from backoffice.importing.stripe.findings import Inexpressible
from backoffice.importing.values import ImportedSubscription
from duebook.fields import as_percent
from rules.policy import Policy
from rules.tax import Taxpayer, taxes_for


def rates_of(item: Item | InvoiceItem, subscription: Subscription) -> tuple[TaxRate, ...]:
    return item.tax_rates or subscription.default_tax_rates


def tax_share(row: ImportedSubscription, policy: Policy, at: datetime) -> Decimal:
    """Of all the taxes that billing.toml gives it."""
    buyer = Taxpayer(row.address, row.tax_id, row.tax_certificate)
    return sum((tax.rate for tax in taxes_for(buyer, policy, at)), Decimal(0))


def check_same_tax(
    subscription: Subscription, pending: Iterable[InvoiceItem], customer: Customer, *, share: Decimal, inclusive: bool
) -> None:
    """`share` and `inclusive` are what billing.toml gives."""
    lines: list[Item | InvoiceItem] = [*subscription.items, *pending]
    rates = [rates_of(line, subscription) for line in lines]
    shares = {sum((rate.percentage / 100 for rate in each), Decimal(0)) for each in rates}
    included = {rate.inclusive for each in rates for rate in each if rate.percentage}
    if len(shares) > 1 or len(included) > 1:
        raise Inexpressible("Its items have different taxes, and every line of an invoice here has the same.")
    if exempt := customer.tax_exempt in ("exempt", "reverse"):
        if True in included:
            raise Inexpressible("Stripe takes the tax out of this exempt customer's price, and Duebook would not.")
        shares = {Decimal(0)}
    if (theirs := shares.pop()) != share:
        remedy = "Set `tax.reverse_charge`, and check its tax id" if exempt else "Correct `tax.rates` or its address"
        raise Inexpressible(
            f"Stripe taxes it at {as_percent(theirs)}, and billing.toml at {as_percent(share)}. {remedy}."
        )
    if share and included != {inclusive}:
        where = "in billing.toml and not at Stripe" if inclusive else "at Stripe and not in billing.toml"
        raise Inexpressible(f"Its prices include tax {where}. See `tax.inclusive`.")
