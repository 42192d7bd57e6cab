"""Stripe Billing's objects, in Stripe's own shape, with only the fields that decide what is billed.

Sums are in Stripe's smallest unit, and currencies in lower case.
"""

from datetime import datetime
from decimal import Decimal
from typing import Annotated, Any, TypeVar

from pydantic import BeforeValidator, Field

from rules.value import Value

MOVED = "Moved to Duebook by its cut-over."
"""The comment on our cancellations, and the description of our balance transactions. Reruns go by it."""
ENDED = ("canceled", "incomplete_expired")

_Item = TypeVar("_Item")
Listed = Annotated[
    tuple[_Item, ...], BeforeValidator(lambda given: given["data"] if isinstance(given, dict) else given or ())
]
"""An array, one of Stripe's list objects, or null."""
Details = dict[str, Any]
"""An object of which little more matters than that it is there."""


class Product(Value):
    id: str
    name: str
    active: bool
    default_price: str | None = None


class Aggregation(Value):
    formula: str


class Meter(Value):
    id: str
    display_name: str
    event_name: str
    default_aggregation: Aggregation


class Recurring(Value):
    interval: str
    interval_count: int
    usage_type: str
    meter: Meter | None = None
    trial_period_days: int | None = None


class Tier(Value):
    up_to: int | None = None
    unit_amount_decimal: Decimal | None = None
    flat_amount_decimal: Decimal | None = None


class Amounts(Value):
    unit_amount_decimal: Decimal | None = None
    tiers: Listed[Tier] = ()


class Package(Value):
    divide_by: int
    round: str


class Price(Amounts):
    id: str
    active: bool
    created: datetime
    currency: str
    product: Product
    recurring: Recurring | None = None
    tiers_mode: str | None = None
    transform_quantity: Package | None = None
    currency_options: dict[str, Amounts] | None = None

    @property
    def by_currency(self) -> dict[str, Amounts]:
        return {**(self.currency_options or {}), self.currency: self}

    @property
    def meter(self) -> Meter | None:
        return self.recurring.meter if self.recurring else None


class Coupon(Value):
    id: str
    duration: str | None = None
    """None if it was deleted, and Stripe no longer shows its terms."""
    duration_in_months: int | None = None
    percent_off: Decimal | None = None
    amount_off: int | None = None
    currency: str | None = None
    currency_options: dict[str, dict[str, int]] | None = None
    applies_to: dict[str, list[str]] | None = None
    max_redemptions: int | None = None
    times_redeemed: int = 0
    redeem_by: datetime | None = None
    valid: bool = False

    @property
    def amounts(self) -> dict[str, int]:
        options = {currency: each["amount_off"] for currency, each in (self.currency_options or {}).items()}
        return options | ({self.currency: self.amount_off} if self.currency and self.amount_off else {})

    @property
    def products(self) -> list[str]:
        """Empty if it is for all."""
        return (self.applies_to or {}).get("products") or []


class Promotion(Value):
    coupon: str | None = None


class PromotionCode(Value):
    id: str
    code: str
    promotion: Promotion
    customer: str | None = None
    expires_at: datetime | None = None
    max_redemptions: int | None = None
    times_redeemed: int
    restrictions: Details


class DiscountSource(Value):
    coupon: Coupon | None = None


class Discount(Value):
    source: DiscountSource
    start: datetime
    end: datetime | None = None


class TaxRate(Value):
    display_name: str
    percentage: Decimal
    inclusive: bool
    country: str | None = None
    state: str | None = None


class Card(Value):
    brand: str
    last4: str
    exp_month: int
    exp_year: int
    country: str | None = None


class Method(Value):
    """A PaymentMethod, or one of the older cards, bank accounts and sources."""

    id: str
    type: str
    card: Card | None = None


def _as_method(given: Any) -> Any:
    if isinstance(given, dict) and given.get("object") in ("card", "bank_account"):
        return {"id": given["id"], "type": given["object"], "card": given if given["object"] == "card" else None}
    return given


AnyMethod = Annotated[Method | None, BeforeValidator(_as_method)]


class CustomField(Value):
    name: str
    value: str


class InvoiceSettings(Value):
    default_payment_method: AnyMethod = None
    custom_fields: Listed[CustomField] = ()


class TaxId(Value):
    value: str


class Customer(Value):
    id: str
    email: str | None = None
    name: str | None = None
    address: dict[str, str | None] | None = None
    metadata: dict[str, str] = Field(default_factory=dict)
    currency: str | None = None
    balance: int = 0
    """Below zero it is credit."""
    invoice_credit_balance: dict[str, int] | None = None
    """In every currency. Here credit is above zero."""
    cash_balance: Details | None = None
    default_source: AnyMethod = None
    invoice_settings: InvoiceSettings = InvoiceSettings()
    discount: Discount | None = None
    tax_exempt: str | None = None
    tax_ids: Listed[TaxId] = ()

    def balance_in(self, currency: str) -> int:
        if currency == (self.currency or currency):
            return self.balance
        return -(self.invoice_credit_balance or {}).get(currency, 0)


class Item(Value):
    id: str
    price: Price
    quantity: int | None = None
    current_period_start: datetime
    current_period_end: datetime
    discounts: Listed[Discount] = ()
    tax_rates: Listed[TaxRate] = ()
    billing_thresholds: Details | None = None
    current_trial: Details | None = None
    used: Decimal = Decimal(0)
    """What its meter has counted in this period. Stripe gives that apart from the item."""


class Subscription(Value):
    id: str
    status: str
    currency: str
    items: Listed[Item]
    billing_cycle_anchor: datetime
    collection_method: str
    days_until_due: int | None = None
    default_payment_method: AnyMethod = None
    default_source: AnyMethod = None
    discounts: Listed[Discount] = ()
    default_tax_rates: Listed[TaxRate] = ()
    automatic_tax: Details
    invoice_settings: InvoiceSettings = InvoiceSettings()
    metadata: dict[str, str] = Field(default_factory=dict)
    trial_start: datetime | None = None
    trial_end: datetime | None = None
    trial_settings: Details | None = None
    cancel_at: datetime | None = None
    cancel_at_period_end: bool
    cancellation_details: Details | None = None
    ended_at: datetime | None = None
    schedule: str | None = None
    billing_schedules: Listed[Details] = ()
    billing_thresholds: Details | None = None
    pause_collection: Details | None = None
    pending_update: Details | None = None
    pending_invoice_item_interval: Details | None = None
    application_fee_percent: Decimal | None = None
    transfer_data: Details | None = None
    on_behalf_of: str | None = None
    managed_payments: Details | None = None
    presentment_details: Details | None = None

    @property
    def moved(self) -> bool:
        return self.status in ENDED and (self.cancellation_details or {}).get("comment") == MOVED

    @property
    def period_end(self) -> datetime:
        return min(item.current_period_end for item in self.items)

    @property
    def on_terms(self) -> bool:
        return self.collection_method == "send_invoice"


class _OfSubscription(Value):
    id: str
    customer: str | None = None
    currency: str
    parent: Details | None = None

    @property
    def subscription(self) -> str | None:
        return ((self.parent or {}).get("subscription_details") or {}).get("subscription")


class Invoice(_OfSubscription):
    status: str
    created: datetime
    collection_method: str
    amount_remaining: int
    amount_paid: int
    pre_payment_credit_notes_amount: int
    attempted: bool
    auto_advance: bool | None = None
    due_date: datetime | None = None
    undecided: bool = False
    """A payment of it is under way. Stripe gives that apart from the invoice."""


class InvoiceItem(_OfSubscription):
    amount: int
    proration: bool
    discountable: bool
    discounts: Listed[str] = ()
    tax_rates: Listed[TaxRate] = ()
    invoicing_rules: Listed[Details] = ()


class BalanceTransaction(Value):
    id: str
    type: str
    amount: int
    currency: str
    ending_balance: int
    invoice: str | None = None
    description: str | None = None


class Preview(Value):
    currency: str
    total: int
    amount_due: int
    total_taxes: Listed[Details] = ()
    total_discount_amounts: Listed[Details] = ()
    period_end: datetime
    """When it would be issued."""


class CustomerBilling(Value):
    """All that Stripe holds about what one customer will be billed."""

    customer: Customer
    subscriptions: tuple[Subscription, ...] = ()
    invoices: tuple[Invoice, ...] = ()
    """Those that are open or drafts, and any that was asked for by id."""
    pending_items: tuple[InvoiceItem, ...] = ()
    deleted_items: frozenset[str] = frozenset()
    """Among those that were asked for by id."""
    credit_grants: tuple[str, ...] = ()
    future_schedules: tuple[str, ...] = ()
