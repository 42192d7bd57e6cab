"""Notices that have not reached their customer: flagging the account for an operator, and the `resend` command."""

from contextlib import suppress

import structlog
from sqlalchemy.exc import SQLAlchemyError

from billing.attention import GATEWAY_FAULT
from billing.lookups import named_account, named_invoice
from billing.notices.emails import prepare_email
from billing.notices.versions import versions_of
from billing.scheduling.workflow_transaction import schedule_wakeups
from billing.transaction import InvariantViolation, Transaction, real_now
from duebook.commands import Resend
from duebook.errors import Code, Refused
from duebook.events import EventType
from models.accounts import Account
from models.columns import new_id
from models.outbox import Notice, latest_notice, undelivered_notices, waiting_notices
from models.unreadable import skipping_unreadable
from rules.notices import FAILURE_NOTICES

NOTICE_UNDELIVERED = "notice_undelivered"
NOTICE_UNREADABLE = "notice_unreadable"
TEMPLATE_FAILED = "template_failed"
E_INVOICE_FAILED = "e_invoice_failed"
MOST_RESENT = 100
"""The limit for one command, which holds its account's lock meanwhile."""
_COPIED = ("name", "account", "subscription", "subscription_serial", "invoices", "credit_note")
log = structlog.get_logger()


def flag_mail_problem(tx: Transaction, account: Account, reason: str) -> None:
    """An account shows one reason, and these never take the place of one that only `release` clears."""
    if account.attention == reason:
        return
    if account.attention in (None, GATEWAY_FAULT, NOTICE_UNDELIVERED):
        account.attention = reason
    tx.emit(EventType.ATTENTION_NEEDED, account.id, reason=reason)
    tx.touch(account)
    log.error("a person is needed", account=account.id, reason=reason)


def enter_if_readable(tx: Transaction, account: str) -> Account | None:
    """A damaged account is reported by its own workflows. Its mail must still be processed."""
    with skipping_unreadable():
        return tx.enter(account)
    return None


def show_on_workflows(tx: Transaction) -> None:
    """If this failed for damaged books, a mail that was sent would not be recorded, and would be sent for ever."""
    with suppress(InvariantViolation), skipping_unreadable():
        schedule_wakeups(tx)


def leaves_customer_unwarned(notice: Notice) -> bool:
    """Whether it reports a failed payment, and none of its recipients has it."""
    return notice.name in FAILURE_NOTICES and notice.state != "sent" and not notice.reached


def is_still_true(tx: Transaction, notice: Notice) -> bool:
    try:
        return prepare_email(tx, notice) is not None
    except SQLAlchemyError:
        raise
    except Exception:
        return True  # It cannot be written, so nothing shows that it is untrue.


def note_delivery(tx: Transaction, account: Account, delivered: Notice | None) -> None:
    """A delivered notice replaces dropped ones on the same subject, and a later warning replaces earlier ones."""
    unwarned = False
    for notice in undelivered_notices(tx.session, account.id):
        if delivered and notice.id != delivered.id and _replaces(delivered, notice):
            notice.undelivered = None
        elif leaves_customer_unwarned(notice) and is_still_true(tx, notice):
            unwarned = True
    if account.attention == NOTICE_UNDELIVERED and not unwarned:
        account.attention = None
        tx.touch(account)


def _replaces(delivered: Notice, notice: Notice) -> bool:
    warnings = {delivered.name, notice.name} <= FAILURE_NOTICES and set(notice.invoices) <= set(delivered.invoices)
    return notice.subject == delivered.subject or (warnings and notice.happened_at < delivered.happened_at)


def resend(tx: Transaction, command: Resend) -> None:
    account = named_account(tx, command.account, even_deleted=True)
    if account.erased_at:
        raise Refused(Code.NOT_FOUND, f"Account {account.id} was erased, so it has no contact to send to.")
    chosen = [_latest(tx, account, command)] if command.notice or command.invoice else _dropped(tx, account)
    waiting = {notice.subject for notice in waiting_notices(tx.session, account.id)}
    if not chosen:
        more = "Mail that still waits is tried again by itself." if waiting else "Name a notice or an invoice."
        raise Refused(Code.NOT_FOUND, f"Account {account.id} has no dropped notice to send again. {more}")
    queued, obstacles = 0, set[str]()
    for notice in chosen:
        if obstacle := _send_again(tx, notice, waiting):
            obstacles.add(obstacle)
        elif (queued := queued + 1) == MOST_RESENT:
            break
    if not queued:
        raise Refused(Code.INVALID, f"There is nothing to send: {'; '.join(sorted(obstacles))}.")


def _dropped(tx: Transaction, account: Account) -> list[Notice]:
    """The latest of each subject, with warnings of a failed payment first."""
    latest = {notice.subject: notice for notice in undelivered_notices(tx.session, account.id) if notice.undelivered}
    return sorted(latest.values(), key=lambda notice: (notice.name not in FAILURE_NOTICES, notice.happened_at))


def _latest(tx: Transaction, account: Account, command: Resend) -> Notice:
    serials: list[str | None] = [None]
    if command.invoice:
        named = named_invoice(tx, account, command.invoice, or_managed=True)
        serials = [each.serial for each in versions_of(tx, named.serial)]
    for serial in serials:
        if notice := latest_notice(tx.session, account.id, name=command.notice, invoice_serial=serial):
            return notice
    what = " ".join(filter(None, [command.notice, "notice", command.invoice and f"about {command.invoice}"]))
    raise Refused(Code.NOT_FOUND, f"Account {account.id} has had no {what}.")


def _send_again(tx: Transaction, notice: Notice, waiting: set[tuple[object, ...]]) -> str | None:
    """Puts a copy in the outbox, or returns the reason that it cannot. Its new id gives it a new Message-ID."""
    if (envelope := prepare_email(tx, notice)) is None:
        return f"the {notice.name} notice is no longer true"
    if notice.subject in waiting:
        return f"the {notice.name} notice already waits in the outbox, and is tried again by itself"
    if not envelope.email.to:
        return f"no contact gets the {notice.name} notice, which `set_contact` can change"
    same = {name: getattr(notice, name) for name in _COPIED}
    same["facts"], now = notice.facts.but(happened_at=notice.happened_at), real_now()
    tx.add(Notice(id=new_id("ntc"), owner=tx.workflow, cause=Resend.do, at=tx.now, queued_at=now, try_at=now, **same))
    numbers = envelope.email.invoice_numbers or None
    tx.emit(EventType.MAIL_REQUEUED, notice.account, notice.subscription, notice=notice.name, invoices=numbers)
    return None
