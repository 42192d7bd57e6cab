"""Holding and releasing billing, for one account or for all."""

import structlog

from billing.lookups import named_account
from billing.transaction import Transaction, real_now
from duebook import commands
from duebook.addresses import subscription_workflow
from duebook.errors import Code, Refused
from duebook.events import EventType
from models import timing
from models.accounts import Account
from models.columns import new_id
from models.cutovers import Cutover
from models.feed import Counter, count, event_id_at
from models.payloads import FeedCursor
from models.payments import Origin
from models.subscriptions import live_subscription_ids
from models.timing import NO_ACCOUNT, Hold, clock_times, everyone, forget_chains

POSITIONS_SKIPPED = 1_000_000
"""After a restore the feed goes on this far beyond the last position known, past any that a reader may hold."""
log = structlog.get_logger()


def hold(tx: Transaction, command: commands.Hold) -> None:
    if command.account:
        hold_account(tx, named_account(tx, command.account), command.reason)
    else:
        _hold_everyone(tx, command.reason)


def hold_account(tx: Transaction, account: Account, reason: str) -> None:
    if not any(each.scope == account.id for each in tx.holds(account)):
        tx.add(Hold(id=new_id("hld"), scope=account.id, began_at=tx.now, reason=reason))
        tx.emit(EventType.BILLING_HELD, account.id)
        _wake_workflows(tx, account)


def _hold_everyone(tx: Transaction, reason: str, *, restored: bool = False) -> None:
    """Workflows are not woken for this. Each finds the hold when its timer next fires."""
    if not tx.holds(None):
        for clock, now in clock_times(tx.session, real_now()).items():
            tx.add(Hold(id=new_id("hld"), scope=everyone(clock), began_at=now, reason=reason))
        tx.holds_changed()
    elif not restored:
        return
    tx.holds(None)[0].restored, tx.holds(None)[0].restored_at = restored, real_now() if restored else None
    tx.emit(EventType.BILLING_HELD, None, restored=restored or None)
    tx.holds_changed()


def release(tx: Transaction, command: commands.Release) -> None:
    if command.account is None:
        _release_everyone(tx)
        return
    account = named_account(tx, command.account, even_deleted=True)
    refuse_before_cutover(tx, account, "a release would let both charge it")
    own = [each for each in tx.holds(account) if each.scope == account.id]
    for each in own:
        each.ended_at = tx.now
    stopped = timing.restart_broken(tx.session, account.id)
    if own or account.attention or stopped:
        tx.emit(EventType.BILLING_RELEASED, account.id)
    account.attention = None
    _wake_workflows(tx, account)


def refuse_before_cutover(tx: Transaction, account: Account, danger: str) -> None:
    if (cutover := tx.find(Cutover, account.id)) and cutover.finished_at is None:
        way_on = f"`duebook import --from stripe --cut-over --customer {account.id}`"
        raise Refused(Code.ON_HOLD, f"Stripe may still bill account {account.id}, so {danger}. Run {way_on} first.")


def _wake_workflows(tx: Transaction, account: Account) -> None:
    tx.holds_changed()
    tx.touch(account)
    if account.managed_by:
        tx.touch(tx.account(account.managed_by))
    # Only ids are read, so that an account with an unreadable subscription can still be held.
    live = map(subscription_workflow, live_subscription_ids(tx.session, account.id))
    tx.touched |= dict.fromkeys([*live, *timing.workflows_of(tx.session, account.id)], account.id)


def _release_everyone(tx: Transaction) -> None:
    timing.restart_broken(tx.session, NO_ACCOUNT, next_at=tx.now, woken_by=tx.waker)
    if tx.holds(None):
        refuse_while_behind(tx)
        timing.end_hold_of_everyone(tx.session, real_now(), waker=tx.waker)
        tx.holds_changed()
        tx.emit(EventType.BILLING_RELEASED, None)


def books_are_behind(tx: Transaction, account: Account | None = None) -> bool:
    return any(each.restored for each in tx.holds(account))


def refuse_while_behind(tx: Transaction) -> None:
    if books_are_behind(tx):
        raise Refused(Code.ON_HOLD, "The books were restored from a backup; run `duebook reconcile --adopt` first.")


def check_not_restored(tx: Transaction, seen: FeedCursor | None) -> FeedCursor | None:
    """Hold everything if the books have forgotten an event. Returns the cursor to go on with.

    The event's id is compared and not just its position, which newer events may have reached again.
    """
    if seen is None:
        return None
    if event_id_at(tx.session, seen.position) == seen.event:
        return seen
    if tx.row(Counter, "adopted_at").value < seen.seen_at and not books_are_behind(tx):
        hold_as_restored(tx, seen.position)
    return None


def hold_as_restored(tx: Transaction, position: int = 1) -> None:
    """`position` is the furthest that the feed is known to have come."""
    log.error("the books were restored from a backup; all billing is held until they are adopted and released")
    with tx.acting_for(Origin(cause="restore")):
        _hold_everyone(tx, "The books were restored from an older backup.", restored=True)
    forget_chains(tx.session)
    count(tx.session, "events", POSITIONS_SKIPPED, at_least=position)
