"""PostgreSQL numbers documents and events at the server, and SQLite in Python. Both must give the same books."""

import pytest
from sqlalchemy import event

from billing.transaction import InvariantViolation, writing
from duebook.events import EventType

NUMBERING = """
[numbering]
invoices = { prefix = "FV/2027/", first = 999999 }
credit_notes = { prefix = "", first = 7 }
"""


@pytest.mark.parametrize("database", ["sqlite", "postgres"])
def test_documents_and_their_events_have_the_same_gapless_numbers(open_harness, database):
    harness = open_harness(database, NUMBERING)
    assert harness.subscribe().invoice == "FV/2027/999999"
    harness.do("refund", invoice="FV/2027/999999", amount="10.00", reason="100% <digits of> 'it' %s \\")
    harness.at("2027-02-11")
    assert [number for number, *_ in harness.invoices()] == ["FV/2027/999999", "FV/2027/1000000"]
    assert [each["invoice"] for each in harness.events("invoice.issued")] == ["FV/2027/999999", "FV/2027/1000000"]
    assert [each["invoices"] for each in harness.events("payment.succeeded")] == [
        ["FV/2027/999999"],
        ["FV/2027/1000000"],
    ]
    assert [each["credit_note"] for each in harness.events("refund.succeeded")] == ["000007"]
    assert "100% <digits of> 'it' %s \\" in [each.get("reason") for each in harness.events("command.accepted")]
    positions = [each["position"] for each in harness.events("*")]
    assert positions == list(range(1, len(positions) + 1))
    assert harness.differences() == []


def test_a_renewal_holds_no_counter_between_two_requests(open_harness):
    harness, requests = open_harness("postgres"), []
    harness.subscribe()
    event.listen(harness.resources.db.engine, "before_cursor_execute", lambda *call: requests.append(call[2]))
    harness.at("2027-02-11")
    counting = [each for each in requests if "UPDATE counters" in each]
    assert len(harness.invoices()) == 2
    assert counting
    assert all("COMMIT" in each for each in counting)


def test_the_cursor_is_the_transactions_own_last_event(open_harness):
    harness = open_harness("postgres")
    with writing(harness.resources, "test", "test") as tx:
        for balance in (1, 2):
            tx.emit(EventType.CREDITS_CHANGED, "acme", balance=balance)
        cursor = tx.commit()
    last = harness.events("credits.changed")[-1]
    assert (cursor.position, cursor.event, last["balance"]) == (last["position"], last["id"], 2)


def test_an_event_after_the_commit_is_not_dropped_in_silence(harness):
    with writing(harness.resources, "test", "test") as tx:
        tx.commit()
        with pytest.raises(InvariantViolation, match="after the commit"):
            tx.emit(EventType.CREDITS_CHANGED, "acme", balance=1)
