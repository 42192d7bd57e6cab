"""Customers' stories, told and read through the command."""

import asyncio
import signal

import pytest
from pypdf import PdfReader

from backoffice.reports import listing
from cli import connections
from runtime.processes import free_port


async def test_buying_previewing_and_reading_an_invoice(duebook):
    buying = "--seats meetings=3 --clock t --name '[bold]Łódź' --key first"
    bought = await duebook.subscribe("acme", buying)
    assert bought.words[:2] == ["Done. Invoice INV-000001.", "Subscription acme · active"]
    assert (await duebook.subscribe("acme", buying)).out == bought.out

    await duebook("clock advance t --to 2027-01-25T22:00")
    assert (await duebook("set_seats acme --seats meetings=5 --preview")).words == [
        "Charged now: nothing",
        "Next invoice, on 10 Feb 2027: $72.00",
        "Item Period Working Amount",
        "Scheduled meetings seat, monthly 10 Feb 2027 – 10 Mar 2027 5 × 12.00 $60.00",
        "Scheduled meetings seat, added 25 Jan 2027 – 10 Feb 2027 2 × 12.00 × 15 days 12 hours ÷ 31 days $12.00",
        "Total $72.00",
        "This is a preview: nothing was changed.",
    ]
    assert await duebook.json("show acme", "seats") == [({"meetings": 3},)]
    assert await duebook.json("show --account acme", "methods", "clock") == [(["visa"], "t")]

    refused = await duebook("--json set-seats --subscription acme --seats tea=1", 1)
    assert refused.err.startswith("Refused (invalid): There is no product `tea`.")
    assert refused.records[0]["code"] == "invalid"
    assert (await duebook("show nobody", 1)).err == "There is no subscription or account nobody.\n"

    refunded = await duebook("refund acme --invoice INV-000001 --amount 6 --reason Goodwill")
    assert refunded.words[0] == "Done. $6.00 of invoice INV-000001 is refunded."
    assert "Command refund: Goodwill" in (await duebook("events --account acme")).out
    priced = await duebook("set-price acme --product meetings --price 10 --reason Deal")
    assert priced.words[1] == "From the next renewal, the monthly price of meetings seats is $10.00 each."
    read = (await duebook("invoice INV-000001")).words
    assert {"To [bold]Łódź (acme)", "Refunded $6.00", "Total $36.00"} <= set(read)
    assert await duebook.json("invoice CN-000001", "invoice", "total") == [("INV-000001", "6.00")]
    await duebook("invoice INV-000001 --pdf")
    assert "$36.00" in PdfReader("INV-000001.pdf").pages[0].extract_text()

    ascii_only = await duebook.process("invoice INV-000001", PYTHONIOENCODING="ascii", LC_ALL="C")
    out, err = await ascii_only.communicate()
    assert (b"3 x 12.00" in out, b"[bold]?odz" in out, err) == (True, True, b"")


@pytest.fixture(params=["sqlite", "postgres"])
def books(request, monkeypatch):
    if request.param == "postgres":
        monkeypatch.setenv("DUEBOOK_DATABASE_URL", request.getfixturevalue("postgres").new_database())


async def test_finding_who_is_overdue_and_what_is_coming(books, shell, start_worker, monkeypatch):
    monkeypatch.setattr(listing, "PAGE", 2)
    await shell("migrate")
    await start_worker()
    await shell("clock create t --at 2027-01-10T10:00")
    await shell.subscribe("acme", "--seats meetings=3 --clock t")
    await shell.subscribe("bolt", "--seats live=1 --clock t")
    await shell.subscribe("cask", "--seats meetings=1 --clock t")
    await shell("set-price cask --product meetings --price 9.50 --reason loyal")
    await shell("sandbox set acme visa declined")
    assert await shell.json("clock advance t --next", "now") == [("2027-02-03T10:00:00Z",)]
    told = await shell("clock advance t --by 7d")
    assert "10:00 acme $36.00 declined on visa (soft, insufficient_funds)" in told.words
    await shell("hold bolt --reason dispute")

    assert await shell.json("list", "subscription") == [("acme",), ("bolt",), ("cask",)]
    assert await shell.json("list --status grace,suspended", "subscription", "amount_due") == [("acme", "36.00")]
    assert await shell.json("list --price 9.5", "subscription") == [("cask",)]
    assert await shell.json("list --price live=12", "subscription") == []
    assert await shell.json("list --attention", "subscription", "attention") == [("bolt", "held")]
    assert await shell.json("list accounts --attention", "account") == [("bolt",)]
    assert "All billing is on hold" not in (await shell("list --attention")).err
    await shell("hold --all --reason audit")
    assert "All billing is on hold" in (await shell("list --attention")).err
    await shell("release --all --reason audited")
    assert await shell.json("list invoices --status open", "invoice") == [("INV-000004",)]
    assert len((await shell("list invoices")).words) == 1 + 6
    assert (await shell("list failed-payments")).words[1:] == [
        "acme INV-000004 renewal $36.00 visa: insufficient_funds 10 Feb 2027 11 Feb 2027, 10:00 UTC"
    ]

    assert (await shell.json("forecast acme", "step", "at"))[0] == ("retry", "2027-02-11T10:00:00Z")
    await shell("update-account cask --auto-pay")
    await shell("complete-service cask --id job-1 --service visit")
    assert await shell.json("forecast --days 60", "day", "count", "amount", "overdue", "held") == [
        ("2027-02-10", 1, "25.00", "0.00", "0.00"),
        ("2027-02-11", 0, "0.00", "36.00", "0.00"),
        ("2027-03-10", 1, "9.50", "0.00", "20.00"),
        ("2027-04-10", 1, "9.50", "0.00", "20.00"),
    ]
    heading, *_, total = (await shell("forecast")).words
    assert heading == "Day (UTC) Currency Charges To be charged Overdue, tried again On hold"
    assert total == "In 31 days USD 2 $34.50 $36.00 $20.00"

    await shell("sandbox set cask visa stolen")
    await shell("clock advance t --by 5m")
    assert await shell.json("list failed-payments --account cask", "kind", "amount", "reason", "next_try") == [
        ("service", "25.00", "hard", "2027-02-11T10:05:00Z")
    ]
    (((visa,),),) = await shell.json("list failed-payments --account cask", "methods")
    assert (visa["method"], visa["gateway_code"], visa["skipped"]) == ("visa", "stolen_card", "hard_decline")
    await shell("payment-updated acme --method amex --token ok")
    assert await shell.json("sandbox log --account acme", "method") == [("visa",), ("amex",)]
    statuses = await shell.json("events acme --type subscription.status --since 2027-02-01", "status", "position")
    assert [status for status, _ in statuses] == ["grace", "active"]
    positions = [position for (position,) in await shell.json("events --after 3", "position")]
    assert positions == list(range(4, 4 + len(positions)))
    assert positions[-1] >= statuses[-1][1]


async def test_with_no_worker_nothing_is_sent_but_a_signal_waits(shell, start_worker, monkeypatch):
    opening = "open-account {} --email ada@acme.test"

    async def finds_no_worker(name):
        with monkeypatch.context() as impatient:
            impatient.setattr(connections, "WORKER_SECONDS", 1)
            assert (await shell(opening.format(name), 3)).err.startswith("No worker is running, so nothing was sent;")

    await finds_no_worker("early")
    stop = await start_worker()
    await shell(opening.format("first"))
    await stop()
    await finds_no_worker("late")
    assert await shell.json(opening.format("signalled") + " --no-wait --key k", "outcome", "key") == [("sent", "k")]
    await start_worker()
    await shell("events --follow --account signalled --type account.opened --limit 1")
    assert await shell.json("list accounts", "account") == [("first",), ("signalled",)]


async def test_with_no_database_nothing_is_sent(duebook, monkeypatch):
    with monkeypatch.context() as lost:
        lost.setenv("DUEBOOK_DATABASE_URL", f"postgresql://127.0.0.1:{free_port()}/books")
        assert (await duebook("open-account acme --email ada@acme.test", 3)).err.startswith("Cannot open the database")
    assert await duebook.json("events") == []


async def test_following_ends_quietly_on_ctrl_c_and_on_a_closed_pipe(duebook):
    await duebook("open-account acme --email ada@acme.test")
    stopped, piped = [await duebook.process("events --follow --json") for _ in range(2)]
    async with asyncio.timeout(120):
        for process in (stopped, piped):
            assert b"acme" in await process.stdout.readline()
        stopped.send_signal(signal.SIGINT)
        piped._transport.get_pipe_transport(1).close()
        await duebook("update-account acme --name Acme")
        assert [(await each.stderr.read(), await each.wait()) for each in (stopped, piped)] == [(b"", 130), (b"", 141)]
