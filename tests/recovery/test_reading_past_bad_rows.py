"""One stored value that cannot be read is named, and every read across accounts goes on with the rest."""

import csv
import io
import json
from contextlib import contextmanager

import pytest
from sqlalchemy import text

from cli.app import main
from models.columns import Checked, Stored, Word, account_column
from models.tables import metadata
from tests.cli.conftest import Ran
from tests.runtime.test_metrics import scrape
from tests.web.api.calling import DOORS, calling

TOTALS = ("forecast", "export tax", "export balance")
LISTS = ("list", "list accounts", "list invoices --status open,paid", "list failed-payments", "events")
READS = (*TOTALS, *LISTS, "export transactions", "export invoices", "export subscriptions", "reconcile")
BAD_SCHEDULE = "The stored value subscriptions.schedule in row {} of account bad cannot be read."
INCOMPLETE = "Incomplete: 1 stored value cannot be read, so rows and sums may be missing."
DAMAGES = {
    "sqlite": (
        *(
            "subscriptions.schedule",
            "subscriptions.dunning",
            "accounts.sms_credits",
            "accounts.opened_at",
            "methods.state",
        ),
        *("invoices.status", "invoices.total", "invoices.sequence", "invoices.issued_at", "contacts.groups"),
        *("attempts.currency", "attempts.state", "rounds.purpose", "credit_notes.content", "events.details"),
    ),
    "postgres": ("subscriptions.state", "invoices.content", "invoices.currency", "events.details"),
}


@pytest.fixture
def duebook(capsys):
    def call(line):
        capsys.readouterr()
        return Ran(main(line.split()), *capsys.readouterr())

    return call


def two_customers(harness):
    """`bad` and `good` each have a refund, a reversal, a fee, an overdue renewal and a failed service."""
    for who in ("bad", "good"):
        bought = harness.subscribe(who, address={"country": "DE"}).invoice
        harness.do("refund", who, invoice=bought, amount="1.00")
        harness.do("record_reversal", who, invoice=bought, amount="2.00", reason="A chargeback")
        harness.do("record_collection", who, id="c1", item="Yoga", amount="80.00")
        harness.do("update_account", who, auto_pay=True)
        harness.do("add_method", who, method={"id": "visa", "token": "declined"})
    harness.at("2027-02-10T09:00")
    for who in ("bad", "good"):
        harness.do("complete_service", who, id="s1", service="visit")
    harness.at("2027-02-10T10:00")


@contextmanager
def damaged(harness, place, value="personal"):
    """Every such value of the account `bad`, until the block ends. Gives the keys of their rows."""
    name, column = place.split(".")
    key = next(each.name for each in metadata.tables[name].primary_key)
    with harness.resources.db.write() as session:
        run = session.connection().execute
        mine = f"{account_column(name)} = 'bad' AND \"{column}\" IS NOT NULL"
        rows = run(text(f'SELECT {key}, "{column}" FROM {name} WHERE {mine}')).all()
        change = text(f'UPDATE {name} SET "{column}" = :value WHERE {mine} AND {key} = :key')
        if harness.resources.db.embedded:
            run(text("PRAGMA ignore_check_constraints = ON"))  # Damage to a file asks no constraint.
        for row, _ in rows:
            run(change, {"key": row, "value": value})
    yield [str(row) for row, _ in rows]
    with harness.resources.db.write() as session:
        for row, before in rows:
            session.connection().execute(change, {"key": row, "value": before})


def check_read(line, place, before, after):
    """Either nothing changes, or the value is named and the other customer is all there."""
    if (after.code, after.out) == (before.code, before.out):
        assert line != "reconcile", place
        return
    assert after.code == 1 and "personal" not in after.out + after.err, (line, place, after.err)
    assert any(f"The stored value {place} in row" in each.get("message", "") for each in after.records), (line, place)
    if line in TOTALS:
        sums = [each for each in after.records if "unreadable" not in each]
        assert sums and all(each["incomplete"] for each in sums), (line, place)
    else:
        good = [each for each in before.records if each["account"] == "good"]
        assert [each for each in after.records if each.get("account") == "good"] == good, (line, place)
    assert line == "reconcile" or "Incomplete: " in after.err


@pytest.mark.parametrize("database", DAMAGES)
def test_no_read_fails_for_everyone_or_changes_in_silence(database, open_harness, duebook):
    two_customers(harness := open_harness(database))
    before = {line: duebook(f"{line} --json") for line in READS}
    assert all(ran.code == 0 and (ran.out or line == "reconcile") for line, ran in before.items())
    for place in DAMAGES[database]:
        with damaged(harness, place) as rows:
            assert rows, place
            for line in READS:
                check_read(line, place, before[line], duebook(f"{line} --json"))


def test_every_column_that_holds_json_or_a_known_word_is_checked():
    columns = [column for table in metadata.sorted_tables for column in table.c]
    assert [str(each) for each in columns if isinstance(each.type, Word) and not each.type.known] == []
    assert [str(each) for each in columns if each.name == "currency" and not isinstance(each.type, Word)] == []
    assert all(each.type.place == (each.table.name, each.name) for each in columns if isinstance(each.type, Checked))
    assert any(isinstance(each.type, Stored) for each in columns)


def test_a_total_says_that_it_is_incomplete_wherever_it_goes(harness, duebook):
    harness.subscribe("bad")
    harness.subscribe("good")
    with damaged(harness, "subscriptions.schedule") as (row,):
        ran = duebook("forecast --days 40")
        assert (ran.code, ran.words[-2:]) == (1, ["In 40 days USD 1 $36.00", INCOMPLETE])
        assert ran.err.splitlines()[0] == BAD_SCHEDULE.format(row)
        assert duebook("forecast --days 1").words == [INCOMPLETE]
        rows = list(csv.reader(io.StringIO(duebook("export subscriptions").out)))
        assert [each[0] for each in rows[1:]] == ["good", f"INCOMPLETE: {BAD_SCHEDULE.format(row)}"]
    with damaged(harness, "invoices.total"):
        assert duebook("export balance").words[-1] == INCOMPLETE


def test_what_needs_attention_names_a_row_before_its_workflow_meets_it(harness, duebook):
    harness.subscribe("bad")
    harness.subscribe("good")
    with damaged(harness, "subscriptions.schedule") as (row,):
        place = {"table": "subscriptions", "column": "schedule", "row": row, "account": "bad"}
        for line in ("list --attention", "list accounts --attention", "show bad", "explain bad"):
            ran = duebook(f"{line} --json")
            assert (ran.code, ran.records) == (1, [{"unreadable": place, "message": BAD_SCHEDULE.format(row)}]), line
        assert duebook("list --attention --account good").code == 0
    assert duebook("list --attention").code == 0


def test_an_unreadable_event_about_all_accounts_leaves_each_story_readable(harness, duebook):
    harness.subscribe("good")
    harness.do("hold", None, all=True, reason="A drill")
    harness.tamper("UPDATE events SET details = '{\"position\": 1}' WHERE type = 'billing.held'")
    ran = duebook("explain good")
    assert ran.code == 1 and "INV-000001" in ran.out and "The stored value events.details in row" in ran.err
    assert harness.differences() == [("unreadable", None)]


async def test_the_feed_goes_on_past_an_unreadable_event_and_gives_its_position(open_harness):
    harness = open_harness(**{f"DUEBOOK_{name.upper()}": value for name, value in DOORS.items()})
    harness.subscribe()
    last = harness.events("*")[-1]["position"]
    harness.tamper(f"UPDATE events SET details = '[' WHERE position IN (2, {last})")
    async with calling(harness.resources) as api:
        pages = [json.loads((await api.get(f"/v1/events?after={after}&limit=2")).text) for after in (0, 3, last - 1)]
    found = [([each["position"] for each in page["data"]], page["next"], page.get("unreadable")) for page in pages]
    assert found == [([1, 3], 3, [2]), ([4, 5], 5, None), ([], last, [last])]


async def test_the_api_names_the_row_to_its_own_account_and_answers_for_the_others(open_harness):
    harness = open_harness(**{f"DUEBOOK_{name.upper()}": value for name, value in DOORS.items()})
    harness.subscribe("bad")
    harness.subscribe("good")
    async with calling(harness.resources) as api:
        with damaged(harness, "subscriptions.schedule") as (row,):
            for path in ("subscriptions/{}", "subscriptions/{}/forecast", "accounts/{}/access?user=ada"):
                assert (await api.get(f"/v1/{path.format('good')}")).status_code == 200, path
            for path in ("subscriptions/bad", "subscriptions/bad/forecast"):
                answer = await api.get(f"/v1/{path}")
                assert (answer.status_code, answer.json()["detail"]) == (503, BAD_SCHEDULE.format(row))


def test_an_unreadable_hold_of_one_account_hides_no_other(harness, duebook):
    harness.subscribe("bad")
    harness.subscribe("good")
    harness.do("hold", "bad", reason="A drill")
    before = {line: duebook(f"{line} --json") for line in READS}
    harness.tamper("UPDATE holds SET began_at = 'personal'")
    for line in READS:
        check_read(line, "holds.began_at", before[line], duebook(f"{line} --json"))


def test_metrics_leave_out_only_the_gauges_that_need_the_value(harness):
    harness.subscribe("bad")
    assert scrape(harness.resources)["unreadable_values"] == 0
    with damaged(harness, "wakeups.next_at", "1 May"):
        gauges = scrape(harness.resources)
    assert (gauges["books_up"], gauges["unreadable_values"], gauges["all_held"]) == (1, 1, 0)
    assert "due_lateness_seconds" not in gauges
