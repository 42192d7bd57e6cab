"""What a change does to this period and to the next, and the milestones that follow."""

from itertools import islice

import pytest
from pydantic import ValidationError

from adapters.policy_file import load_policy
from duebook.money import Money
from duebook.state import Status
from rules.billing_schedule import BillingSchedule, Change
from rules.documents import Tax
from rules.forecast import ForecastFacts, forecast, with_sum
from rules.invoice_total import InvoiceFacts
from rules.lifecycle import LifecycleFacts, next_milestone
from rules.limits import NO_LIMITS
from rules.offers import change_of_seats
from rules.period_lines import period_lines, prorations
from rules.phases import Phase
from rules.price_forms import PerUnit
from rules.pricing import listed_item
from rules.renewal import Uninvoiced
from rules.steps import Milestone, Step, StepKind
from tests.story import instant

POLICY, START, HALFWAY = load_policy(), instant("2027-06-01"), instant("2027-06-16")
UNTAXED = InvoiceFacts("USD", (Tax(),), NO_LIMITS, Money(50, "USD"), Money(0, "USD"))
FIRST = Phase(cycle="monthly", items={"meetings": listed_item("meetings", "USD", POLICY).but(quantity=3)})
THREE_SEATS = BillingSchedule.before_start("USD", START, FIRST).renewed()


def seats(schedule, **quantities):
    return change_of_seats(quantities, schedule, POLICY)


def facts_of(schedule, pending=()):
    return ForecastFacts(
        Status.ACTIVE, schedule, invoicing=UNTAXED, uninvoiced=Uninvoiced(pending), owed=Money(0, "USD")
    )


@pytest.mark.parametrize(
    ("numbers", "now", "later", "prorated"),
    [
        ([5], 5, 5, ["12.00"]),
        ([1], 3, 1, []),
        ([1, 3], 3, 3, []),  # Seats that were removed in this period come back free.
        ([1, 4], 4, 4, ["6.00"]),
        ([5, 2, 6], 6, 6, ["12.00", "6.00"]),
    ],
)
def test_added_seats_count_at_once_and_removed_ones_from_the_next_period(numbers, now, later, prorated):
    schedule, lines = THREE_SEATS, ()
    for number in numbers:
        change = seats(schedule, meetings=number)
        lines += prorations(schedule, change, at=HALFWAY, limits=NO_LIMITS)
        schedule = schedule.change(change)
    assert (schedule.current.quantities, schedule.next.quantities) == ({"meetings": now}, {"meetings": later})
    assert [str(line.amount) for line in lines] == prorated


def test_a_new_cycle_and_price_wait_for_the_billing_date():
    cheaper = {"meetings": {"annual": PerUnit(each=Money(10_000, "USD")), "monthly": PerUnit(each=Money(100, "USD"))}}
    schedule = THREE_SEATS.change(Change(cycle="annual", prices=cheaper))
    assert schedule.current == THREE_SEATS.current
    [added] = prorations(schedule, more := seats(schedule, meetings=4), at=HALFWAY, limits=NO_LIMITS)
    assert added.working == "1 × 12.00 × 15 days ÷ 30 days"
    [line] = period_lines(schedule.change(more).renewed(), NO_LIMITS)
    assert (str(line.amount), line.period_end, line.working) == ("400.00", instant("2028-07-01"), None)


def test_the_next_step_has_no_sum_until_the_forecast_adds_it():
    schedule = THREE_SEATS.but(noticed=True)
    step = next_milestone(LifecycleFacts(Status.ACTIVE, schedule), POLICY, HALFWAY)
    assert (step.kind, step.at, step.amount) == (StepKind.RENEW, instant("2027-07-01"), None)
    pending = prorations(schedule, seats(schedule, live=1), at=HALFWAY, limits=NO_LIMITS)
    ahead = islice(forecast(facts_of(schedule, pending), POLICY, HALFWAY), 3)
    labels = ["Billing date: renew for 46.00 USD", "Advance notice", "Billing date: renew for 36.00 USD"]
    assert [each.label for each in ahead] == labels


def test_a_step_that_is_no_milestone_is_never_forecast():
    with pytest.raises(ValidationError):
        Milestone(kind=StepKind.CHARGE, at=HALFWAY, label="Charge")
    with pytest.raises(AssertionError, match="unreachable"):
        with_sum(Step(kind=StepKind.CHARGE, at=HALFWAY, label="Charge"), facts_of(THREE_SEATS))
