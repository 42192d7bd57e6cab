"""`duebook simulate`, on the example scenarios."""

from pathlib import Path

import pytest

from cli.narration import sentence
from runtime.scenario import read_scenario
from tests.runtime.processes import ROOT

EXAMPLES = ROOT / "examples" / "scenarios"


async def test_a_story_is_told_by_date(shell):
    told = (await shell(f"simulate {EXAMPLES}/backup-card.toml")).words
    assert told[told.index("12 Mar 2027") :][:4] == [
        "12 Mar 2027",
        "09:00 Invoice INV-000003 for $24.00 (renewal, 12 Mar 2027 – 12 Apr 2027)",
        "09:00 $24.00 declined on visa (soft, insufficient_funds)",
        "09:00 $24.00 paid by amex",
    ]
    assert told[-1] == "$72.00 captured, 3 invoices, 1 decline, 5 mails. Times are UTC."


async def test_a_scenario_brings_its_own_policy(shell):
    events = await shell.json(f"simulate {EXAMPLES}/shorter-grace.toml", "at", "status")
    assert [(at[:10], status) for at, status in events if status] == [
        ("2027-04-03", "active"),
        ("2027-05-03", "grace"),
        ("2027-05-07", "suspended"),
        ("2027-05-09", "active"),
    ]


async def test_a_company_pays_by_invoice(story):
    await story.rehearsal.play(read_scenario(EXAMPLES / "pays-by-invoice.toml"))
    told = [sentence(event)[0] for event in story.events()]
    january, february = "4 Jan 2027 – 4 Feb 2027", "4 Feb 2027 – 4 Mar 2027"
    assert set(told) >= {
        "Account opened in USD, net 30",
        "Credit note CN-000001 for $1,200.00 of invoice INV-000001",
        f"Invoice INV-000002 for $1,200.00 (purchase, {january}), in place of INV-000001, due on 3 Feb 2027",
        "$700.00 recorded as received for invoice INV-000002",
        f"Invoice INV-000003 for $1,200.00 (renewal, {february}), $1,100.00 due on 6 Mar 2027",
        "Invoice INV-000003 is past its due date, with $1,100.00 unpaid",
    }
    assert (story.captured, story.statuses[1:]) == ([], [("2027-03-06T09:00", "grace"), ("2027-03-16T09:00", "active")])


async def test_out_gets_every_document_and_mail(shell):
    ran = await shell(f"simulate {EXAMPLES}/growing-team.toml --out year/papers")
    assert ran.words[-1] == "$2,062.80 captured, $18.00 refunded, 13 invoices, 26 mails. Times are UTC."
    pdfs = sorted(Path("year/papers").glob("*.pdf"))
    assert [pdf.stem for pdf in pdfs] == ["CN-000001", *(f"INV-{number:06}" for number in range(1, 14))]
    assert all(pdf.read_bytes().startswith(b"%PDF") for pdf in pdfs)
    assert len(list(Path("year/papers").glob("*.eml"))) == 26
    assert not Path("home").exists()


def test_a_command_may_be_spelled_as_on_the_command_line(tmp_path):
    (file := tmp_path / "s.toml").write_text('id = "acme"\nsteps = [{ at = 2027-01-10, do = "Payment-Updated" }]')
    assert [step.do for _, step in read_scenario(file).steps] == ["payment_updated"]


@pytest.mark.parametrize(
    ("step", "said"),
    [
        ('do = "outag"', "`outag` is not a command; did you mean `outage`?"),
        ('do = "cancel"', "name its subscription, or give the scenario an `id`."),
        ('do = "outage", until = 2027-01-09', "the outage ends before it begins."),
        ('do = "hold", all = true, at = 2027-01-09', "`at` is before the step above."),
    ],
)
async def test_a_step_that_cannot_be_played_is_named(shell, step, said):
    Path("s.toml").write_text(f'steps = [{{ at = 2027-01-10, do = "hold", all = true }}, {{ {step} }}]')
    assert (await shell("simulate s.toml", 2)).err == f"s.toml: step 2: {said}\n"
