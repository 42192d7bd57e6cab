"""What keeps a customer at Stripe whatever billing.toml says, for good or for a while."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from adapters.gateways.stripe.billing_objects import Customer, CustomerBilling, Method, Subscription
from backoffice.importing.stripe.findings import Finding

MOVABLE = ("trialing", "active", "past_due", "unpaid")
_SETTINGS = {
    "schedule": "It follows a subscription schedule. Release the schedule at Stripe, or wait for its end.",
    "pause_collection": "Its collection is paused. Resume or cancel it at Stripe.",
    "billing_schedules": "It is billed ahead by a billing schedule.",
    "pending_invoice_item_interval": "Its pending items are invoiced between renewals. Turn that off at Stripe.",
    **dict.fromkeys(
        ("application_fee_percent", "transfer_data", "on_behalf_of"),
        "It pays another account through Connect, which Duebook does not support.",
    ),
}
_METHOD_NAMES = {"sepa_debit": "SEPA Direct Debit", "us_bank_account": "ACH", "bank_account": "ACH", "link": "Link"}


def method_of(subscription: Subscription, customer: Customer) -> Method | None:
    """In the order in which Stripe looks for one."""
    own = subscription.default_payment_method or subscription.default_source
    return own or customer.invoice_settings.default_payment_method or customer.default_source


def obstacles(billing: CustomerBilling) -> Iterator[Finding]:
    customer = billing.customer
    for reason in _of_customer(billing):
        yield Finding("stays", customer.id, reason)
    for subscription in billing.subscriptions:
        if subscription.status == "incomplete":
            yield Finding("later", subscription.id, "Its first payment is not complete.")
        for reason in _of_subscription(subscription, customer):
            yield Finding("stays", subscription.id, reason)
    for name in billing.future_schedules:
        yield Finding("stays", name, "A subscription is scheduled to start. Cancel the schedule, or wait for its end.")
    for name in billing.credit_grants:
        yield Finding("stays", name, "It is a credit grant. Expire it, and add what is left to the customer's balance.")
    for item in billing.pending_items:
        if item.discounts or item.invoicing_rules:
            yield Finding("stays", item.id, "A pending item has a discount or a rule of its own. Invoice it at Stripe.")


def reasons_to_wait(billing: CustomerBilling, now: datetime, margin: timedelta) -> Iterator[Finding]:
    """A held copy can be made meanwhile."""
    for each in billing.subscriptions:
        if not each.ended_at and each.period_end <= now + margin:
            yield Finding("later", each.id, f"Its period ends within {margin / timedelta(hours=1):g} h.")
        if each.pending_update:
            yield Finding("later", each.id, "A change to it is waiting for a payment.")
    live = {each.id for each in billing.subscriptions}
    for invoice in billing.invoices:
        if invoice.status == "draft" and (invoice.auto_advance or invoice.subscription in live):
            yield Finding("later", invoice.id, "An invoice is still a draft. Wait for Stripe, or finalize it there.")
        automatic = invoice.status == "open" and invoice.collection_method == "charge_automatically"
        if invoice.undecided or (automatic and invoice.auto_advance and not invoice.attempted):
            yield Finding("later", invoice.id, "A payment is undecided.")


def _of_customer(billing: CustomerBilling) -> Iterator[str]:
    customer, subscriptions = billing.customer, billing.subscriptions
    if not subscriptions:
        return
    if not customer.email:
        yield "The customer has no email address, which an account needs. Add one at Stripe."
    currencies = {each.currency for each in subscriptions} | {each.currency for each in billing.pending_items}
    currencies |= {currency for currency, credit in (customer.invoice_credit_balance or {}).items() if credit}
    if len(currencies | ({customer.currency} if customer.balance and customer.currency else set())) > 1:
        yield "The customer has subscriptions, items or balances in several currencies, and an account has one."
    if len({each.days_until_due if each.on_terms else None for each in subscriptions}) > 1:
        yield "The customer's subscriptions have different payment terms, and an account has one."
    methods = (method_of(each, customer) for each in subscriptions if not each.on_terms)
    if len({method.id for method in methods if method}) > 1:
        yield "The customer's subscriptions pay with different methods, and an account has one primary. Choose it."
    if any(((customer.cash_balance or {}).get("available") or {}).values()):
        yield "Stripe holds money from the customer's bank transfers. Apply or refund its cash balance."


def _of_subscription(subscription: Subscription, customer: Customer) -> Iterator[str]:
    items, end = subscription.items, subscription.period_end
    if subscription.status not in (*MOVABLE, "incomplete"):
        yield f"It is {subscription.status} at Stripe. Resume or cancel it there."
    yield from dict.fromkeys(reason for name, reason in _SETTINGS.items() if getattr(subscription, name))
    if len({(item.current_period_start, item.current_period_end) for item in items}) > 1:
        yield "Its items have different periods, and a subscription here has one."
    if subscription.billing_thresholds or any(item.billing_thresholds for item in items):
        yield "It has billing thresholds, and Duebook invoices only at a month's end. Remove them at Stripe."
    if (subscription.managed_payments or {}).get("enabled"):
        yield "Stripe is its merchant of record."
    if (subscription.presentment_details or {}).get("presentment_currency") not in (None, subscription.currency):
        yield "Stripe converts its invoices into the customer's own currency, and Duebook has no exchange rates."
    if subscription.cancel_at not in (None, end):
        yield "It is set to cancel on another date than its period's end."
    if any(item.current_trial for item in items):
        yield "An item has a trial offer, and a trial here is free and for the whole subscription."
    elif subscription.status == "trialing" and not subscription.trial_end == subscription.billing_cycle_anchor == end:
        yield "Its billing dates do not count from its trial's end. It can move once the trial is over."
    if not subscription.on_terms and (method := method_of(subscription, customer)):
        if method.card is None:
            name = _METHOD_NAMES.get(method.type, method.type)
            yield f"It pays by {name}, and Duebook charges only cards. It can move with a card, or on payment terms."
        elif method.card.country == "IN":
            yield "Its card was issued in India, and Duebook does not use the e-mandate that such a card needs."
