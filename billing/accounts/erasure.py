"""Erasing a deleted account: the command, and the changes to the books that its `Erasure` workflow makes after it."""

from datetime import timedelta

from sqlmodel import col, select, update

from billing.attention import request_attention
from billing.lookups import named_account
from billing.notices.undelivered import NOTICE_UNDELIVERED, NOTICE_UNREADABLE
from billing.resources import Resources
from billing.scheduling.workflow_transaction import schedule_wakeups
from billing.transaction import Transaction, real_now, writing
from duebook.addresses import erasure_workflow
from duebook.commands import EraseAccount
from duebook.errors import Code, Refused
from duebook.events import EventType
from models.accounts import Account, ErasureProgress, Method
from models.columns import new_id
from models.outbox import Notice
from models.payments import rounds_paid_by
from models.personal_data.erasure import ERASED_TABLES, erase_from_related, erase_rows
from models.timing import Wakeup, update_wakeup, workflows_of
from models.unreadable import readable

UNFINISHED = "erasure_unfinished"
ROWS_AT_ONCE = 10_000
"""In one transaction. The workflow blanks what a larger account has beyond that."""
PRESUMED_LOST_AFTER = timedelta(minutes=15)
"""Longer than the workflow ever pauses. After this long without a sign of it, the sweep starts it again."""


def erase_account(tx: Transaction, command: EraseAccount) -> None:
    """Sending it again blanks what has been added since, and takes up an erasure that was given up."""
    account = named_account(tx, command.account, even_deleted=True)
    _refuse_while_needed(tx, account)
    _drop_mail(tx, account)
    erase_from_related(tx.session, account.id)
    account.erased_at = account.erased_at or tx.now
    account.erasure = ErasureProgress(request=new_id("era"), table=next(iter(ERASED_TABLES)))
    if account.attention in (UNFINISHED, NOTICE_UNDELIVERED, NOTICE_UNREADABLE):
        account.attention = None
    more = _erase_more(tx, account)
    tx.emit(EventType.ACCOUNT_ERASED, account.id)
    own = erasure_workflow(account.id)
    # One that is still running continues as new, so that the run which holds its commands can be deleted.
    tx.touched |= {name: account.id for name in workflows_of(tx.session, account.id) if name != own}
    if tx.resources.rehearsal:  # Its Temporal is thrown away.
        while more:
            more = _erase_more(tx, account)
        account.erasure = None
        return
    wakeup = tx.find(Wakeup, own) or tx.add(Wakeup(workflow=own, account=account.id))
    wakeup.next_at, wakeup.woken_by = real_now(), tx.waker


def _refuse_while_needed(tx: Transaction, account: Account) -> None:
    if not account.deleted_at:
        raise Refused(Code.INVALID, f"Account {account.id} is not deleted; send `delete_account` first.")
    way_on = f"`duebook explain {account.id}` says what it waits for"
    if rounds_paid_by(tx.session, account.id):
        raise Refused(Code.PAYMENT_PENDING, f"A payment or refund of account {account.id} is under way; {way_on}.")
    attached = select(Method.id).where(Method.account == account.id, col(Method.state).in_(["stored", "removed"]))
    if method := tx.session.exec(attached).first():
        message = f"Method {method} is not yet detached at its gateway, which takes its token; {way_on}."
        raise Refused(Code.PAYMENT_PENDING, message)


def _drop_mail(tx: Transaction, account: Account) -> None:
    """A sender that is handing one over finds it dropped, and records no recipient."""
    own = update(Notice).where(col(Notice.account) == account.id)
    waiting = own.where(col(Notice.try_at).is_not(None)).values(state="dropped", try_at=None)
    dropped = tx.session.connection().execute(waiting.returning(col(Notice.name), col(Notice.subscription)))
    for name, subscription in dropped.all():
        tx.emit(EventType.MAIL_DROPPED, account.id, subscription, notice=name, reason="erased")
    tx.session.connection().execute(own.where(col(Notice.undelivered).is_not(None)).values(undelivered=None))


def _erase_more(tx: Transaction, account: Account) -> bool:
    """True if rows are left."""
    if account.erasure is None or account.erasure.table is None:
        return False
    tx.session.flush()
    progress = erase_rows(tx.session, account.id, account.erasure, limit=ROWS_AT_ONCE)
    tx.session.refresh(account)
    account.erasure = progress
    return progress.table is not None


def open_request(resources: Resources, name: str) -> str | None:
    """The request that the workflow is to work on, if it has one."""
    with writing(resources, erasure_workflow(name), EraseAccount.do) as tx:
        account, wakeup = tx.enter(name), tx.find(Wakeup, tx.workflow)
        if wakeup and account and account.erasure:
            wakeup.next_at, wakeup.woken_by = real_now() + PRESUMED_LOST_AFTER, None
            return account.erasure.request
        if wakeup:
            tx.session.delete(wakeup)
        return None


def still_at_work(resources: Resources, name: str) -> None:
    with resources.db.write() as session:
        update_wakeup(session, erasure_workflow(name), next_at=real_now() + PRESUMED_LOST_AFTER, woken_by=None)


def erase_more_rows(resources: Resources, name: str) -> bool:
    """True if rows are left."""
    with writing(resources, erasure_workflow(name), EraseAccount.do) as tx:
        return _erase_more(tx, tx.account(name))


def erase_copies(resources: Resources, name: str) -> bool:
    """Those in the mail folder, the sandbox's pages and SQLite's free space. False if a reader was in the way."""
    if (folder := resources.settings.home / "mail").is_dir():
        with resources.db.read() as session:
            for notice in readable(session, select(Notice).where(Notice.account == name)):
                (folder / f"{notice.file_stem}.eml").unlink(missing_ok=True)
    if not resources.live:
        resources.sandbox.forget_pages(name)
    return resources.db.compact()


def end_request(resources: Resources, name: str, request: str, *, finished: bool) -> None:
    with writing(resources, erasure_workflow(name), EraseAccount.do) as tx:
        account, wakeup = tx.enter(name), tx.find(Wakeup, tx.workflow)
        if not (wakeup and account and account.erasure and account.erasure.request == request):
            return
        tx.session.delete(wakeup)
        if finished:
            account.erasure = None
            tx.emit(EventType.ERASURE_FINISHED, name)
        else:
            request_attention(tx, account, UNFINISHED)
            schedule_wakeups(tx)
