"""Help, wrong calls and wrong settings. None needs a server."""

import sys

import pytest

from adapters.command_inputs import command_from
from cli.app import SUBCOMMANDS, billing_commands
from cli.flags import flags_of
from cli.output import print_table
from duebook.commands import COMMANDS
from runtime.processes import free_port
from tests.runtime.processes import ROOT, output_of

ALL = [*billing_commands(), *(name for group in SUBCOMMANDS.values() for name in group)]


async def test_help_lists_every_subcommand_and_each_has_its_own(shell):
    assert sorted(billing_commands()) == sorted(name.replace("_", "-") for name in COMMANDS)
    assert len(ALL) == len(set(ALL))
    assert (await shell("")).out == (await shell("--help")).out
    for name in ALL:
        assert (await shell(f"{name} --help")).out.startswith(f"Usage: duebook {name} ")
    assert (await shell("--version")).out.startswith("duebook 0.")


def test_help_and_commands_load_no_more_than_they_need():
    script = (
        "import sys; from cli.app import main; main(['--help']); main(['cancel', '--help']);"
        "print({'sqlalchemy', 'temporalio', 'fastapi', 'weasyprint'} & sys.modules.keys())"
    )
    assert output_of(sys.executable, "-c", script, cwd=ROOT).endswith("set()\n")


def test_other_subcommands_start_without_the_billing_commands():
    script = (
        "import sys; from cli.app import main; [main([name, '--help']) for name in ('worker', 'serve', 'import')];"
        "print({'duebook.commands', 'sqlalchemy', 'temporalio', 'fastapi'} & sys.modules.keys())"
    )
    assert output_of(sys.executable, "-c", script, cwd=ROOT).endswith("set()\n")


def test_no_two_fields_of_a_command_share_a_flag():
    for command in COMMANDS.values():
        names = [flag.name for flag in flags_of(command)]
        assert len(names) == len(set(names))
        assert {flag.within or flag.name for flag in flags_of(command)} == command.model_fields.keys() - {"expect"}


@pytest.mark.parametrize(
    ("do", "given", "payload"),
    [
        ("set_seats", {"seats": ["meetings=3, live=0", "x=1"]}, {"seats": {"meetings": 3, "live": 0, "x": 1}}),
        ("buy_credits", {"credits": "100", "method": "visa"}, {"credits": 100, "method": "visa"}),
        ("add_method", {"method": "visa", "token": "ok"}, {"method": {"id": "visa", "token": "ok"}}),
        (
            "set_contact",
            {"email": "a@b.c", "admin": False, "notices": [""]},
            {"email": "a@b.c", "admin": False, "notices": []},
        ),
        ("update_account", {"city": "Łódź", "clear": ["name"]}, {"address": {"city": "Łódź"}, "clear": ["name"]}),
        ("adjust_credits", {"credits": "-5", "reason": "5"}, {"credits": -5, "reason": "5"}),
    ],
)
def test_flags_become_fields(do, given, payload):
    target = {COMMANDS[do].targets[0]: "007"}
    assert command_from(COMMANDS[do], flags_of(COMMANDS[do]), target | given).payload() == target | payload


@pytest.mark.parametrize(
    ("call", "said"),
    [
        ("subscibe acme", "`subscibe` is not a subcommand; did you mean `subscribe`?"),
        ("cancel", "Name the subscription, as in `duebook cancel acme`."),
        ("cancel a --subscription b", "name different subscriptions"),
        ("cancel a --previw", "--preview"),
        ("cancel a --by ''", "--by: expected one email address"),
        ("subscribe acme", "--seats: expected at least one seat, or a plan."),
        ("subscribe acme --seats 3", "--seats: expected a product and a number, such as meetings=3."),
        ("subscribe acme --seats meetings=1 --paid-until soon", "--paid-until: expected a date or an instant"),
        ("add_method acme --method visa", "--token is required."),
        ("extend-grace acme --days three --reason x", "--days: expected a valid integer."),
        ("hold --reason x", "or give --all"),
        (
            "export",
            "transactions, invoices, tax, balance, balance-entries, subscriptions, usage, journal, account. See",
        ),
        ("send missing.jsonl", "missing.jsonl cannot be read: No such file or directory."),
        ("send - --resume 12", "--resume: expected"),
        ("simulate missing.toml", "missing.toml cannot be read"),
        ("list --status late", "--status: expected any of pending, trialing, active"),
        ("list accounts --price 3", "--price does not apply to accounts."),
        ("events --type payment.faild", "did you mean payment.failed?"),
        ("clock advance t", "one of --to, --by and --next"),
        ("sandbox set acme visa broke", "must be one of ok, declined"),
    ],
)
async def test_a_wrong_call_gets_one_line(shell, call, said):
    ran = await shell(call, 2)
    assert said in ran.err
    assert (ran.out, ran.err.count("\n")) == ("", 1)


async def test_wrong_and_unreachable_settings_get_one_line(shell, monkeypatch, tmp_path):
    assert (await shell("cancel acme", 3)).err.startswith("Cannot reach Temporal at 127.0.0.1:")
    assert (await shell("list", 3)).err.startswith(f"There are no books in {tmp_path}/home;")
    monkeypatch.setenv("DUEBOOK_DATABASE_URL", f"postgresql://ada:secret@127.0.0.1:{(port := free_port())}/books")
    said = f"Cannot open the database at 127.0.0.1:{port}/books: nothing is listening there.\n"
    assert (await shell("list", 3)).err == (await shell("migrate", 3)).err == said
    monkeypatch.setenv("DUEBOOK_THREADS", "many")
    assert (await shell("list", 2)).err.startswith("DUEBOOK_THREADS: expected a valid integer")


async def test_migrate_says_what_it_did(shell):
    assert (await shell("migrate")).out.startswith("Created the tables at ")
    assert "is up to date" in (await shell("migrate")).out
    assert (await shell("--json migrate")).records[0]["changed"] is False


def test_a_table_keeps_users_text_as_text(capsys):
    print_table(("Name", "Empty", "Sum"), [("[red]\x1b[2J\u202e\nx", "", "1"), ("東京", None, "200")], right=["Sum"])
    assert capsys.readouterr().out.splitlines() == [
        "Name                  Sum",
        "[red]\\x1b[2J\\u202e x    1",
        "東京                  200",
    ]
