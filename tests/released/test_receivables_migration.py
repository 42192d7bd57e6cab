"""The books of 0.1.0 get their allocations, amounts due and dunned invoices."""

from pathlib import Path

import pytest
from sqlalchemy import text
from sqlmodel import col, select

from adapters.policy_file import load_policy
from adapters.settings import Settings
from backoffice.reconcile.invariants import broken_invariants
from backoffice.reports import read_account, read_subscription
from billing.commands.execute import execute_command
from billing.resources import Resources
from models.invoices import Allocation, CreditNote, Invoice
from models.payloads import CommandInput, Message
from tests.billing.price_page import WHY
from tests.released.record import POLICY
from tests.released.test_releases import copy_to_postgres, restore


@pytest.mark.parametrize("engine", ["sqlite", "postgresql"])
def test_what_was_paid_and_owed_is_carried_over(engine, tmp_path, request):
    stored, url = restore(Path(__file__).parent / "0.1.0", tmp_path), None
    with stored.engine.connect() as old:
        paid, owed, dunned, refunds = (
            {tuple(row) for row in old.execute(text(query))}
            for query in (
                "SELECT serial, paid_by, total FROM invoices WHERE paid_by IS NOT NULL",
                "SELECT serial, total FROM invoices WHERE status IN ('open', 'void')",
                "SELECT open_invoice, serial FROM subscriptions WHERE open_invoice IS NOT NULL",
                "SELECT serial, attempt FROM credit_notes",
            )
        )
    assert paid and owed and dunned and refunds
    if engine == "postgresql":
        url = request.getfixturevalue("postgres").new_database()
        copy_to_postgres(stored, url)
    stored.close()
    with Resources(Settings(home=tmp_path, database_url=url)) as resources, resources.db.read() as session:
        invoices = session.exec(select(Invoice)).all()
        assert {(each.invoice, each.attempt, each.minor) for each in session.exec(select(Allocation))} == paid
        assert {(each.serial, each.due) for each in invoices if each.due} == owed
        assert {(each.serial, each.subscription_serial) for each in invoices if each.dunned} == dunned
        assert {(each.serial, each.attempt) for each in session.exec(select(CreditNote))} == refunds
        assert all(each.due_at == each.issued_at for each in invoices)
        assert list(broken_invariants(resources, None)) == []


def test_its_paid_and_failed_invoices_take_a_reissue_and_a_credit(tmp_path):
    restore(Path(__file__).parent / "0.1.0", tmp_path).close()
    with Resources(Settings(home=tmp_path), load_policy(changes=POLICY)) as resources:

        def send(do, account, **fields):
            message = Message(id=f"{do}-{account}", name=do, payload={"account": account, **fields})
            return execute_command(resources, CommandInput(workflow=f"account/{account}", message=message)).reply

        renewals = select(Invoice).where(Invoice.kind == "renewal", col(Invoice.account).in_(["grace", "continued"]))
        with resources.db.read() as session:
            invoices = {each.account: each for each in session.exec(renewals.order_by(Invoice.serial))}
        assert {name: each.status for name, each in invoices.items()} == {"grace": "open", "continued": "paid"}
        for account, old in invoices.items():
            send("update_account", account, address={"country": "US"})
            new = send("reissue_invoice", account, invoice=old.number, **WHY).invoice
            assert send("credit_invoice", account, invoice=new, amount="6", **WHY).outcome == "done"
        overdue = read_subscription(resources, "grace")
        assert (overdue.status, overdue.amount_due) == ("grace", "30.00")
        assert read_account(resources, "continued").balance == "6.00"
        assert list(broken_invariants(resources, None)) == []
