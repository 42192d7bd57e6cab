"""A seeded random story, with what the finance reports said of its closed months while it went on."""

from contextlib import contextmanager
from datetime import date
from typing import NamedTuple

from adapters.policy_file import load_policy
from adapters.settings import Settings
from backoffice.exporting.table import Span, consistent_read
from backoffice.finance.journal.export import journal
from backoffice.finance.registry import REPORTS, run_report
from backoffice.finance.report import Scope
from billing.resources import Resources
from rules.calendar import DAY, month_of
from tests.billing.random_walk import RandomWalk, seller_for
from tests.in_process import InProcess
from tests.story import instant

CLOCK = "walk"
FIRST_DAY = date(2027, 1, 1)


class Played(NamedTuple):
    billing: InProcess
    scope: Scope
    """All of the story."""
    closed: list
    """For each month's end: the scope up to then, the rows of each report by name, and the journal."""


def journal_of(resources, span=None):
    with consistent_read(resources) as tx:
        return list(journal(tx, span or Span()))


@contextmanager
def play(home, seed, steps=70):
    with Resources(Settings(home=home), load_policy(changes=seller_for(seed)), rehearsal=CLOCK) as resources:
        walk, closed = RandomWalk(billing := InProcess(resources, instant("2027-01-31T09:00")), seed), []
        walk.begin()
        for _ in range(steps):
            month = month_of(billing.clock.now).start
            walk.step()
            if (end := month_of(billing.clock.now).start) > month:
                scope = Scope(FIRST_DAY, (end - DAY).date(), CLOCK)
                reports = {name: run_report(resources, name, scope).rows for name in REPORTS}
                closed.append((scope, reports, journal_of(resources, Span(end=end))))
        walk.calm_down()
        yield Played(billing, Scope(FIRST_DAY, billing.clock.now.date(), CLOCK), closed)
