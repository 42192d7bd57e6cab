"""The books of 0.1.0 get balances and copies of their usable seats, and keep the prices that the seller gave."""

import json
from pathlib import Path

import pytest
from sqlalchemy import text
from sqlalchemy.exc import IntegrityError
from sqlmodel import col, select

from adapters.policy_file import load_policy
from adapters.settings import Settings
from billing.resources import Resources
from duebook.state import Status
from models.accounts import Account
from models.subscriptions import Subscription
from rules.grants import Grants
from rules.repricing import repriced
from tests.released.test_releases import copy_to_postgres, restore

RELEASE = Path(__file__).parent / "0.1.0"
DEARER = load_policy(changes={"products": {name: {"monthly": {"USD": "99.00"}} for name in ("meetings", "live")}})


@pytest.mark.parametrize("engine", ["sqlite", "postgresql"])
def test_seats_and_own_prices_are_carried_over(engine, tmp_path, request):
    stored, url = restore(RELEASE, tmp_path), None
    states = [each for each in json.loads((RELEASE / "states.json").read_text()).values() if "status" in each]
    usable = {each["subscription"]: each["seats"] for each in states if not Status(each["status"]).ended}
    if engine == "postgresql":
        url = request.getfixturevalue("postgres").new_database()
        copy_to_postgres(stored, url)
    stored.close()
    with Resources(Settings(home=tmp_path, database_url=url)) as resources:
        with resources.db.read() as session:
            assert {(each.balance, each.has_had_trial) for each in session.exec(select(Account))} == {(0, False)}
            live = {
                each.id: each for each in session.exec(select(Subscription).where(col(Subscription.ended_at).is_(None)))
            }
        assert {name: each.grants for name, each in live.items()} == {
            name: Grants(seats=seats) for name, seats in usable.items()
        }
        own = {(name, product) for name in live for product, item in live[name].schedule.next.items.items() if item.own}
        assert own == {("paid", "live")}

        new = repriced(live["paid"].schedule, DEARER, live["paid"].schedule.period.end)
        prices = {
            product: str(item.price("monthly").each) for product, item in new.schedule.next.on(new.at).items.items()
        }
        assert prices == {"meetings": "99.00", "live": "15.00"}

        more_due = "UPDATE invoices SET due = total + 30, from_balance = :paid WHERE status = 'open'"
        with resources.db.engine.connect() as connection:
            assert connection.execute(text(more_due), {"paid": -30}).rowcount
            with pytest.raises(IntegrityError, match="ck_invoices_due"):
                connection.execute(text(more_due), {"paid": 0})
