"""A crash at each boundary in turn, and each step twice at once. Temporal would then run the same activity again."""

from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from itertools import count
from threading import Barrier

import pytest
from sqlalchemy import event
from sqlalchemy.exc import IntegrityError
from sqlmodel import Session

from runtime.clocks import steer_method
from tests.story import card

MINUTE = timedelta(minutes=1)
DATABASES = pytest.mark.parametrize("database", ["sqlite", "postgres"])


class Crash(BaseException):
    pass


class Fuse:
    """Blows at the boundary of that number, counted within activities."""

    def __init__(self, office, monkeypatch):
        self.world, self.left, self.inside, self.blown = office.world, -1, False, []
        office.run = self.run
        for verb in ("charge", "refund", "look_up"):
            monkeypatch.setattr(self.world.sandbox, verb, self._around(verb, getattr(self.world.sandbox, verb)))
        self._listeners = [(name, lambda _, name=name: self.cross(name)) for name in ("before_commit", "after_commit")]

    def __enter__(self):
        for name, listener in self._listeners:
            event.listen(Session, name, listener)
        return self

    def __exit__(self, *_):
        for name, listener in self._listeners:
            event.remove(Session, name, listener)

    def _around(self, verb, call):
        def guarded(transfer):
            self.cross(f"before_{verb}")
            reply = call(transfer)
            self.cross(f"after_{verb}")
            return reply

        return guarded

    def cross(self, boundary):
        self.left -= self.inside
        if self.inside and self.left == -1:
            self.blown.append(boundary)
            raise Crash

    def run(self, activity, argument):
        self.inside = True
        try:
            return activity(self.world, argument)
        except Crash:
            return activity(self.world, argument)
        finally:
            self.inside = False


def renewal_on_the_second_card(office, who, arm):
    office.subscribe(who, "declined", paid_until=(office.time.now() + MINUTE).isoformat())
    office.do("add_method", who, method=card("amex"))
    arm()
    office.until(office.time.now() + 10 * MINUTE)
    assert len(office.events("payment.failed", who)) == 1
    return ["36.00"], ["receipt"]


def purchase(office, who, arm):
    arm()
    office.subscribe(who)
    office.until(office.time.now() + 10 * MINUTE)
    return ["36.00"], ["receipt"]


def refund(office, who, arm):
    invoice = office.subscribe(who).invoice
    arm()
    office.do("refund", who, invoice=invoice, amount="10.00")
    office.until(office.time.now() + 10 * MINUTE)
    assert len(office.events("refund.succeeded", who)) == 1
    return ["36.00", "-10.00"], ["receipt", "refund"]


def refund_whose_reply_is_lost(office, who, arm):
    def lose_replies():
        steer_method(office.world, who, "visa", "lost_reply")
        arm()

    return refund(office, who, lose_replies)


STORIES = pytest.mark.parametrize(
    ("story", "call"),
    [
        (renewal_on_the_second_card, "charge"),
        (purchase, "charge"),
        (refund, "refund"),
        (refund_whose_reply_is_lost, "look_up"),
    ],
)


def assert_once(office, who, expected):
    assert (office.moved(who), office.notices(who)) == expected
    assert [(total, status) for _, total, status in office.invoices(who)] == [("36.00", "paid")]
    assert office.statuses(who) == ["active"]


@DATABASES
@STORIES
def test_a_crash_at_any_boundary_moves_the_money_once(open_office, monkeypatch, database, story, call):
    office = open_office(database)
    with Fuse(office, monkeypatch) as fuse:
        for boundary in count():
            who = f"crash{boundary}"
            assert_once(office, who, story(office, who, lambda at=boundary: setattr(fuse, "left", at)))
            if fuse.left >= 0:
                break
    assert {"before_commit", "after_commit", f"before_{call}", f"after_{call}"} <= set(fuse.blown)
    assert office.differences() == []


@DATABASES
@STORIES
def test_every_step_twice_at_once_moves_the_money_once(open_office, database, story, call):
    office, together = open_office(database), Barrier(2)

    def one(activity, argument):
        together.wait(60)
        try:
            return activity(office.world, argument)
        except IntegrityError:  # It lost the race for a new row, and Temporal tries it again.
            return activity(office.world, argument)

    def twice(activity, argument):
        with ThreadPoolExecutor(2) as pool:
            return list(pool.map(one, [activity] * 2, [argument] * 2))[-1]

    office.run = twice
    for who in ("race1", "race2", "race3"):
        assert_once(office, who, story(office, who, lambda: None))
    assert office.differences() == []
