"""Every event. Each change to the books writes one to the feed."""

from typing import TYPE_CHECKING, Any, Self

from pydantic import BaseModel, ConfigDict

from duebook.enums import OpenEnum
from duebook.fields import Instant
from duebook.notices import NOTICES


class EventType(OpenEnum):
    """An event's name, with what it means and its further fields."""

    meaning: str
    fields: tuple[str, ...]

    def __new__(cls, name: str, meaning: str = "", fields: str = "") -> Self:
        member = str.__new__(cls, name)
        member._value_, member.meaning, member.fields = name, meaning, tuple(fields.split())
        return member

    COMMAND_ACCEPTED = "command.accepted", "A command was carried out.", "command reason now"
    COMMAND_REFUSED = "command.refused", "A command was refused.", "command reason code message"

    ACCOUNT_OPENED = "account.opened", "An account was opened.", "currency clock net_days dunning"
    ACCOUNT_UPDATED = "account.updated", "An account's details or settings changed.", "fields"
    ACCOUNT_DELETED = "account.deleted", "An account was deleted.", ""
    ACCOUNT_ERASED = "account.erased", "A deleted account's personal data was erased. Erase your copies too.", ""
    ERASURE_FINISHED = "erasure.finished", "An erased account's last rows are blank, and its runs are deleted.", ""
    CONTACT_SET = "contact.set", "A contact was added or changed.", "email admin notices"
    CONTACT_REMOVED = "contact.removed", "A contact was removed.", "email"
    METHOD_ADDED = "method.added", "A payment method was stored.", "method gateway kind expires"
    METHOD_UPDATED = "method.updated", "A gateway updated or cancelled a method.", "method expires blocked"
    METHOD_PRIMARY = "method.primary", "A method became the primary.", "method"
    METHOD_REMOVED = "method.removed", "A method was removed.", "method"
    METHOD_DETACHED = "method.detached", "A removed method was deleted at its gateway.", "method"
    METHOD_SKIPPED = "method.skipped", "A round skipped a method: `hard_decline` or `attempt_cap`.", "method reason"

    SUBSCRIPTION_STATUS = "subscription.status", "A subscription got a new status.", "status previous"
    SUBSCRIPTION_UPDATED = "subscription.updated", "A subscription's metadata changed.", "fields"
    SUBSCRIPTION_SCHEDULED = (
        "subscription.scheduled",
        "The next period's plan, seats, cycle or cancellation changed.",
        "next_plan next_seats next_cycle cancel_at",
    )
    SUBSCRIPTION_PRICE = (
        "subscription.price",
        "A price changes at the next renewal.",
        "product plan meter cycle price currency",
    )
    SUBSCRIPTION_REPRICED = (
        "subscription.repriced",
        "The catalogue's prices apply from a billing date. The sums are one period's cost.",
        "effective_at amount previous currency",
    )
    PLAN_CHANGED = "plan.changed", "A plan took effect.", "plan previous"
    PLAN_PRORATED = (
        "plan.prorated",
        "An upgrade is too small to charge, and joins the next invoice.",
        "plan amount currency",
    )
    TRIAL_SCHEDULED = "trial.scheduled", "A trial's end was set or moved.", "trial_end"
    DISCOUNT_STARTED = "discount.started", "A discount was given.", "coupon percent amount currency periods"
    DISCOUNT_ENDED = "discount.ended", "A discount was used up, replaced or removed, or no longer fits.", "coupon"
    CHARGE_ADDED = "charge.added", "A one-off line joins the next invoice.", "description amount currency"
    USAGE_THRESHOLD = "usage.threshold", "A month's count reached a share of its allowance.", "meter percent quantity"
    USAGE_VOIDED = "usage.voided", "A usage event was taken back.", "usage meter quantity"
    SUBSCRIPTION_DEADLINES = "subscription.deadlines", "Dunning dates were set.", "suspends_at warns_at ends_at"
    SEATS_CHANGED = "seats.changed", "The number of usable seats changed.", "product usable"
    SEATS_PRORATED = "seats.prorated", "A proration joins the next invoice.", "product quantity amount currency working"
    SEAT_ASSIGNED = "seat.assigned", "A user got a seat.", "product user"
    SEAT_UNASSIGNED = "seat.unassigned", "A user's seat was taken back, or lapsed.", "product user"

    INVOICE_ISSUED = (
        "invoice.issued",
        "An invoice was issued.",
        "invoice kind currency total tax taxes due due_at replaces lines period_start period_end totals "
        "e_invoice no_e_invoice",
    )
    INVOICE_SCHEDULED = "invoice.scheduled", "Auto pay was set or stopped for an invoice.", "invoice pay_at payer"
    INVOICE_UNTAXED = (
        "invoice.untaxed",
        "Rates are configured, but the buyer has no country and pays no tax.",
        "invoice",
    )
    INVOICE_OVERDUE = "invoice.overdue", "An invoice on terms is unpaid at its due date.", "invoice due currency"
    INVOICE_KEPT_OPEN = "invoice.kept_open", "Dunning has ended, and its invoice is still owed.", "invoice"
    INVOICE_PAID = "invoice.paid", "An invoice was paid in full.", "invoice"
    INVOICE_VOIDED = (
        "invoice.voided",
        "An invoice is void: `forgiven`, `uncollectible` or `cancelled`.",
        "invoice reason",
    )

    CREDIT_NOTE_ISSUED = (
        "credit_note.issued",
        "A credit note was issued.",
        "credit_note invoice total tax currency e_invoice no_e_invoice",
    )
    BALANCE_CHANGED = "balance.changed", "An account's balance of money changed.", "balance amount currency invoice"

    PAYMENT_SUCCEEDED = "payment.succeeded", "A charge succeeded.", "attempt method amount currency invoices reference"
    PAYMENT_FAILED = (
        "payment.failed",
        "A charge was declined: `soft`, `hard` or `authentication_required`.",
        "attempt method amount currency invoices reference reason gateway_code",
    )
    PAYMENT_PENDING = "payment.pending", "A charge got no answer.", "attempt method amount currency"
    PAYMENT_ABANDONED = "payment.abandoned", "A gateway has no record of a charge.", "attempt method amount currency"
    PAYMENT_BLOCKED = (
        "payment.blocked",
        "A gateway rejected the seller's configuration.",
        "attempt method amount currency gateway_code",
    )
    PAYMENT_RETURNED = "payment.returned", "An abandoned charge was refunded.", "attempt method amount currency"
    PAYMENT_REVERSED = "payment.reversed", "A gateway reversed a payment.", "invoice amount currency"
    REFUND_PENDING = "refund.pending", "A refund got no answer.", "attempt invoice method amount currency"
    REFUND_SUCCEEDED = "refund.succeeded", "A refund was paid.", "invoice credit_note method amount tax currency"
    REFUND_FAILED = "refund.failed", "A refund was declined.", "attempt invoice method amount currency gateway_code"

    CREDITS_CHANGED = "credits.changed", "The number of SMS credits changed.", "balance"
    SMS_RECORDED = "sms.recorded", "A message was logged, or its status changed, at no cost.", "sms status"
    FEE_RECORDED = "fee.recorded", "A collection was recorded.", "collection amount currency"

    BILLING_HELD = "billing.held", "Billing was put on hold for one account or all.", "restored"
    BILLING_RELEASED = "billing.released", "A hold ended.", ""
    POLICY_RECORDED = (
        "policy.recorded",
        "Another policy is in force. `changed` names the settings that differ.",
        "policy previous changed reason",
    )
    GATEWAYS_RECORDED = "gateways.recorded", "The live gateways in use, or their limits, changed.", "gateways reason"
    ATTENTION_NEEDED = "attention.needed", "An account needs an operator's attention.", "reason"
    WORKFLOW_INTERRUPTED = (
        "workflow.interrupted",
        "A run was cancelled, terminated or reset in Temporal. Its queued commands run, and billing continues.",
        "workflow run how commands message",
    )

    TEMPLATE_FAILED = (
        "template.failed",
        "A seller's template failed, so the built-in one was used. Once for each template, until the templates change.",
        "template error document notice",
    )
    WEBHOOK_DISABLED = "webhook.disabled", "An endpoint gets no more events until it is replayed.", "endpoint reason"

    MAIL_DELAYED = "mail.delayed", "A notice has failed for an hour, and is still being tried.", "notice code"
    MAIL_DROPPED = (
        "mail.dropped",
        "A notice was not sent, or not to all: `untrue`, `refused`, `too_large`, `expired`, `no_recipient`, "
        "`unreadable` or `erased`.",
        "notice reason code to",
    )
    MAIL_WITHOUT_PDF = (
        "mail.without_pdf",
        "A notice was sent without PDFs: `too_large` or `not_printed`.",
        "notice reason",
    )
    MAIL_REQUEUED = "mail.requeued", "`resend` put a notice in the outbox again.", "notice invoices"

    if TYPE_CHECKING:  # Type checkers cannot follow the loop, and programs written for 0.1.0 may use these names.
        NOTICE_ADVANCE_BILLING = NOTICE_RECEIPT = NOTICE_INVOICE = NOTICE_REFUND = NOTICE_PAYMENT_FAILED = "notice"
        NOTICE_SUSPENDED = NOTICE_FINAL_WARNING = NOTICE_PERMANENTLY_SUSPENDED = NOTICE_CARD_EXPIRY = "notice"
        NOTICE_FEE_INVOICE = NOTICE_CREDITS_LOW = NOTICE_CREDITS_EMPTY = "notice"
    else:
        _ignore_ = ("kind",)
        for kind in NOTICES.values():
            vars()[f"NOTICE_{kind.name.upper()}"] = f"notice.{kind.name}", f"Mailed: {kind.title}.", kind.event_fields


class Event(BaseModel):
    """An entry of the feed. The further fields of its type are attributes too, and are all in `details`."""

    model_config = ConfigDict(extra="allow", frozen=True, use_attribute_docstrings=True, defer_build=True)

    id: str
    """A unique id, which is never reused."""
    position: int
    """Its place in the feed."""
    at: Instant
    """When it happened, on the account's clock."""
    type: str
    """An `EventType`, such as `invoice.paid`."""
    cause: str
    """The command or scheduled step that caused it."""
    account: str | None = None
    """For a payment, the payer."""
    subscription: str | None = None
    """The subscription that it is about."""
    by: str | None = None
    """The contact who acted."""
    actor: str | None = None
    """Which of the seller's people or services acted."""

    @property
    def details(self) -> dict[str, Any]:
        return self.model_extra or {}

    def payload(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)
