"""The activities as Temporal sees them: their names, and what becomes of their errors."""

from collections.abc import Callable
from typing import Any

import structlog
from temporalio import activity

from activities import steps
from activities.books.take import OthersFirst, refuse, take
from activities.books.transaction import Broken
from activities.messages import Delivery, Standing, Turn, Visit
from activities.names import SEND_NOTICES, AtGateway, OnBooks, OnTemporal
from activities.outbox import send_notices
from activities.waking import wake_stirred
from activities.world import World
from duebook.errors import Code, Refused
from duebook.priority import set_priority
from models.database import LOST_DATABASE

PASSING = (*LOST_DATABASE, OthersFirst)
"""Errors that go away by themselves, and are retried for as long as it takes."""
TRIES = 5
"""For any other error. Two transactions that race for one key fail once; a bug fails every time."""
PATIENT_TRIES = 14
"""About 12 s of waiting for the account's other workflows, after which a command goes ahead."""
log = structlog.get_logger()

Activity = Callable[..., Any]


def billing_activities(world: World) -> list[Activity]:
    @activity.defn(name=OnBooks.LOAD.value, no_thread_cancel_exception=True)
    def load(visit: Visit) -> Standing:
        try:
            return steps.load(world, visit)
        except Broken as error:
            return steps.stop_broken(world, visit, error)

    @activity.defn(name=OnBooks.TAKE_COMMAND.value, no_thread_cancel_exception=True)
    def take_command(delivery: Delivery) -> Standing:
        try:
            return take(world, delivery, patient=activity.info().attempt < PATIENT_TRIES)
        except Exception as error:
            _raise_unless_hopeless(error)
            # Refusing keeps one bad command from stopping its subscription's timers.
            why = str(error) if isinstance(error, Broken) else f"an unexpected {type(error).__name__}."
            return refuse(world, delivery, Refused(Code.INVALID, f"The command could not be carried out: {why}"))

    @activity.defn(name=OnTemporal.WAKE_OTHERS.value)
    async def wake_others(workflow: str) -> bool:
        return await wake_stirred(activity.client(), world, workflow)

    @activity.defn(name=OnTemporal.SET_PRIORITY.value)
    async def reprioritise(priority: int) -> None:
        await set_priority(activity.client(), str(activity.info().workflow_id), priority)

    milestones = set(OnBooks) - {OnBooks.LOAD, OnBooks.TAKE_COMMAND}
    takers: dict[str, Callable[[World, Turn], Standing]] = {
        **dict.fromkeys(milestones, steps.reach_milestone),
        **dict.fromkeys((AtGateway.CHARGE, AtGateway.REFUND, AtGateway.ASK_GATEWAY), steps.move_money),
        AtGateway.LOOK_FOR_LATE_MONEY: steps.watch,
        AtGateway.DETACH_METHOD: steps.detach,
    }
    return [
        load,
        take_command,
        wake_others,
        reprioritise,
        *(_step(world, str(name), taker) for name, taker in takers.items()),
    ]


def _step(world: World, name: str, taker: Callable[[World, Turn], Standing]) -> Activity:
    @activity.defn(name=name, no_thread_cancel_exception=True)
    def take_step(turn: Turn) -> Standing:
        try:
            standing = taker(world, turn)
        except Exception as error:
            _raise_unless_hopeless(error)
            return steps.stop_broken(world, turn, error)
        if taker is steps.reach_milestone:
            log.info(name, step=turn.step.label)
        return standing

    return take_step


def _raise_unless_hopeless(error: Exception) -> None:
    if isinstance(error, PASSING) or (not isinstance(error, Broken) and activity.info().attempt < TRIES):
        raise error
    log.exception("an activity cannot go on")


def mail_activities(world: World) -> list[Activity]:
    @activity.defn(name=SEND_NOTICES, no_thread_cancel_exception=True)
    def send(workflow: str) -> int:
        return send_notices(world, workflow)

    return [send]
