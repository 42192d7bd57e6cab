"""What the console reads of the whole books."""

from datetime import timedelta

from backoffice.exporting.table import OnClock
from backoffice.reports.charges import charges_ahead
from backoffice.reports.overdue import overdue_on
from billing.transaction import reading
from tests.billing.random_walk import RandomWalk
from tests.story import instant

WEEK = timedelta(days=7)


def test_leaving_out_sleeping_subscriptions_loses_no_charge(billing):
    walk, seen = RandomWalk(billing, 7), 0
    walk.begin()
    for _ in range(20):
        walk.step()
        charges = list(charges_ahead(billing.resources, WEEK))
        assert list(charges_ahead(billing.resources, WEEK, OnClock("rehearsal"))) == charges
        seen += len(charges)
    assert seen


async def test_invoices_on_terms_are_one_row_until_and_after_the_end(story):
    async def overdue(on):
        await story.at(on)
        with reading(story.resources) as tx:
            return [(str(each.owed), each.invoices, each.deadline, each.ends) for each in overdue_on(tx, "rehearsal")]

    await story.subscribe(on="2027-01-01", net_days=10)
    assert await overdue("2027-01-10") == []
    assert await overdue("2027-01-12") == [("36.00", 1, instant("2027-02-10"), False)]
    await story.at("2027-02-02")
    assert await overdue("2027-02-12") == [("72.00", 2, instant("2027-03-12"), True)]
    assert await overdue("2027-03-13") == [("72.00", 2, None, False)]
