"""The tutorial's commands work as they are printed, and say what the page shows."""

import os
from pathlib import Path

import pytest

from runtime.processes import LOOPBACK, free_port
from tests.runtime.processes import DUEBOOK, ROOT, Process, output_of
from tests.tooling.test_docs import tokens


class Reader:
    """Types the page's commands. Only `duebook dev` and `curl` get processes of their own, which saves seconds."""

    def __init__(self, shell):
        self.shell, self.port, self.dev = shell, free_port(), None

    async def type(self, line):
        match line.split():
            case ["mkdir", folder]:
                Path(folder).mkdir()
            case ["cd", folder]:
                os.chdir(folder)
            case [setting, "duebook", "dev"]:
                ports = f"--port {self.port} --temporal-port {free_port()} --ui-port {free_port()}"
                command = ("env", setting, *DUEBOOK, "dev", *ports.split())
                self.dev = Process(command, cwd=Path.cwd(), env={}, log=Path("../dev"))
                return self.dev.wait_for("Ctrl-C stops it.").stdout
            case ["duebook", *_]:
                return (await self.shell(line.removeprefix("duebook "))).out
            case _:
                call = f"{line.replace(':8000/', f':{self.port}/')} --fail --noproxy {LOOPBACK}"
                return output_of("sh", "-ec", call, cwd=Path.cwd())
        return ""


def unaligned(text):
    return [" ".join(line.split()) for line in text.splitlines()]


@pytest.fixture
def reader(shell, monkeypatch):
    monkeypatch.delenv("DUEBOOK_HOME")
    monkeypatch.delenv("TEMPORAL_ADDRESS")
    monkeypatch.setattr("cli.connections.WORKER_SECONDS", 60)
    yield (reader := Reader(shell))
    if reader.dev:
        reader.dev.discard()


@pytest.mark.server
async def test_from_an_empty_folder_to_a_first_renewal(reader):
    said = []
    for block in (token for token in tokens(ROOT / "docs" / "tutorial.md") if token.type == "fence"):
        if block.info == "toml":
            Path("billing.toml").write_text(block.content, encoding="utf-8")
        elif block.info == "sh":
            said = [line for call in block.content.splitlines() for line in unaligned(await reader.type(call))]
        else:
            assert [line for line in unaligned(block.content) if line not in said] == [], "\n".join(said)

    assert Path("INV-000002.pdf").read_bytes().startswith(b"%PDF")
    assert len(list(Path(".duebook/mail").glob("*receipt*.eml"))) == 2
    assert reader.dev.ctrl_c() == 0
