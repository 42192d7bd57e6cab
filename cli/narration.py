"""Events as short dated lines, to be scanned by the hundred.

`explain`'s sentences give reasons and name their subject, so most would wrap in a feed. An event type that has no
shorter line here uses that sentence.
"""

from collections.abc import Iterable, Mapping
from datetime import datetime
from decimal import Decimal
from typing import Any

from adapters import formats
from backoffice.explain import sentences
from backoffice.explain.words import holding, shown
from cli.output import Style, counted, print_json, say
from duebook.events import Event
from models.payments import OFFLINE

Entry = Mapping[str, Any]
"""An event's JSON. With `as_json`, also a line of the sandbox's log."""

_SENTENCES: dict[str, tuple[str, Style]] = {
    "command.accepted": ("Command {command}{who}{because}", "bold"),
    "command.refused": ("Command {command}{who} refused: {message}", "bad"),
    "account.updated": ("Account changed: {fields}", ""),
    "account.deleted": ("Account deleted", "warn"),
    "account.erased": ("Personal data erased", "warn"),
    "erasure.finished": ("Erasure finished", ""),
    "contact.set": ("Contact {email} set", ""),
    "contact.removed": ("Contact {email} removed", ""),
    "method.added": ("Method {method} added", ""),
    "method.updated": ("Method {method} updated by its gateway", ""),
    "method.primary": ("Method {method} is the primary", ""),
    "method.removed": ("Method {method} removed", ""),
    "method.detached": ("Method {method} detached at its gateway", "dim"),
    "method.skipped": ("Method {method} passed over: {reason}", "warn"),
    "subscription.deadlines": ("Unless paid: suspension on {suspends_at}, for good on {ends_at}", "warn"),
    "seats.prorated": ("{amount} for {quantity} × {product} waits for the next invoice: {working}", ""),
    "seat.assigned": ("{user} has a seat of {product}", ""),
    "invoice.scheduled": ("Invoice {invoice} will be paid automatically on {pay_at}", ""),
    "invoice.overdue": ("Invoice {invoice} is past its due date, with {due} unpaid", "bad"),
    "invoice.kept_open": ("Invoice {invoice} stays open, and nothing more is tried", "warn"),
    "credit_note.issued": ("Credit note {credit_note} for {total} of invoice {invoice}", ""),
    "invoice.untaxed": ("Invoice {invoice} has no tax: the account has no country", "warn"),
    "invoice.paid": ("Invoice {invoice} paid", ""),
    "invoice.voided": ("Invoice {invoice} voided: {reason}", "warn"),
    "payment.succeeded": ("{amount} paid by {method}", "good"),
    "payment.failed": ("{amount} declined on {method} ({reason}, {gateway_code})", "bad"),
    "payment.pending": ("{amount} on {method} is undecided (attempt {attempt})", "warn"),
    "payment.abandoned": ("{amount} on {method} never reached the gateway", "warn"),
    "payment.blocked": ("{amount} on {method}: the gateway rejected the seller's set-up ({gateway_code})", "bad"),
    "payment.returned": ("{amount} arrived late on {method}, and went back", "warn"),
    "payment.reversed": ("{amount} of invoice {invoice} went back at the gateway", "warn"),
    "refund.pending": ("A refund of {amount} to {method} is undecided", "warn"),
    "refund.succeeded": ("{amount} of invoice {invoice} refunded to {method}, credit note {credit_note}", "good"),
    "refund.failed": ("A refund of {amount} to {method} was turned down ({gateway_code})", "bad"),
    "credits.changed": ("SMS credits: {balance}", ""),
    "sms.recorded": ("Message {sms} is {status}", ""),
    "usage.threshold": ("Meter {meter} is at {quantity}, and has reached {percent}% of its allowance", "warn"),
    "usage.voided": ("Usage event {usage} taken back: {quantity} on meter {meter}", "warn"),
    "fee.recorded": ("Collection {collection} recorded: {amount}", ""),
    "billing.held": ("Billing held", "warn"),
    "billing.released": ("Billing released", "good"),
    "policy.recorded": ("Policy {policy} is in force", "warn"),
    "gateways.recorded": ("The live gateways are {gateways}", "warn"),
    "attention.needed": ("A person should look: {reason}", "bad"),
    "workflow.interrupted": ("{message}", "warn"),
    "template.failed": ("Template {template} failed ({error}); the built-in one was used", "bad"),
    "webhook.disabled": ("Webhook endpoint {endpoint} disabled: {reason}", "bad"),
    "mail.delayed": ("Mail delayed: {notice} ({code})", "warn"),
    "mail.without_pdf": ("Mail sent without PDFs: {notice} ({reason})", "warn"),
    "mail.requeued": ("Mail queued again: {notice}", ""),
    "mail.dropped": ("Mail not sent: {notice} ({reason})", "warn"),
}
_NOTICE_SUMS = {
    **dict.fromkeys(("notice.trial_started", "notice.trial_ending"), ", first invoice {}"),
    "notice.price_change": " to {}",
}
_STATUSES: dict[str, tuple[str, Style]] = {
    "trialing": ("Subscription in a trial", "good"),
    "active": ("Subscription active", "good"),
    "grace": ("Subscription in grace: overdue, with full access", "warn"),
    "suspended": ("Subscription suspended", "bad"),
    "permanently_suspended": ("Subscription suspended for good", "bad"),
}


def print_events(entries: Iterable[Entry], *, as_json: bool = False, named: bool = True) -> int:
    """Under a heading for each day, and `named` by subscription or account. Returns how many there were."""
    day, count = None, 0
    for entry in entries:
        count += 1
        if as_json:
            print_json(entry)
            continue
        at = datetime.fromisoformat(entry["at"])
        if at.date() != day:
            say(formats.day(at), style="bold")
            day = at.date()
        name = [entry.get("subscription") or entry.get("account") or "all accounts", ""] if named else []
        say((f"  {at:%H:%M} ", "dim"), *name, sentence(entry))
    return count


def sentence(entry: Entry) -> tuple[str, Style]:
    kind, words = entry["type"], _Words(entry)
    if kind.startswith("notice."):
        about = _NOTICE_SUMS.get(kind, " of {}").format(words["amount"]) if "amount" in entry else ""
        return f"Mail to {words['to']}: {kind.removeprefix('notice.').replace('_', ' ')}{about}", "dim"
    match kind:
        case "subscription.status":
            return _STATUSES.get(entry["status"], (f"Subscription {words['status']}", "warn"))
        case "subscription.scheduled" if entry.get("cancel_at"):
            return f"Ends on {words['cancel_at']}", "warn"
        case "subscription.scheduled":
            held = holding(entry.get("next_plan"), entry.get("next_seats", {}))
            return f"From the next billing date: {held}, {words['next_cycle']}", ""
        case "account.opened":
            terms = [entry.get("net_days") and "net {net_days}", entry.get("dunning") and "dunning policy {dunning}"]
            return ", ".join(filter(None, ["Account opened in {currency}", *terms])).format_map(words), ""
        case "payment.succeeded" if entry["method"] == OFFLINE:
            return f"{words['amount']} recorded as received for invoice {words['invoices']}", "good"
        case "invoice.issued":
            return _issued(entry), ""
        case "invoice.scheduled" if not entry.get("pay_at"):
            return f"Invoice {entry['invoice']} will no longer be paid automatically", ""
        case "method.updated" if entry.get("blocked"):
            return f"Method {entry['method']} cancelled by its gateway", "warn"
        case "payment.reversed" if entry["amount"].startswith("-"):
            won = formats.cash(entry["amount"].removeprefix("-"), entry["currency"])
            return f"{won} of invoice {entry['invoice']} came back: a dispute was won", "good"
        case "billing.held" if entry.get("restored"):
            return "Billing held: the books are older than the workflows", "bad"
    if kind in _SENTENCES:
        template, style = _SENTENCES[kind]
        return template.format_map(words), style
    if kind in sentences.SENTENCES:
        return sentences.sentence(Event.model_validate(entry)).removesuffix("."), ""
    return " ".join([kind, *(f"{name}={words[name]}" for name in entry if name not in Event.model_fields)]), ""


def _issued(entry: Entry) -> str:
    totals = entry.get("totals") or {entry["currency"]: entry["total"]}
    words, lines = _Words(entry), entry.get("lines", ())
    covers = f", {words['period_start']} – {words['period_end']}" if "period_start" in entry else ""
    if not covers and lines:
        covers = f": {lines[0]['description'] if len(lines) == 1 else counted(len(lines), 'line')}"
    total = " + ".join(formats.cash(amount, currency) for currency, amount in totals.items())
    text = f"Invoice {entry['invoice']} for {total} ({entry['kind']}{covers})"
    if entry.get("replaces"):
        text += f", in place of {entry['replaces']}"
    if entry.get("due_at") and Decimal(entry["due"]):
        text += f", {'' if entry['due'] == entry['total'] else words['due'] + ' '}due on {words['due_at']}"
    return text


class _Words(dict[str, str]):
    """An entry's fields as people read them."""

    def __init__(self, entry: Entry) -> None:
        self.entry = shown(entry)

    def __missing__(self, name: str) -> str:
        entry, value = self.entry, self.entry.get(name)
        if name == "who":
            return f" by {who}" if (who := entry.get("by") or entry.get("actor")) else ""
        if name == "because":
            return f": {entry['reason']}" if entry.get("reason") else ""
        if value is None:
            return "unknown"
        if name in ("amount", "due", "total") and "currency" in entry:
            return formats.cash(value, entry["currency"])
        if name == "quantity":
            return formats.number(Decimal(value))
        if name.endswith("_at") or name.startswith("period_"):
            return formats.day(datetime.fromisoformat(value))
        return ", ".join(map(str, value)) if isinstance(value, list) else str(value)
