"""Every notice that Duebook mails. Its event, recipients, link and sample are made from its declaration here."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Literal

from duebook.fields import Group


@dataclass(frozen=True)
class NoticeKind:
    """Declares a notice. The server words it with the template `mail/NAME.mail`."""

    name: str
    title: str
    """What `duebook explain` and the reference call it."""
    group: Group | None = None
    """Contacts who chose this group get it."""
    to_administrators: bool = False
    """Administrators get it, whatever they chose."""
    facts: str = ""
    """The names of the facts in its sample, on which a seller's own template is tried at start-up."""
    document: Literal["invoice", "service_invoice", "fee_invoice", "credit_note", "reissue"] | None = None
    """The kind of document that it is about. A `reissue` is an invoice, and the credit note for the one it replaces."""
    attaches_pdf: bool = False
    page: Literal["pay", "restart", "card", "renewal", "trial", "credits", "usage"] | None = None
    """The portal page that its link opens. Without one it has no link."""

    @property
    def event_fields(self) -> str:
        if self.document is None:
            return "to amount currency" if "amount" in self.facts.split() else "to"
        return "to invoices credit_note" if self.document in ("credit_note", "reissue") else "to invoices"


_payment = partial(NoticeKind, group="payment", attaches_pdf=True)
_failure = partial(NoticeKind, group="payment_failure", document="invoice", page="pay")
_sms_alert = partial(NoticeKind, to_administrators=True, facts="credits", page="credits")
_ahead = partial(
    NoticeKind, group="advance_billing", facts="amount method methods upcoming bills_at plan", page="renewal"
)
_KINDS = (
    _ahead("advance_billing", "advance notice"),
    _ahead("trial_started", "welcome to the trial", group="payment", page="trial"),
    _ahead("trial_ending", "notice that the trial is ending", page="trial"),
    _ahead("trial_ended", "notice that the trial has ended", facts="plan", page="restart"),
    _ahead("price_change", "notice of new prices", facts="amount previous_amount price_changes cycle bills_at"),
    _payment("receipt", "receipt", facts="amount method bills_at", document="invoice"),
    _payment("invoice", "invoice mail", facts="amount", document="service_invoice", page="pay"),
    _payment("refund", "credit note", facts="amount method", document="credit_note"),
    _payment("credit_note", "notice of a credit", facts="amount still_due", document="credit_note", page="pay"),
    _payment("reissue", "corrected invoice", facts="amount still_due due_at", document="reissue", page="pay"),
    _failure(
        "payment_failed",
        "notice of the failed payment",
        facts="amount methods retry_at suspends_at ends_at",
        attaches_pdf=True,
    ),
    _failure("payment_reminder", "payment reminder", facts="amount methods retry_at suspends_at ends_at"),
    _failure("invoice_overdue", "overdue notice", facts="amount due_at suspends_at ends_at", attaches_pdf=True),
    _failure("suspended", "suspension notice", facts="amount methods ends_at"),
    _failure("final_warning", "final warning", facts="amount methods ends_at"),
    _failure("permanently_suspended", "notice of permanent suspension", facts="amount methods", page="restart"),
    NoticeKind(
        "card_expiry", "card expiry warning", group="card_expiry", facts="method expires_at bills_at", page="card"
    ),
    _payment("fee_invoice", "fee invoice", group="fee_invoice", to_administrators=True, document="fee_invoice"),
    NoticeKind("usage_alert", "usage alert", to_administrators=True, facts="usage bills_at", page="usage"),
    _sms_alert("credits_low", "warning of low SMS credits"),
    _sms_alert("credits_empty", "warning that SMS credits have run out"),
)
NOTICES = {kind.name: kind for kind in _KINDS}

if TYPE_CHECKING:
    NoticeName = str
else:
    NoticeName = Literal[tuple(NOTICES)]
