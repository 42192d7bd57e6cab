"""The books of 0.1.0 get the history of their MRR and their dunning, and go on from it."""

from datetime import date
from pathlib import Path

import pytest
from sqlmodel import select

from adapters.policy_file import load_policy
from adapters.settings import Settings
from backoffice.finance.registry import run_report
from backoffice.finance.report import Scope
from billing.commands.execute import execute_command
from billing.resources import Resources
from models.payloads import CommandInput, Message
from models.subscriptions import Subscription
from rules.mrr import monthly_value
from tests.released.record import CLOCK, POLICY
from tests.released.test_releases import copy_to_postgres, restore


@pytest.mark.parametrize("engine", ["sqlite", "postgresql"])
def test_the_history_is_rebuilt(engine, tmp_path, request):
    def figures(name):
        rows = run_report(resources, name, Scope(date(2027, 1, 1), date(2027, 12, 31), CLOCK)).rows
        return [" ".join(map(str, row.values())) for row in rows]

    stored, url = restore(Path(__file__).parent / "0.1.0", tmp_path), None
    if engine == "postgresql":
        url = request.getfixturevalue("postgres").new_database()
        copy_to_postgres(stored, url)
    stored.close()
    with Resources(Settings(home=tmp_path, database_url=url), load_policy(changes=POLICY)) as resources:
        # Eight at 36.00 and a year at 32.40. Two add seats for 44.00 and the year for 39.60; then one pays 5.00 less.
        # One at 80.00 pauses, and two at 36.00 end.
        assert figures("mrr") == [
            "2027-01 USD 0.00 320.40 127.60 0.00 0.00 0.00 448.00",
            "2027-02 USD 448.00 0.00 12.00 85.00 72.00 0.00 303.00",
        ]
        assert figures("dunning")[1] == "2027-02 USD 0.00 42.84 0.00 0.00 0.00 0.00 42.84"
        assert figures("receivables") == ["USD 85.68 25.00 0.00 0.00 0.00 110.68"]
        with resources.read() as session:
            for each in session.exec(select(Subscription)):
                stopped = 0 if each.state == "paused" else None
                assert each.mrr == (monthly_value(each.schedule).minor if each.status.running else stopped)
        cancel = Message(id="m", name="cancel", payload={"now": True})
        execute_command(resources, CommandInput(workflow="subscription/grace", message=cancel), patient=False)
        assert figures("mrr")[1] == "2027-02 USD 448.00 0.00 12.00 85.00 108.00 0.00 267.00"
        assert figures("dunning")[1] == "2027-02 USD 0.00 42.84 0.00 0.00 0.00 42.84 0.00"
