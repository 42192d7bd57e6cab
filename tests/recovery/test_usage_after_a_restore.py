import pytest

from backoffice.reconcile.adopt import adopt
from backoffice.reconcile.usage import usage_differences
from billing.usage.recording import record_batch
from tests.recovery.test_adopt import catch_up, problems, release
from tests.recovery.test_plans_after_a_restore import closed

CONFIG = """
[meters.calls]
name = "Calls"

[plans.api]
name = "API"
monthly = { USD = "10.00" }
usage.calls.USD = { included = 100, each = "0.10" }

[plans.payg]
name = "Pay as you go"
monthly = { USD = "0.00" }
usage.calls.USD = "0.10"
"""
API = {"plan": "api", "seats": {}}
WHY = {"reason": "Sent again"}


def calls(quantity, day, who="acme"):
    return {"subscription": who, "id": day, "meter": "calls", "quantity": quantity, "used_at": f"2027-{day}T00:00:00Z"}


def send(harness, *events, on=None):
    if on:
        harness.at(on)
    assert record_batch(harness.resources, events).refused == ()


def held(harness):
    return sorted({event["account"] for event in harness.events("billing.held") if event.get("account")})


def test_invoices_are_rebuilt_from_the_events_in_the_backup_and_from_those_sent_again(open_harness):
    harness = open_harness(config=CONFIG)
    terms = {"kept": {}, "lost": {}, "yearly": {"cycle": "annual"}, "leaver": {}, "quiet": {"cycle": "annual"}}
    for who, more in terms.items():
        harness.subscribe(who, **API, **more)
    harness.do("cancel", "leaver")
    send(harness, *(calls(150, "01-20", who) for who in terms if who != "quiet"), on="2027-01-20")
    backup = harness.backup()
    lost = [calls(30, "02-09", who) for who in ("lost", "yearly", "leaver")]
    send(harness, *lost, on="2027-02-09")
    send(harness, late := calls(120, "02-08", "quiet"), on="2027-02-12")
    harness.at("2027-03-11")
    before = {who: (harness.invoices(who), harness.moved(who)) for who in terms}
    assert [moved[1:] for _, moved in before.values()] == [
        *(["15.00", "10.00"], ["18.00", "10.00"], ["8.00"], ["8.00"], ["2.00"])
    ]

    harness.restore(backup)
    assert (catch_up(harness).charges, held(harness)) == (2, ["leaver", "lost", "quiet", "yearly"])
    assert all("send its usage events again" in each for each in problems(harness))
    send(harness, *lost, late, calls(150, "01-20", "kept"))
    assert (adopt(harness.resources).charges, problems(harness)) == (5, [])
    for who in held(harness):
        harness.do("release", account=who, **WHY)
    release(harness, "2027-04-09")
    assert {who: (harness.invoices(who), harness.moved(who)) for who in terms} == before
    assert harness.differences() == []


@pytest.mark.parametrize(
    ("terms", "moved"),
    [
        (API, ["10.00", "15.00", "10.00", "10.00"]),
        (API | {"cycle": "annual"}, ["108.00", "5.00"]),
        (API | {"plan": "payg"}, ["15.00"]),
    ],
)
def test_events_that_come_again_only_after_the_release_are_not_charged_again(open_harness, terms, moved):
    harness = open_harness(config=CONFIG)
    harness.subscribe(**terms)
    backup = harness.backup()
    send(harness, calls(150, "02-09"), on="2027-02-09")
    harness.at("2027-02-11")

    harness.restore(backup)
    catch_up(harness)
    harness.do("release", account="acme", **WHY)
    release(harness, "2027-02-12")
    send(harness, calls(150, "02-09"))
    harness.at("2027-04-11")
    assert harness.moved() == moved
    assert {kind for kind, _ in harness.differences()} <= {"after_backup"}
    assert [each.difference.minor for month in closed(harness) for each in month if each.difference] == []


@pytest.mark.parametrize("now", [False, True])
def test_a_lost_cancellation_finds_the_money_that_paid_its_usage(open_harness, now):
    harness = open_harness(config=CONFIG)
    harness.subscribe(**API)
    backup = harness.backup()
    send(harness, calls(150, "02-01"), on="2027-02-01")
    harness.do("cancel", now=now)
    harness.at("2027-02-11")

    harness.restore(backup)
    catch_up(harness)
    assert ("only then `cancel` it with `now`" in problems(harness)[0], held(harness)) == (now, ["acme"])
    send(harness, calls(150, "02-01"))
    harness.do("cancel", now=now)
    adopt(harness.resources)
    harness.do("release", account="acme", **WHY)
    release(harness, "2027-03-11")
    assert (harness.moved(), harness.statuses()[-1], harness.differences()) == (["10.00", "5.00"], "cancelled", [])


def test_events_that_were_late_and_now_come_in_time_are_not_charged_for_a_month_that_is_paid(open_harness):
    harness = open_harness(config=CONFIG)
    harness.subscribe(**API)
    backup = harness.backup()
    send(harness, calls(150, "02-08"), on="2027-02-09")
    send(harness, calls(30, "02-09"), on="2027-02-11")

    harness.restore(backup)
    send(harness, calls(150, "02-08"), calls(30, "02-09"))
    catch_up(harness)
    assert "would bill 18.00 USD, so it has events that were late or voided" in problems(harness)[0]
    harness.do("release", account="acme", **WHY)
    release(harness, "2027-03-11")
    assert harness.moved() == ["10.00", "15.00", "10.00"]


@pytest.mark.parametrize("database", ["sqlite", "postgres"])
def test_reconcile_counts_events_again_and_compares_charges_with_lines(open_harness, database):
    harness = open_harness(database, config=CONFIG)
    harness.subscribe(**API)
    send(harness, calls(100, "01-20"), calls(50, "01-21"), calls(7, "01-22"), on="2027-01-22")
    harness.do("void_usage", id="01-22", **WHY)
    harness.at("2027-02-11")
    assert harness.differences() == []
    for change, undo, count in (
        ("usage_events SET voided = NOT voided WHERE id = '01-22'", None, 1),
        ("usage_tallies SET meter = 'other'", "usage_tallies SET meter = 'calls'", 2),
        ("usage_charges SET minor = 1", "usage_charges SET minor = 500", 1),
        ("usage_charges SET invoice = 'x' || invoice", "usage_charges SET invoice = substr(invoice, 2)", 2),
    ):
        harness.tamper(f"UPDATE {change}")
        assert harness.differences() == [("usage", "acme")] * count, change
        harness.tamper(f"UPDATE {undo or change}")
    harness.tamper("UPDATE usage_events SET quantity = '1' WHERE id = '01-20'")
    assert list(usage_differences(harness.resources, None, max_events=1)) == []
    assert "first on 2027-01-20" in next(usage_differences(harness.resources, None, max_events=2)).message
