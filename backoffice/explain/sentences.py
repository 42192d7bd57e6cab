"""The sentence that `explain` prints for each event. The feed's short lines are in cli/narration.py."""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

from adapters.formats import cash, number
from backoffice.explain.words import (
    ATTENTION,
    COMMAND_PHRASES,
    DROPS,
    NOTICE_TITLES,
    SHOWN_ERASED,
    balance_in_words,
    discount_terms,
    holding,
    listed,
    shown,
    spelled,
    when,
)
from duebook.commands import AdjustBalance, ApplyCoupon, CreditInvoice, ReissueInvoice, RemoveDiscount, SetDiscount
from duebook.events import Event
from duebook.events import EventType as Of
from duebook.money import Money
from duebook.prices import PriceTable
from rules.calendar import in_days
from rules.e_invoices import OBSTACLES
from rules.price_forms import price_of
from rules.steps import StepKind

_DECLINES = {
    "soft": "It may be tried again",
    "hard": "That is final: it is skipped until it is stored again",
    "authentication_required": "The bank wants the customer to confirm, which the link to pay lets them do",
}
_SKIPS = {
    "hard_decline": "it was declined for good, and has not been stored again",
    "attempt_cap": "it has failed as often as card networks allow (10 times in a day, or 20 in 30 days)",
}
_VOIDS = {
    "forgiven": "the seller forgave it",
    "uncollectible": "it was still unpaid at permanent suspension",
    "cancelled": "what it was for was cancelled",
}
_WITHOUT_PDF = {"too_large": "the mail server found it too large", "not_printed": "they could not be printed"}
_NOTICE_SUMS = {
    **dict.fromkeys(("trial_started", "trial_ending"), ", with a first invoice of {},"),
    "price_change": ", with a cost of {} a period,",
}
_STATUSES = {
    "trialing": "is in a free trial, with full access",
    "active": "is active",
    "grace": "is in grace: overdue, with full access",
    "suspended": "is suspended, for it is still unpaid and its grace has run out",
    "permanently_suspended": "is permanently suspended, for it is still unpaid after the final warning",
    "paused": "is paused, for all its seats were removed",
    "cancelled": "is cancelled",
}
_SETTINGS = {"net_days": "payment terms", "po_number": "purchase order", "dunning": "dunning policy"}
_ISSUES = {
    "renewal": "a renewal",
    "purchase": "a purchase",
    "usage": "usage",
    "service": "a service",
    "closing": "what its last period left owing",
}


class EventFields(dict[str, Any]):
    """An event's fields for a template. A null field is absent from the feed."""

    def __init__(self, event: Event) -> None:
        who = _who(event)
        super().__init__(shown(event.details), subscription=event.subscription, account=event.account, who=who)
        self.event = event
        if "amount" in self and "currency" in self:
            self["sum"] = cash(self["amount"].removeprefix("-"), self["currency"])

    def __missing__(self, name: str) -> str:
        return "unknown"

    def maybe(self, name: str, template: str) -> str:
        value = self.get(name)
        return template.format(listed(value) if isinstance(value, list) else value) if value else ""


def _who(event: Event) -> str:
    """Whoever sends a command in a contact's name is named too."""
    actor = event.actor or SHOWN_ERASED
    if event.by is None:
        return "The seller" if event.actor is None else f"The seller ({actor})"
    contact = event.by or f"A contact ({SHOWN_ERASED})"
    return f"{contact} (through {event.actor})" if event.actor else contact


def _asked(it: EventFields) -> str:
    reason = it.maybe("reason", ", with the reason “{}”")
    return f"{it['who']} asked to {spelled(it['command'], COMMAND_PHRASES)}{it.maybe('now', ' at once')}{reason}"


def _status(it: EventFields) -> str:
    status, before = it["status"], it.get("previous")
    if it.event.cause == "import":
        return f"Subscription {it['subscription']} was imported by {it['who'].replace('The', 'the', 1)}, as {status}."
    if status == "active" and before == "trialing":
        return f"Its trial is over, and subscription {it['subscription']} is active."
    if status == "cancelled" and it.event.cause == StepKind.END_TRIAL:
        return f"Its trial ended with no payment method, so subscription {it['subscription']} is cancelled."
    if status == "active" and before:
        return f"Subscription {it['subscription']} is active again."
    if status == "grace" and before != "suspended":
        why = "An invoice is past its due date" if it.event.cause == StepKind.FALL_DUE else "No method paid"
        return f"{why}, so subscription {it['subscription']} {_STATUSES[status]}."
    return f"Subscription {it['subscription']} {_STATUSES.get(status) or 'is ' + spelled(status)}."


def _scheduled(it: EventFields) -> str:
    if "cancel_at" in it:
        return f"It will be cancelled at the period's end, on {when(it['cancel_at'])}."
    if not (it.get("next_seats") or it.get("next_plan")):
        return "It will pause at the period's end, with no seats."
    held = holding(it.get("next_plan"), it.get("next_seats", {}))
    return f"From the next billing date it has {held}, {it['next_cycle']}."


def _price_set(it: EventFields) -> str:
    what = f"a {it['product']} seat" if "product" in it else f"plan {it['plan']}"
    price = it["price"]
    if isinstance(price, dict):
        price = price_of(PriceTable.model_validate(price), it["currency"]).in_words()
    if "meter" in it:
        return f"From the next renewal, the price of meter {it['meter']} is {price}, for each month."
    return f"From the next renewal, the {it['cycle']} price of {what} is {price}."


def _repriced(it: EventFields) -> str:
    before = cash(it["previous"], it["currency"])
    cost = f"still costs {before}" if before == it["sum"] else f"costs {it['sum']} in place of {before}"
    return (
        f"The catalogue's prices apply from {when(it['effective_at'])}: a period {cost}, before discount and added tax."
    )


def _plan_changed(it: EventFields) -> str:
    if "plan" not in it:
        return f"It left plan {it['previous']}."
    return f"Plan {it['plan']} took effect{it.maybe('previous', ', in place of {}')}."


def _discounted(it: EventFields) -> str:
    return f"It got {discount_terms(it.get('percent') or it['sum'], it.get('coupon'), it.get('periods'))}."


def _discount_ended(it: EventFields) -> str:
    what = f"The discount{it.maybe('coupon', ' of coupon {}')}"
    if it.event.cause in (ApplyCoupon.do, SetDiscount.do):
        return f"{what} was replaced."
    if it.event.cause == RemoveDiscount.do:
        return f"{what} was removed."
    return f"{what} ended: it has no period left, or is not for this plan and cycle."


def _balance_changed(it: EventFields) -> str:
    moved = f"{'fell' if it['amount'].startswith('-') else 'rose'} by {it['sum']}{it.maybe('invoice', ' with {}')}"
    moved = moved + " with the adjustment" if it.event.cause == AdjustBalance.do else moved
    return f"The account's balance {moved}, to {balance_in_words(Money.parse(it['balance'], it['currency']))}."


def _issued(it: EventFields) -> str:
    if totals := it.get("totals"):
        return f"{it['invoice']} listed the month's fees: {listed([cash(due, unit) for unit, due in totals.items()])}."
    what = "what was owed at the import" if it.event.cause == "import" else spelled(it["kind"], _ISSUES)
    total = it.get("total", "0")
    due = f", with {cash(it['due'], it['currency'])} due" if it.get("due", total) != total else ""
    issued = f"was issued in place of {it['replaces']}" if "replaces" in it else f"was issued for {what}"
    terms = f" Its due date is {when(it['due_at'])}." if "due_at" in it else ""
    return f"{it['invoice']} {issued}: {cash(total, it['currency'])}{due}.{terms}{_ordinary(it)}"


def _ordinary(it: EventFields) -> str:
    return f" It is not an e-invoice: {spelled(code, OBSTACLES)}." if (code := it.get("no_e_invoice")) else ""


def _credited(it: EventFields) -> str:
    why = {CreditInvoice.do: " No money moved.", ReissueInvoice.do: " That cancels it, so that it can be replaced."}
    issued = f"was issued for {cash(it['total'], it['currency'])} of {it['invoice']}"
    return f"Credit note {it['credit_note']} {issued}.{why.get(it.event.cause or '', '')}{_ordinary(it)}"


def _opened(it: EventFields) -> str:
    terms = it.maybe("net_days", ", on terms of net {}") + it.maybe("dunning", ", with dunning policy {}")
    return f"Account {it['account']} was opened, in {it['currency']}{terms}."


def _planned(it: EventFields) -> str:
    if "pay_at" not in it:
        return f"Auto pay stopped for {it['invoice']}, which now waits for the customer."
    payer = f", from its manager {it['payer']}" if it["payer"] != it["account"] else ""
    return f"Auto pay was set to collect {it['invoice']} on {when(it['pay_at'])}{payer}."


def _paid(it: EventFields) -> str:
    how = "was paid by hand" if it["method"] == "offline" else f"was charged to {it['method']}"
    return f"{it['sum']} {how}{it.maybe('invoices', ' for {}')}{it.maybe('reference', ' (reference {})')}."


def _declined(it: EventFields) -> str:
    tried = f"{it['sum']} was tried on {it['method']}{it.maybe('invoices', ' for {}')}"
    return f"{tried}, and declined{it.maybe('gateway_code', ' ({})')}. {spelled(it['reason'], _DECLINES)}."


def _refunded(it: EventFields) -> str:
    how = "was credited, to be returned by hand" if it["method"] == "offline" else f"went back to {it['method']}"
    return f"{it['sum']} of {it['invoice']} {how}, with credit note {it['credit_note']}."


def _mailed(it: EventFields) -> str:
    return f"{_notice_about(it, it.event.type.removeprefix('notice.'))} was mailed to {listed(it['to'])}."


def _notice_about(it: EventFields, notice: str) -> str:
    if notice == "reissue" and it.get("invoices"):
        return f"The corrected invoice {it['invoices'][0]}{it.maybe('credit_note', ', with credit note {},')}"
    # A credit note's `invoices` is the one that it credits, and not its own number.
    invoices = it.maybe("invoices", " for invoice {}" if notice in ("refund", "credit_note") else " ({})")
    numbers = it.maybe("credit_note", " {}") + invoices
    amount = _NOTICE_SUMS.get(notice, " of {}").format(it["sum"]) if "sum" in it else ""
    return f"The {spelled(notice, NOTICE_TITLES)}{amount}{numbers}"


def _notice(it: EventFields) -> str:
    return f"The {spelled(it['notice'], NOTICE_TITLES)}"


def _dropped(it: EventFields) -> str:
    why = spelled(it["reason"], DROPS) + it.maybe("code", " ({})")
    return f"{_notice(it)} was not sent{it.maybe('to', ' to {}')}: {why}."


def _template_failed(it: EventFields) -> str:
    what = it.get("document") or f"the {spelled(it['notice'], NOTICE_TITLES)}"
    return f"The template {it['template']} failed for {what} ({it['error']}), so the built-in one was used."


def _held(it: EventFields) -> str:
    if it.get("restored"):
        return "All billing was held, for the books were found to be older than what the workflows had seen."
    return f"Billing was held for {'this account' if it['account'] else 'all accounts'}: nothing is charged meanwhile."


SENTENCES: dict[str, str | Callable[[EventFields], str]] = {
    Of.COMMAND_ACCEPTED: lambda it: f"{_asked(it)}.",
    Of.COMMAND_REFUSED: lambda it: f"{_asked(it)}, and was refused ({it['code']}): {it['message']}",
    Of.ACCOUNT_OPENED: _opened,
    Of.ACCOUNT_UPDATED: lambda it: (
        f"The account's {listed([spelled(name, _SETTINGS) for name in it['fields']])} changed."
    ),
    Of.ACCOUNT_DELETED: "The account was deleted. Its invoices are kept.",
    Of.ACCOUNT_ERASED: "The account's personal data was erased, apart from what its invoices show.",
    Of.ERASURE_FINISHED: "The erasure is finished, and Temporal was told to delete the account's closed runs.",
    Of.CONTACT_SET: lambda it: (
        f"{it['email']} is {'an administrator' if it.get('admin') else 'a contact'}, and gets "
        + (f"mail about {listed([spelled(group) for group in it['notices']])}." if it.get("notices") else "no notices.")
    ),
    Of.CONTACT_REMOVED: "{email} is no longer a contact.",
    Of.METHOD_ADDED: lambda it: (
        f"Method {it['method']} was stored, at {it['gateway']}{it.maybe('expires', ' until {}')}."
    ),
    Of.METHOD_UPDATED: lambda it: (
        f"Its gateway cancelled {it['method']}, so it is skipped until it is stored again."
        if it.get("blocked")
        else f"Its gateway sent new details for {it['method']}{it.maybe('expires', ': it lasts until {}')}."
    ),
    Of.METHOD_PRIMARY: "{method} became the primary method.",
    Of.METHOD_REMOVED: "Method {method} was removed.",
    Of.METHOD_DETACHED: "Its gateway forgot {method}.",
    Of.METHOD_SKIPPED: lambda it: f"{it['method']} was skipped: {spelled(it['reason'], _SKIPS)}.",
    Of.SUBSCRIPTION_STATUS: _status,
    Of.SUBSCRIPTION_UPDATED: "The subscription's metadata changed.",
    Of.SUBSCRIPTION_SCHEDULED: _scheduled,
    Of.SUBSCRIPTION_PRICE: _price_set,
    Of.SUBSCRIPTION_REPRICED: _repriced,
    Of.PLAN_CHANGED: _plan_changed,
    Of.PLAN_PRORATED: "The upgrade to {plan} costs {sum}, which is too small to charge and joins the next invoice.",
    Of.TRIAL_SCHEDULED: lambda it: f"The trial was set to end on {when(it['trial_end'])}.",
    Of.DISCOUNT_STARTED: _discounted,
    Of.DISCOUNT_ENDED: _discount_ended,
    Of.CHARGE_ADDED: "A one-off charge of {sum}, “{description}”, joins the next invoice.",
    Of.USAGE_THRESHOLD: lambda it: (
        f"Meter {it['meter']} reached {it['percent']}% of the month's allowance, at {number(Decimal(it['quantity']))}."
    ),
    Of.USAGE_VOIDED: lambda it: (
        f"Usage event {it['usage']}, of {number(Decimal(it['quantity']))} on meter {it['meter']}, was taken back."
    ),
    Of.SUBSCRIPTION_DEADLINES: lambda it: (
        f"Unless it is paid: suspension on {when(it['suspends_at'])}; the final warning on {when(it['warns_at'])}; "
        f"permanent suspension on {when(it['ends_at'])}."
    ),
    Of.SEATS_CHANGED: "Usable seats of {product}: {usable}.",
    Of.SEATS_PRORATED: lambda it: (
        f"The added seats of {it['product']} cost {in_days(it['working'])} = {it['sum']}, which joins the next invoice."
    ),
    Of.SEAT_ASSIGNED: "{user} got a seat of {product}.",
    Of.SEAT_UNASSIGNED: "{user} no longer has a seat of {product}.",
    Of.INVOICE_ISSUED: _issued,
    Of.INVOICE_SCHEDULED: _planned,
    Of.INVOICE_UNTAXED: "{invoice} has no tax, because the account has no country.",
    Of.INVOICE_PAID: "{invoice} is paid.",
    Of.INVOICE_VOIDED: lambda it: f"{it['invoice']} was voided: {spelled(it['reason'], _VOIDS)}.",
    Of.INVOICE_OVERDUE: lambda it: (
        f"{it['invoice']} reached its due date with {cash(it['due'], it['currency'])} unpaid."
    ),
    Of.INVOICE_KEPT_OPEN: "{invoice} stays owed, as its dunning policy says. It is not charged again by itself.",
    Of.CREDIT_NOTE_ISSUED: _credited,
    Of.BALANCE_CHANGED: _balance_changed,
    Of.PAYMENT_SUCCEEDED: _paid,
    Of.PAYMENT_FAILED: _declined,
    Of.PAYMENT_PENDING: "{sum} was tried on {method}, with no answer. Nothing else is tried until the gateway tells.",
    Of.PAYMENT_ABANDONED: "The gateway shows no trace of the {sum} tried on {method}, so that attempt was given up.",
    Of.PAYMENT_BLOCKED: (
        "{sum} could not be tried on {method}: the gateway rejected the seller's own set-up ({gateway_code}). "
        "That is no decline."
    ),
    Of.PAYMENT_RETURNED: "{sum} had arrived for an attempt that was given up, and went back to {method}.",
    Of.PAYMENT_REVERSED: lambda it: (
        f"{it['sum']} of {it['invoice']} came back to the seller: a dispute was won."
        if it["amount"].startswith("-")
        else f"{it['sum']} of {it['invoice']} went back at the gateway, by a chargeback or a refund made there."
    ),
    Of.REFUND_PENDING: "A refund of {sum} to {method} got no answer, so the gateway will be asked again.",
    Of.REFUND_SUCCEEDED: _refunded,
    Of.REFUND_FAILED: "The gateway turned down a refund of {sum} to {method} ({gateway_code}).",
    Of.CREDITS_CHANGED: "The SMS balance became {balance}.",
    Of.SMS_RECORDED: "Message {sms} was logged as {status}, at no cost.",
    Of.FEE_RECORDED: "Collection {collection} was recorded, with a fee of {sum}.",
    Of.BILLING_HELD: _held,
    Of.BILLING_RELEASED: lambda it: f"Billing was released for {'this account' if it['account'] else 'all accounts'}.",
    Of.POLICY_RECORDED: "Policy {policy} came into force.",
    Of.GATEWAYS_RECORDED: "The live gateways in use were recorded.",
    Of.ATTENTION_NEEDED: lambda it: f"A person was asked to look: {spelled(it['reason'], ATTENTION).rstrip('.')}.",
    Of.WORKFLOW_INTERRUPTED: "{message}",
    Of.TEMPLATE_FAILED: _template_failed,
    Of.WEBHOOK_DISABLED: "Endpoint {endpoint} was disabled ({reason}). `duebook webhooks replay {endpoint}` goes on.",
    Of.MAIL_DELAYED: lambda it: f"{_notice(it)} had failed for an hour ({it['code']}), and was still being tried.",
    Of.MAIL_DROPPED: _dropped,
    Of.MAIL_WITHOUT_PDF: lambda it: f"{_notice(it)} went without its PDFs: {spelled(it['reason'], _WITHOUT_PDF)}.",
    Of.MAIL_REQUEUED: lambda it: f"{_notice_about(it, it['notice'])} was put in the outbox again.",
    **{kind: _mailed for kind in Of if kind.startswith("notice.")},
}


def sentence(event: Event) -> str:
    """A type with no sentence here is described by its documented meaning, or failing that by its name."""
    wording = SENTENCES.get(event.type)
    if wording is None:
        meaning = next((kind.meaning for kind in Of if kind == event.type), f"The feed has an event {event.type}.")
        return " ".join([meaning, *(f"Its {spelled(name)}: {value}." for name, value in event.details.items())])
    return wording.format_map(EventFields(event)) if isinstance(wording, str) else wording(EventFields(event))
