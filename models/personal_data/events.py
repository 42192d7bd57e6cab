"""Which fields of events are personal. A test fails for a field that is not classified here."""

from collections.abc import Container
from typing import Any

from duebook.events import EventType
from models.payments import OFFLINE
from models.personal_data import ERASED

_PERSONAL = {
    EventType.COMMAND_ACCEPTED: "reason",
    EventType.COMMAND_REFUSED: "reason message",
    EventType.CONTACT_SET: "email",
    EventType.CONTACT_REMOVED: "email",
    EventType.METHOD_ADDED: "expires",
    EventType.METHOD_UPDATED: "expires",
    EventType.SEAT_ASSIGNED: "user",
    EventType.SEAT_UNASSIGNED: "user",
    EventType.CHARGE_ADDED: "description",
    EventType.PAYMENT_SUCCEEDED: "reference",
    **{kind: "to" for kind in EventType if "to" in kind.fields},
}
PERSONAL = {kind.value: names.split() for kind, names in _PERSONAL.items()}
PLAIN = """admin amount attempt balance blocked cancel_at changed clock code collection command commands coupon
    credit_note currency cycle document due due_at dunning e_invoice effective_at endpoint ends_at error fields gateway
    gateway_code gateways how invoice invoices kind lines meter method net_days next_cycle next_plan next_seats
    no_e_invoice notice notices now pay_at payer percent period_end period_start periods plan policy previous price
    product quantity replaces restored run sms status suspends_at tax taxes template total totals trial_end usable usage
    warns_at workflow working"""
"""In every type that has them, these hold ids, codes, sums, instants or a part of an invoice."""
PLAIN_HERE = {
    EventType.METHOD_SKIPPED: "reason",
    EventType.INVOICE_VOIDED: "reason",
    EventType.PAYMENT_FAILED: "reason reference",
    EventType.POLICY_RECORDED: "reason",
    EventType.GATEWAYS_RECORDED: "reason",
    EventType.ATTENTION_NEEDED: "reason",
    EventType.WORKFLOW_INTERRUPTED: "message",
    EventType.WEBHOOK_DISABLED: "reason",
    EventType.MAIL_DROPPED: "reason",
    EventType.MAIL_WITHOUT_PDF: "reason",
}
"""Names that are personal in other types. Here Duebook or a gateway writes them, or the event has no account."""


def erased_details(kind: str, details: dict[str, Any], invoiced: Container[str]) -> dict[str, Any]:
    """A charge's description stays if it is among those `invoiced`, and so does a gateway's reference."""
    if kind == EventType.CHARGE_ADDED and details.get("description") in invoiced:
        return details
    if kind == EventType.PAYMENT_SUCCEEDED and details.get("method") != OFFLINE:
        return details
    return details | {name: [] if name == "to" else ERASED for name in PERSONAL.get(kind, ()) if name in details}
