"""Three seats cost 36.00 a month. The first invoice is of 1 April 2027."""

import pytest

from backoffice.reports import read_subscription
from tests.billing.metered import metered, use
from tests.billing.price_page import WHY
from tests.billing.test_balance import balance
from tests.story import card


async def on_terms(story, days=10, **fields):
    await story.subscribe(on="2027-04-01", net_days=days, **fields)


def chasing(story):
    return [row for row in story.notices if row[1] not in ("invoice", "advance_billing", "receipt")]


async def test_an_invoice_that_is_never_paid_is_chased_and_never_charged(story):
    await on_terms(story, po_number="PO-7")
    await story.at("2027-04-12")
    await story.do("add_method", method=card("amex"))
    assert await story.refused("buy_credits", credits=100) == "payment_overdue"
    await story.at("2027-07-01")
    assert story.saw("invoice.issued", "due_at") == [
        ("2027-04-01", "2027-04-11T00:00:00Z"),
        ("2027-05-01", "2027-05-11T00:00:00Z"),
    ]
    assert story.notices == [
        ("2027-04-01", "invoice"),
        ("2027-04-11", "invoice_overdue"),
        ("2027-04-18", "invoice_overdue"),
        ("2027-05-01", "invoice"),
        ("2027-05-02", "invoice_overdue"),
        ("2027-05-11", "invoice_overdue"),
        ("2027-05-11", "suspended"),
        ("2027-06-03", "final_warning"),
        ("2027-06-10", "permanently_suspended"),
    ]
    assert (story.events("gateway.*"), story.events("invoice.voided")) == ([], [])
    assert read_subscription(story.resources, "acme").amount_due == "72.00"


async def test_only_the_seller_gives_or_takes_terms(story):
    await on_terms(story)
    for change in ({"net_days": 90}, {"clear": ["net_days"]}, {"clear": ["dunning"]}):
        assert await story.refused("update_account", by="ada@acme.test", **change) == "seller_only"
    for days in (0, 181):
        assert await story.refused("update_account", net_days=days) == "invalid"


async def test_a_renewal_comes_before_the_due_date_and_the_suspension_of_its_instant(story):
    await on_terms(story, 30)
    await story.at("2027-05-01")
    await story.do("extend_grace", days=1, **WHY)
    await story.at("2027-06-01")
    order = [each.get("status") or each.get("kind") for each in story.events()]
    assert [each for each in order if each in ("renewal", "grace", "suspended")] == [
        *("renewal", "grace", "renewal", "suspended")
    ]


async def test_less_leaves_the_rest_open_and_more_goes_to_the_balance(story):
    await on_terms(story)
    await story.do("record_payment", invoice="INV-000001", amount="16", **WHY)
    await story.at("2027-04-12")
    await story.do("record_payment", invoice="INV-000001", amount="60", **WHY)
    await story.at("2027-05-20")
    assert story.saw("invoice.overdue", "due") == [("2027-04-11", "20.00")]
    assert story.saw("notice.receipt") == ["2027-04-12", "2027-05-01"]
    assert (story.statuses[1:], balance(story)) == ([("2027-04-11", "grace"), ("2027-04-12", "active")], "4.00")


@pytest.mark.parametrize(
    ("paid_on", "then"),
    [
        ("2027-05-20", [("2027-05-20", "grace"), ("2027-06-10", "suspended"), ("2027-07-10", "permanently_suspended")]),
        ("2027-07-08", [("2027-07-15", "permanently_suspended")]),
    ],
)
async def test_dunning_goes_on_with_the_next_invoice_from_its_own_due_date(story, paid_on, then):
    await on_terms(story)
    await story.at("2027-05-12")
    await story.do("extend_grace", days=1, **WHY)
    await story.at("2027-05-19")
    if paid_on > "2027-06":
        await story.do("hold", **WHY)
        await story.at(paid_on)
        await story.do("release", **WHY)
    await story.at(paid_on)
    await story.do("record_payment", invoice="INV-000001", **WHY)
    await story.at("2027-07-20")
    assert [row for row in story.statuses if row[0] >= paid_on] == then
    assert story.saw("notice.final_warning") == [max(paid_on, "2027-07-03")]


async def test_the_due_date_waits_for_an_undecided_payment_and_the_renewal_does_not(story):
    await on_terms(story, method=card(token="pending"))
    await story.at("2027-04-10")
    assert (await story.do("pay_invoice", invoice="INV-000001")).outcome == "pending"
    await story.outage("2027-05-03")
    assert (story.saw("invoice.issued"), chasing(story)) == (["2027-04-01", "2027-05-03"], [])
    story.steer("declined")
    await story.at("2027-05-12")
    assert story.statuses[1:] == [("2027-05-03T00:05", "grace"), ("2027-05-11", "suspended")]
    assert [name for _, name in chasing(story)] == ["invoice_overdue", "suspended"]


async def test_a_hold_stops_the_due_date_and_takes_nothing_from_grace(story):
    await on_terms(story)
    await story.do("hold", **WHY)
    await story.at("2027-04-15")
    await story.do("release", **WHY)
    await story.at("2027-05-20")
    assert story.statuses[1:] == [("2027-04-15", "grace"), ("2027-05-15", "suspended")]


@pytest.mark.parametrize(
    ("asked", "ends"), [("2027-04-20", "2027-05-01"), ("2027-05-20", "2027-06-01"), ("2027-06-02",) * 2]
)
async def test_cancelling_while_overdue_waits_for_the_periods_end_and_voids_nothing(story, asked, ends):
    await on_terms(story)
    await story.at(asked)
    await story.do("cancel")
    await story.at("2027-07-01")
    assert (story.statuses[-1], story.saw("invoice.voided")) == ((ends, "cancelled"), [])


async def test_an_invoice_falls_due_after_its_subscription_ended_and_stops_only_purchases(story):
    await on_terms(story, 40)
    await story.do("cancel")
    await story.at("2027-06-30")
    assert chasing(story) == [("2027-05-11", "invoice_overdue")]
    assert await story.refused("subscribe", seats={"live": 1}) == "payment_overdue"
    await story.subscribe(method=None, trial_until="2027-07-05T00:00:00Z")
    await story.subscribe(method=None, subscription="moved", paid_until="2027-08-01T00:00:00Z")
    await story.do("remove_method", method="visa")
    await story.at("2027-07-06")
    assert (story.statuses[-1], story.invoices[-1]) == (("2027-07-05", "active"), ("2027-07-05", "renewal", "36.00"))


async def test_an_invoice_from_before_a_pause_starts_the_dunning_of_the_resumed_subscription(story):
    await on_terms(story, 40)
    await story.do("set_seats", seats={"meetings": 0})
    await story.at("2027-05-05")
    await story.do("set_seats", seats={"meetings": 1})
    await story.at("2027-05-12")
    assert story.statuses[1:] == [("2027-05-01", "paused"), ("2027-05-05", "active"), ("2027-05-11", "grace")]
    assert chasing(story) == [("2027-05-11", "invoice_overdue")]


async def test_terms_given_while_overdue_leave_the_failed_renewal_to_its_rounds(story):
    await story.subscribe(on="2027-03-01")
    story.steer("declined")
    await story.at("2027-04-01")
    await story.do("update_account", net_days=30)
    await story.at("2027-04-09")
    await story.do("add_method", method=card("amex"))
    await story.at("2027-05-01")
    assert story.statuses[1:] == [("2027-04-01", "grace"), ("2027-04-08", "suspended"), ("2027-04-09", "active")]
    assert (story.captured[1:], story.notices[-1]) == ([("2027-04-09", "amex", "36.00")], ("2027-05-01", "invoice"))


async def test_a_renewal_that_fails_after_terms_were_taken_is_dunned_once_the_older_invoice_is_paid(story):
    await on_terms(story, method=card(token="declined"))
    await story.at("2027-04-20")
    await story.do("update_account", clear=["net_days"])
    await story.at("2027-05-03")
    await story.do("record_payment", invoice="INV-000001", **WHY)
    await story.at("2027-05-20")
    assert story.saw("payment.failed") == ["2027-05-01", "2027-05-04", "2027-05-08", "2027-05-15"]
    assert story.saw("invoice.voided", "invoice") == [("2027-05-15", "INV-000002")]


async def test_services_ignore_terms(story):
    await story.open_account(on="2027-04-01T09:00", net_days=10)
    await story.do("update_account", auto_pay=True)
    await story.do("complete_service", id="job", service="visit")
    await story.at("2027-04-20")
    assert (story.captured, chasing(story)) == ([("2027-04-01T09:05", "visa", "25.00")], [])


async def test_overdue_usage_does_not_end_a_year_that_is_paid(tell):
    story = await metered(tell, cycle="annual", net_days=10)
    await story.do("record_payment", invoice="INV-000001", **WHY)
    await use(story, 200, on="2027-09-10")
    await story.at("2028-09-02")
    assert story.statuses[1:] == [
        ("2027-10-11", "grace"),
        ("2027-11-10", "suspended"),
        ("2028-09-01", "permanently_suspended"),
    ]
    assert [kind for _, kind, _ in story.invoices] == ["purchase", "usage"]
