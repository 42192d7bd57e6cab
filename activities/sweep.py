"""What the Schedule does: notice restored books, wake what was forgotten, and send what was left."""

import asyncio
import time
from collections.abc import Sequence
from datetime import timedelta

import structlog
from sqlmodel import Session, and_, col, or_, select
from temporalio import activity

from activities.books.holds import books_are_behind, check_not_restored
from activities.books.transaction import reading, real_now, writing
from activities.definitions import Activity
from activities.messages import Mark, Sweeping, Swept
from activities.names import SEND_LEFT_NOTICES, SWEEP
from activities.outbox import send_notices
from activities.reconcile.restore import hold_if_gateways_know_more
from activities.waking import wake
from activities.world import World
from models.feed import EventRow
from models.outbox import Notice
from models.timing import Alarm, Hold, everyone

LATE_AFTER_SWEEPS = 5
MOST_WOKEN = 500
"""In one sweep. The next goes on where it stopped, so a few that are stuck cannot starve the rest."""
MAIL_SECONDS = 40
MAIL_BATCH = 20
log = structlog.get_logger()


def sweep_activities(world: World) -> tuple[Activity, Activity]:
    """One for the money queue, and one for the mail queue."""

    @activity.defn(name=SWEEP)
    async def sweep(sweeping: Sweeping) -> Swept:
        swept, forgotten = await asyncio.to_thread(look_over, world, sweeping)
        if forgotten:
            log.warning("waking workflows that are late", count=len(forgotten), first=forgotten[0])
        await wake(activity.client(), forgotten)
        return swept

    @activity.defn(name=SEND_LEFT_NOTICES, no_thread_cancel_exception=True)
    def send_left_notices() -> int:
        sent, stop_at = 0, time.monotonic() + MAIL_SECONDS
        while time.monotonic() < stop_at and not activity.is_worker_shutdown():
            activity.heartbeat()
            sent += (batch := send_notices(world, None, most=MAIL_BATCH))
            if batch < MAIL_BATCH:
                break
        return sent

    return sweep, send_left_notices


def look_over(world: World, sweeping: Sweeping) -> tuple[Swept, Sequence[str]]:
    """What to carry to the next sweep, and the workflows to wake."""
    last = sweeping.last
    with reading(world) as tx:
        forgotten = _forgotten(tx.session, sweeping, timedelta(seconds=world.settings.sweep_seconds))
    if forgotten and last.seen is None:
        hold_if_gateways_know_more(world)
    with writing(world, "sweep", "sweep") as tx:
        # The newest is read first: were a backup restored between the two, the check would still see it.
        newest = tx.session.exec(select(EventRow).order_by(col(EventRow.position).desc()).limit(1)).first()
        check_not_restored(tx, last.seen)
        seen_at = time.time_ns() // 1_000_000
        seen = tx.finish() or (Mark(position=newest.position, event=newest.id, seen_at=seen_at) if newest else None)
        behind = books_are_behind(tx)
        left = select(Notice.id).where(col(Notice.try_at) <= real_now()).limit(1)
        mail = tx.session.exec(left).first() is not None
    after = forgotten[-1] if len(forgotten) == MOST_WOKEN else ""
    return Swept(seen=seen, after=after, woken=len(forgotten), mail=mail, behind=behind), forgotten


def _forgotten(session: Session, sweeping: Sweeping, interval: timedelta) -> Sequence[str]:
    """Lateness counts from when the sweep was queued, so time spent behind a busy billing run does not add to it."""
    next_at, queued_at = col(Alarm.next_at), sweeping.queued_at
    holding = or_(Hold.scope == everyone(), Hold.scope == Alarm.account)
    still_held = select(Hold.id).where(col(Hold.ended_at).is_(None), holding).exists()
    forgotten = or_(
        next_at <= queued_at - LATE_AFTER_SWEEPS * interval,
        and_(col(Alarm.woken_by).is_not(None), next_at <= queued_at - interval),
        and_(Alarm.attention == "held", ~still_held),
    )
    alarms = select(Alarm.workflow).where(col(Alarm.clock).is_(None), Alarm.workflow > sweeping.last.after, forgotten)
    return session.exec(alarms.order_by(Alarm.workflow).limit(MOST_WOKEN)).all()
