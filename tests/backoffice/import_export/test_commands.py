"""Moving in, explaining and moving out, as a user types them, against a worker that is not rehearsing."""

import asyncio
import json
from pathlib import Path

import pytest

from activities import waking
from adapters.settings import Settings
from billing.resources import Resources
from cli.app import main
from duebook.client import Client
from runtime.clocks import TestClock, create_clock
from runtime.workers import working
from tests.story import instant

SAMPLE = str(Path(__file__).parents[3] / "examples" / "subscriptions.csv")


@pytest.fixture
def duebook(capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("DUEBOOK_HOME", str(tmp_path / "home"))

    async def call(*arguments):
        code = await asyncio.to_thread(main, list(map(str, arguments)))
        return code, *capsys.readouterr()

    return call


async def test_a_dry_run_needs_no_server_and_no_books(duebook, tmp_path):
    code, out, _ = await duebook("import", SAMPLE, "--dry-run", "--json", "--allow-past")
    assert (code, json.loads(out.splitlines()[0])["seats"]) == (0, {"meetings": 3, "live": 1})
    (bad := tmp_path / "bad.csv").write_text(
        Path(SAMPLE).read_text().replace("annual", "weekly").replace("users", "who")
    )
    code, _, err = await duebook("import", bad, "--dry-run", "--allow-past")
    assert (code, err.replace(str(bad), "bad.csv").splitlines()) == (
        2,
        [
            "These columns are not known, and are left out: who.",
            "bad.csv, line 5, column cycle: expected monthly, quarterly, semiannual or annual.",
            "bad.csv has 1 fault, so nothing was imported.",
        ],
    )
    assert not (tmp_path / "home").exists()


async def test_an_import_that_stopped_before_its_wake_is_finished_by_the_next(
    duebook, temporal, temporal_server, monkeypatch, tmp_path, printer
):
    async def interrupted(*_):
        raise asyncio.CancelledError

    monkeypatch.setenv("TEMPORAL_ADDRESS", temporal_server.address)
    monkeypatch.setenv("TEMPORAL_NAMESPACE", temporal.namespace)
    with Resources(Settings(home=tmp_path / "home")) as resources:
        create_clock(resources, "trial", instant("2030-01-01"))
        with monkeypatch.context() as patch:
            patch.setattr(waking, "wake", interrupted)
            code, _, err = await duebook("import", SAMPLE, "--clock", "trial", "--hold")
        assert (code, "Run the same command again" in err) == (130, True)
        code, out, _ = await duebook("import", SAMPLE, "--clock", "trial", "--hold", "--json")
        assert (code, json.loads(out)) == (0, {"accounts": 0, "subscriptions": 0, "overdue": 0, "already_there": 4})
        _, out, _ = await duebook("import", SAMPLE, "--clock", "trial", "--hold")
        assert ["USD", "monthly", "2", "75.00", "80.00", "1"] in [line.split() for line in out.splitlines()]
        assert (await temporal.get_workflow_handle("subscription/corner").describe()).status.name == "RUNNING"

        resources.printer, clock = printer, TestClock(resources, Client(temporal), "trial")
        async with working(temporal, resources):
            await clock.advance(instant("2030-01-11"))
            code, _, err = await duebook("import", "--release", "--clock", "trial")
            assert (code, "Subscription bolt came due while it was held." in err) == (1, True)
            code, out, _ = await duebook("import", "--release", "--clock", "trial", "--allow-past")
            assert (code, "Released 4 accounts." in out) == (0, True)
            await clock.settle()
        del resources.printer

    _, out, _ = await duebook("explain", "bolt")
    assert "It owes $19.00 on INV-000001. Its payment first failed on 11 Jan 2030: visa was declined once" in out
    _, out, _ = await duebook("export", "balance", "--month", "2030-01")
    assert ["Owed", "at", "the", "end", "19.00"] in [line.split() for line in out.splitlines()]
    assert (await duebook("export", "subscriptions", "--out", tmp_path / "out.xlsx"))[0] == 0
    assert (await duebook("export", "tax", "--month", "2030-13"))[0] == 2
