"""Sends the notices in the outbox. A mail may be sent twice, with one Message-ID, but is never lost."""

import time
from dataclasses import dataclass, field
from datetime import timedelta

import structlog
from sqlalchemy.exc import SQLAlchemyError

from adapters.mail.headers import address
from adapters.mail.transport import Progress, TooLarge, Undelivered
from billing.notices import undelivered
from billing.notices.emails import Envelope, prepare_email
from billing.notices.rendering import mail_of, pdf_of
from billing.resources import Resources
from billing.transaction import Transaction, real_now, writing
from duebook.addresses import subscription_workflow
from duebook.events import EventType
from duebook.notices import NOTICES
from models.accounts import Account
from models.outbox import Notice, drop_unreadable_notice, locked_notice, notices_to_send, undelivered_notices
from models.payments import Origin
from models.unreadable import is_readable, unreadable_in
from rules.notices import FAILURE_NOTICES, Email

LEASE = timedelta(minutes=2)
"""How long one sender has exclusive use of a notice. If it dies, another sender takes over after this."""
RETRY_AFTER = tuple(timedelta(seconds=seconds) for seconds in (5, 30, 120, 600))
DELAYED_AFTER = timedelta(hours=1)
GIVE_UP_AFTER = timedelta(days=5)
"""Both count from a notice's first failure, so time without a worker does not use them up."""
PDF_TRIES = 4
"""From this try on, a mail whose PDFs cannot be made goes without them."""
FAILURES_IN_A_ROW = 10
"""This many mean that the mail server is down. Fewer may be full mailboxes, which must not hold up the rest."""
MAX_PDFS = 100
"""The most PDFs on one mail. A receipt for more invoices still lists them all."""
UNWRITTEN = "not_written"
log = structlog.get_logger()


@dataclass
class _Delivery:
    """The result of one attempt to send a notice."""

    envelope: Envelope | None = None
    progress: Progress = field(default_factory=Progress)
    fault: str | None = None
    """The code of what went wrong."""
    dropped: str | None = None
    """Why it is not to be tried again."""
    without_pdfs: str | None = None
    """Why they were left out."""
    overtaken: bool = False
    """Another sender dealt with it while its PDFs were made."""


def send_notices(resources: Resources, owner: str | None, *, most: int = 200, faults: list[str] | None = None) -> int:
    """Send one workflow's new notices, or with no `owner` any that are due. Returns how many were handled.

    The code of each try that fails is added to `faults`.
    """
    failures = 0
    for done in range(most):
        with writing(resources, "outbox", "send_notices") as tx:
            waiting = notices_to_send(tx.session, owner, real_now())
            if not waiting:
                return done
            notice = waiting[0]
            if not is_readable(notice):
                _drop_unreadable(tx, notice)
                continue
            notice.try_at = real_now() + LEASE
            delivery = _prepare(tx, notice)
        if delivery.envelope and not delivery.dropped:
            _send(resources, notice, delivery.envelope, delivery)
        if not delivery.overtaken:
            _record(resources, notice, delivery)
        if delivery.fault and faults is not None:
            faults.append(delivery.fault)
        reached_nobody = delivery.envelope and delivery.fault and not (delivery.dropped or delivery.progress.reached)
        failures = failures + 1 if reached_nobody else 0
        if failures >= FAILURES_IN_A_ROW and owner is None:
            return done
        if len(waiting) == 1:
            return done + 1
    return most


def _drop_unreadable(tx: Transaction, notice: Notice) -> None:
    """Retrying cannot help a damaged row. After an operator repairs it, `resend` sends it."""
    drop_unreadable_notice(tx.session, notice.id)
    account = undelivered.enter_if_readable(tx, notice.account)
    name = "mail" if unreadable_in(notice.name) else notice.name
    tx.emit(EventType.MAIL_DROPPED, notice.account, notice.subscription, notice=name, reason="unreadable")
    if account:
        undelivered.flag_mail_problem(tx, account, undelivered.NOTICE_UNREADABLE)
        undelivered.show_on_workflows(tx)


def _prepare(tx: Transaction, notice: Notice) -> _Delivery:
    try:
        progress = Progress(set(notice.reached or ()), set(notice.rejected or ()))
        envelope = prepare_email(tx.without_locks(), notice)
    except SQLAlchemyError:
        raise
    except Exception:
        # Rolling back would leave it first in line, ahead of every other notice, for ever.
        log.exception("a mail could not be written", notice=notice.id, account=notice.account)
        return _Delivery(fault=UNWRITTEN)
    dropped = "untrue" if not envelope else None if envelope.email.to else "unwanted"
    return _Delivery(envelope, progress, dropped=dropped)


def _send(resources: Resources, notice: Notice, envelope: Envelope, delivery: _Delivery) -> None:
    email, name, began = envelope.email, notice.file_stem, time.monotonic()
    try:
        pdfs = _pdfs(resources, notice, envelope, delivery)
        message = mail_of(resources, email, pdfs)
        if time.monotonic() - began > LEASE.total_seconds() / 4 and not _renew_lease(resources, notice):
            delivery.overtaken = True
            return
        try:
            resources.transport.send(message, name=name, progress=delivery.progress)
        except TooLarge:
            if not pdfs:
                raise
            delivery.without_pdfs = "too_large"
            resources.transport.send(mail_of(resources, email, []), name=name, progress=delivery.progress)
        delivery.progress.reached |= set(map(address, email.to)) - delivery.progress.rejected
    except Undelivered as error:
        delivery.fault = error.code
        if error.permanent:
            delivery.dropped = "too_large" if isinstance(error, TooLarge) else "refused"
        log.warning("a mail was not delivered", notice=notice.id, account=notice.account, code=error.code)
    except Exception:
        delivery.fault = UNWRITTEN
        log.exception("a mail could not be written", notice=notice.id, account=notice.account)


def _pdfs(resources: Resources, notice: Notice, envelope: Envelope, delivery: _Delivery) -> list[tuple[str, bytes]]:
    email = envelope.email
    if not NOTICES[email.name].attaches_pdf:
        return []
    documents = list(zip(email.documents, envelope.layouts, strict=True))[:MAX_PDFS]
    try:
        return [(document.number, pdf_of(resources, document, layout)) for document, layout in documents]
    except Exception:
        if notice.failures + 1 < PDF_TRIES:
            raise
        log.exception("a mail goes without its PDFs", notice=notice.id, account=notice.account)
        delivery.without_pdfs = "not_printed"
        return []


def _renew_lease(resources: Resources, notice: Notice) -> bool:
    """False if the lease ran out, and another sender has tried the notice since."""
    with writing(resources, "outbox", notice.cause) as tx:
        row = locked_notice(tx.session, notice.id)
        if row is None or (row.state, row.failures) != ("waiting", notice.failures):
            return False
        row.try_at = real_now() + LEASE
        return True


def _record(resources: Resources, leased: Notice, delivery: _Delivery) -> None:
    with writing(resources, "outbox", leased.cause) as tx:
        # An ordinary mail does not lock its account, so it never delays a payment. Any other locks it first.
        ordinary = not (delivery.fault or delivery.dropped or leased.failures or leased.name in FAILURE_NOTICES)
        account = None
        if ordinary and delivery.envelope and not undelivered_notices(tx.session, leased.account):
            tx.use_clock(delivery.envelope.clock)
        else:
            account = undelivered.enter_if_readable(tx, leased.account)
        notice = locked_notice(tx.session, leased.id)
        if notice is None or notice.state != "waiting":
            return
        tx.origin = Origin(cause=notice.cause)
        missed = _note_progress(tx, notice, delivery.envelope.email, delivery) if delivery.envelope else []
        if delivery.fault and not delivery.dropped:
            _try_later(tx, notice, delivery)
        if delivery.dropped or not delivery.fault:
            _finish(tx, notice, delivery, missed)
        elif refused := [each for each in missed if address(each) in delivery.progress.rejected]:
            _emit(tx, EventType.MAIL_DROPPED, notice, reason="refused", code=delivery.progress.code, to=refused)
        if account:
            _update_attention(tx, account, notice)


def _note_progress(tx: Transaction, notice: Notice, email: Email, delivery: _Delivery) -> list[str]:
    """Returns the recipients who lack the mail, without those whose refusal is already in the feed."""
    newly = delivery.progress.reached - set(notice.reached or ())
    settled = delivery.progress.reached.union(notice.reached or (), notice.rejected or ())
    missed = [each for each in email.to if address(each) not in settled]
    notice.reached = tuple(sorted(delivery.progress.reached | set(notice.reached or ()))) or None
    notice.rejected = tuple(sorted(delivery.progress.rejected)) or None
    if not newly:
        return missed
    kind, amount = EventType(f"notice.{email.name}"), email.facts.amount
    known = {
        "to": [each for each in email.to if address(each) in newly],
        "amount": amount,
        "currency": None if amount is None else amount.currency,
        "invoices": email.invoice_numbers,
        "credit_note": next((each.number for each in email.documents if each.credits_invoice), None),
    }
    tx.emit(kind, notice.account, notice.subscription, **{name: known[name] for name in kind.fields})
    if delivery.without_pdfs:
        _emit(tx, EventType.MAIL_WITHOUT_PDF, notice, reason=delivery.without_pdfs)
    return missed


def _try_later(tx: Transaction, notice: Notice, delivery: _Delivery) -> None:
    now = real_now()
    notice.try_at = now + RETRY_AFTER[min(notice.failures, len(RETRY_AFTER) - 1)]
    notice.failures, notice.fault = notice.failures + 1, delivery.fault
    notice.failing_since = notice.failing_since or now
    if now - notice.failing_since >= GIVE_UP_AFTER and notice.failures >= PDF_TRIES:
        delivery.dropped = "expired"
    elif now - notice.failing_since >= DELAYED_AFTER and not notice.delayed_at:
        notice.delayed_at = now
        _emit(tx, EventType.MAIL_DELAYED, notice, code=delivery.fault)


def _finish(tx: Transaction, notice: Notice, delivery: _Delivery, missed: list[str]) -> None:
    reason = delivery.dropped or ("refused" if missed else None)
    if reason == "unwanted" and notice.name in FAILURE_NOTICES and not notice.reached:
        reason = "no_recipient"
    notice.state, notice.try_at = "sent" if notice.reached else "dropped", None
    if reason == "untrue":
        _emit(tx, EventType.MAIL_DROPPED, notice, reason=reason)
    elif reason and reason != "unwanted":
        notice.undelivered = None if notice.reached else reason
        notice.fault = delivery.fault or delivery.progress.code or notice.fault
        _emit(tx, EventType.MAIL_DROPPED, notice, reason=reason, code=notice.fault, to=missed or None)
        log.error("a mail was dropped", notice=notice.id, account=notice.account, reason=reason, code=notice.fault)
    notice.reached = notice.rejected = None


def _update_attention(tx: Transaction, account: Account, notice: Notice) -> None:
    newly_late = any(event["type"] == EventType.MAIL_DELAYED for event in tx.events)
    if undelivered.leaves_customer_unwarned(notice) and (notice.undelivered or newly_late):
        undelivered.flag_mail_problem(tx, account, undelivered.NOTICE_UNDELIVERED)
    elif notice.state != "waiting" or notice.reached:
        undelivered.note_delivery(tx, account, notice if notice.state == "sent" else None)
    if notice.subscription and (newly_late or notice.state != "waiting"):  # Its workflow shows the mail.
        tx.touched[subscription_workflow(notice.subscription)] = account.id
    undelivered.show_on_workflows(tx)


def _emit(tx: Transaction, kind: EventType, notice: Notice, **details: object) -> None:
    tx.emit(kind, notice.account, notice.subscription, notice=notice.name, **details)
