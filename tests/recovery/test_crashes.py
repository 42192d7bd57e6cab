"""A crash at each boundary in turn, and each step twice at once. Temporal would then run the same activity again."""

from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from itertools import count
from threading import Barrier

import pytest
from sqlalchemy import event
from sqlalchemy.exc import IntegrityError
from sqlmodel import Session

from billing import transaction
from runtime.clocks import steer_method
from tests.story import card

MINUTE = timedelta(minutes=1)
DATABASES = pytest.mark.parametrize("database", ["sqlite", "postgres"])


class Crash(BaseException):
    pass


class Fuse:
    """Blows at the boundary of that number, counted within activities."""

    def __init__(self, harness, monkeypatch):
        self.resources, self.left, self.inside, self.blown = harness.resources, -1, False, []
        harness.run = self.run
        for verb in ("charge", "refund", "look_up"):
            monkeypatch.setattr(self.resources.sandbox, verb, self._around(verb, getattr(self.resources.sandbox, verb)))
        monkeypatch.setattr(transaction, "commit_with_events", self._around("commit", transaction.commit_with_events))
        self._listeners = [(name, lambda _, name=name: self.cross(name)) for name in ("before_commit", "after_commit")]

    def __enter__(self):
        for name, listener in self._listeners:
            event.listen(Session, name, listener)
        return self

    def __exit__(self, *_):
        for name, listener in self._listeners:
            event.remove(Session, name, listener)

    def _around(self, verb, call):
        def guarded(*arguments):
            self.cross(f"before_{verb}")
            reply = call(*arguments)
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
            return activity(self.resources, argument)
        except Crash:
            return activity(self.resources, argument)
        finally:
            self.inside = False


def renewal_on_the_second_card(harness, who, arm):
    harness.subscribe(who, "declined", paid_until=(harness.time.now() + MINUTE).isoformat())
    harness.do("add_method", who, method=card("amex"))
    arm()
    harness.until(harness.time.now() + 10 * MINUTE)
    assert len(harness.events("payment.failed", who)) == 1
    return ["36.00"], ["receipt"]


def purchase(harness, who, arm):
    arm()
    harness.subscribe(who)
    harness.until(harness.time.now() + 10 * MINUTE)
    return ["36.00"], ["receipt"]


def refund(harness, who, arm):
    invoice = harness.subscribe(who).invoice
    arm()
    harness.do("refund", who, invoice=invoice, amount="10.00")
    harness.until(harness.time.now() + 10 * MINUTE)
    assert len(harness.events("refund.succeeded", who)) == 1
    return ["36.00", "-10.00"], ["receipt", "refund"]


def refund_whose_reply_is_lost(harness, who, arm):
    def lose_replies():
        steer_method(harness.resources, who, "visa", "lost_reply")
        arm()

    return refund(harness, who, lose_replies)


STORIES = pytest.mark.parametrize(
    ("story", "call"),
    [
        (renewal_on_the_second_card, "charge"),
        (purchase, "charge"),
        (refund, "refund"),
        (refund_whose_reply_is_lost, "look_up"),
    ],
)


def assert_once(harness, who, expected):
    assert (harness.moved(who), harness.notices(who)) == expected
    assert [(total, status) for _, total, status in harness.invoices(who)] == [("36.00", "paid")]
    assert harness.statuses(who) == ["active"]


@DATABASES
@STORIES
def test_a_crash_at_any_boundary_moves_the_money_once(open_harness, monkeypatch, database, story, call):
    harness = open_harness(database)
    with Fuse(harness, monkeypatch) as fuse:
        for boundary in count():
            who = f"crash{boundary}"
            assert_once(harness, who, story(harness, who, lambda at=boundary: setattr(fuse, "left", at)))
            if fuse.left >= 0:
                break
    assert {"before_commit", "after_commit", f"before_{call}", f"after_{call}"} <= set(fuse.blown)
    assert harness.differences() == []


@DATABASES
@STORIES
def test_every_step_twice_at_once_moves_the_money_once(open_harness, database, story, call):
    harness, together = open_harness(database), Barrier(2)

    def one(activity, argument):
        together.wait(60)
        try:
            return activity(harness.resources, argument)
        except IntegrityError:  # It lost the race for a new row, and Temporal tries it again.
            return activity(harness.resources, argument)

    def twice(activity, argument):
        with ThreadPoolExecutor(2) as pool:
            return list(pool.map(one, [activity] * 2, [argument] * 2))[-1]

    harness.run = twice
    for who in ("race1", "race2", "race3"):
        assert_once(harness, who, story(harness, who, lambda: None))
    assert harness.differences() == []
