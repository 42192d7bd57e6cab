"""What each release stored still opens whole, and its workflows still replay. See record.py."""

import gzip
import json
import sqlite3
from contextlib import closing
from io import BytesIO
from pathlib import Path

import pytest
from alembic import command
from pypdf import PdfReader
from sqlalchemy import MetaData, text
from sqlmodel import SQLModel, func, select
from temporalio import activity, workflow
from temporalio.client import WorkflowHistory
from temporalio.worker import Replayer

from activities import steps
from adapters.formats import money
from adapters.policy_file import load_policy
from adapters.settings import Settings
from backoffice.reports.search import find
from billing.notices.rendering import pdf_of
from billing.resources import Resources
from duebook.client import Client
from duebook.commands import SetSeats
from duebook.keyring import Keyring
from duebook.state import Status
from models.database import Database
from models.invoices import CreditNote, Invoice
from models.schema import alembic_config, migrate, revision
from models.tables import metadata
from runtime.clocks import TestClock, steer_method
from runtime.workers import working
from tests.released.record import CLOCK, POLICY, states
from tests.story import instant
from worker import ACTIVITIES, WORKFLOWS, workflow_runner
from workflows.converter import converter_with

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/states.json"))
RENAMED = {"alarms": "wakeups"}
"""Tables that a migration has renamed."""
RECORDINGS = sorted(path.parent for path in Path(__file__).parent.glob("*/histories.json.gz"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def unpacked(path):
    return gzip.decompress(path.read_bytes()).decode()


def histories(release):
    recorded = json.loads(unpacked(release / "histories.json.gz"))
    return [WorkflowHistory.from_json(name, history) for name, history in recorded if "temporal-sys" not in name]


async def replay(workflows, recorded, keys=""):
    async def each():
        for history in recorded:
            yield history

    converter = converter_with(Keyring(keys))
    replayer = Replayer(workflows=workflows, data_converter=converter, workflow_runner=workflow_runner())
    return (await replayer.replay_workflows(each(), raise_on_replay_failure=False)).replay_failures


def restore(release, home):
    for name in ("books", "sandbox"):
        with closing(sqlite3.connect(home / f"{name}.db")) as database:
            database.executescript(unpacked(release / f"{name}.sql.gz"))
    return Database(f"sqlite:///{home / 'books.db'}")


def copy_to_postgres(source, url):
    """As that release would have left them there."""
    tables, target = MetaData(), Database(url)
    tables.reflect(source.engine)
    with source.engine.connect() as old, target.engine.begin() as new:
        command.upgrade(alembic_config(new), revision(source))
        new.execute(text("SET TIME ZONE 'UTC'"))
        for table in tables.sorted_tables:
            new.execute(table.delete())
            if rows := old.execute(table.select()).mappings().all():
                new.execute(table.insert(), rows)
    migrate(target)
    target.close()


def row_counts(database):
    tables = MetaData()
    tables.reflect(database.engine)
    with database.engine.connect() as connection:
        return {name: connection.scalar(select(func.count()).select_from(each)) for name, each in tables.tables.items()}


def test_the_latest_recording_has_every_state_and_workflow():
    recorded = json.loads((RELEASES[-1] / "states.json").read_text())
    assert {state["status"] for state in recorded.values() if "status" in state} == set(Status)
    events = [event for history in histories(RELEASES[-1]) for event in history.events]
    started = {event.workflow_execution_started_event_attributes.workflow_type.name for event in events}
    assert started >= {each.__name__ for each in WORKFLOWS}
    for kind in ("timer_fired", "workflow_execution_continued_as_new", "workflow_execution_failed"):
        assert any(event.HasField(f"{kind}_event_attributes") for event in events)
    everything = b"".join(event.SerializeToString() for event in events)
    of_steps = {
        activity._Definition.must_from_callable(each).name for each in ACTIVITIES if each.__module__ == steps.__name__
    }
    assert of_steps == {function.__name__ for function in steps._FUNCTIONS.values()}, "The worker lacks an activity."
    assert {name for name in of_steps if name.encode() not in everything} == {"look_for_late_money"}
    assert b"mail: receipt, queued" in everything


@pytest.mark.parametrize("recording", RECORDINGS, ids=lambda folder: folder.name)
@pytest.mark.parametrize("keys", ["", "1f" * 32], ids=["plain", "with a key"])
async def test_its_histories_replay(recording, keys):
    assert await replay(WORKFLOWS, histories(recording), keys) == {}


@workflow.defn(name="Subscription")
class Rewritten:
    @workflow.run
    async def run(self, *arguments):
        await workflow.sleep(1)


async def test_replay_notices_a_workflow_that_changed():
    dunned = [history for history in histories(RELEASES[-1]) if history.workflow_id == "subscription/lost"]
    assert len(await replay([Rewritten], dunned)) == 1


@each_release
@pytest.mark.parametrize("engine", ["sqlite", "postgresql"])
def test_its_books_open_whole(release, engine, tmp_path, request):
    stored, url = restore(release, tmp_path), None
    before = row_counts(stored)
    del before["alembic_version"]
    if engine == "postgresql":
        url = request.getfixturevalue("postgres").new_database()
        copy_to_postgres(stored, url)
    stored.close()
    settings = Settings(home=tmp_path, database_url=url)
    with Resources(settings, load_policy(changes=POLICY)) as resources, resources.db.read() as session:
        # Reading a row checks each stored value against today's types.
        models = [mapper.class_ for mapper in SQLModel._sa_registry.mappers]
        assert len(models) == len(metadata.tables)
        after = {model.__tablename__: len(session.exec(select(model)).all()) for model in models}
        assert after.items() >= {RENAMED.get(name, name): rows for name, rows in before.items()}.items()
        now = states(resources)
        for name, state in json.loads((release / "states.json").read_text()).items():
            assert now[name].items() >= state.items()
        contacts = session.execute(text("SELECT account, email FROM contacts")).all()
        payments = session.execute(text("SELECT account, reference FROM attempts WHERE reference IS NOT NULL")).all()
        numbers = session.execute(text("SELECT account, number FROM invoices")).all()
        subscriptions = session.execute(text("SELECT account, id FROM subscriptions")).all()
        for account, quoted in (contacts[0], payments[0], numbers[0], subscriptions[0]):
            assert account in {hit.account for hit in find(resources, quoted.swapcase(), limit=100)}


@each_release
async def test_its_documents_print_and_its_billing_carries_on(release, temporal, tmp_path):
    restore(release, tmp_path).close()
    with Resources(Settings(home=tmp_path), load_policy(changes=POLICY)) as resources:
        with resources.db.read() as session:
            document_rows = {
                document_row.content.kind: document_row
                for kind in (Invoice, CreditNote)
                for document_row in session.exec(select(kind))
            }
        assert set(document_rows) >= {"purchase", "renewal", "closing", "service", "fees", "credit_note"}
        for document_row in document_rows.values():
            printed = (
                PdfReader(BytesIO(pdf_of(resources, document_row.document, document_row.layout)))
                .pages[0]
                .extract_text()
            )
            assert document_row.number in printed
            assert money(document_row.content.bill.lines[0].amount) in printed
        async with working(temporal, resources):
            client = Client(temporal)
            repeated = await client.send(SetSeats(subscription="paid", seats={"meetings": 5, "live": 1}, key="more"))
            assert repeated.state.period_end == instant("2027-02-10")
            for who in ("undecided", "buying"):
                steer_method(resources, who, "visa", "ok")
            await TestClock(resources, client, CLOCK).advance(instant("2027-03-10"))
        # 6 × 12.00 + 15.00, and a seat for 670 of February's 672 hours, 11.96; with 19% tax.
        assert [each["amount"] for each in resources.sandbox.log() if each["account"] == "paid"][-1] == "117.76"
        assert states(resources)["subscription/grace"]["status"] == "permanently_suspended"
