import os
import pty
import re
from contextlib import suppress

import httpx
from pypdf import PdfReader

from runtime.processes import LOOPBACK, free_port
from tests.runtime.processes import DUEBOOK, descendants, eventually, finish, output_of, still_running
from tests.servers.smtp import SmtpServer
from tests.web.console.desk import console_page


class Terminal:
    def __init__(self):
        self._ours, self.theirs = pty.openpty()
        os.set_blocking(self._ours, False)
        self._shown = b""

    @property
    def text(self):
        with suppress(OSError):
            while chunk := os.read(self._ours, 65_536):
                self._shown += chunk
        return re.sub(r"\x1b\[\d*[A-Za-z]|\r", "", self._shown.decode(errors="replace"))


def test_on_a_terminal_it_waits_for_a_rescue_and_otherwise_it_exits(start, tmp_path):
    """The two run side by side, in an environment that is set up for something else entirely."""
    nowhere, terminal = f"{LOOPBACK}:{free_port()}", Terminal()
    with SmtpServer() as smtp:
        own = {
            "DUEBOOK_HOME": tmp_path / "own",
            "DUEBOOK_CONFIG": tmp_path / "missing.toml",
            "DUEBOOK_DATABASE_URL": f"postgresql://{nowhere}/books",
            "DUEBOOK_SMTP_URL": smtp.url,
            "DUEBOOK_STRIPE_API_KEY": "sk_test_unused",
            "DUEBOOK_STRIPE_BASE_URL": f"http://{nowhere}",
            "TEMPORAL_ADDRESS": nowhere,
            "TEMPORAL_NAMESPACE": "production",
            "TEMPORAL_API_KEY": "unused",
        }
        piped = start(*DUEBOOK, "demo", "--out", "piped", env=own)
        watched = start(*DUEBOOK, "demo", "--out", "watched", env=own, terminal=terminal.theirs)
        watched.wait_until(lambda: "Waiting for you" in terminal.text, "the invitation")
        page = re.search(r"http://\S+ember", terminal.text)[0]
        assert httpx.get(page, trust_env=False).status_code == 200
        output_of("sh", "-c", re.search(r".*workflow signal.*", terminal.text)[0], cwd=tmp_path, env=own)
        watched.wait_until(lambda: "runs Duebook for you" in terminal.text, "the rescue")
        assert "payment_updated; new-card pays $36.00; active" in terminal.text
        *_, (console, key) = re.findall(r"(http://\S+/console/)\S*\n +Sign in with the key (\S+)", terminal.text)
        assert page in console_page(console, key, "customers/ember")
        children = descendants(watched.popen.pid)
        assert watched.ctrl_c() == 0
        eventually(lambda: not still_running(children), "its processes to end")
        eventually(lambda: piped.popen.poll() is not None)
        assert (piped.popen.returncode, piped.stderr, watched.stderr) == (0, "", "")
        assert smtp.messages == []
    assert not (tmp_path / "own").exists()

    lines = [" ".join(line.split()) for line in piped.stdout.splitlines()]
    assert {
        "10 May renews with proration; visa pays $72.00 ✉ receipt",
        "10 Aug it took the $60.00: no second charge ✉ receipt",
        "12 Jun visa declined; paypal pays $47.60 ✉ receipt",
        "24 Sep payment_updated; new-card pays $24.00; active ✉ receipt",
        "dune ● ● ● ✕ ✕ · · · · · · · permanently suspended",
        # 4 × 36 + 72 + 7 × 60, 12 × 47.60, 12 × 24 and 3 × 12.
        "✓ The books and the gateway's own record agree: 39 payments, $1,531.20.",
        f"40 PDFs {tmp_path / 'piped' / 'invoices'}",
    } <= set(lines)
    assert lines[-3].endswith("duebook serve") and lines[-1] == "http://127.0.0.1:8000/console"
    assert "\x1b" not in piped.stdout
    assert "Acme Tools" in PdfReader(tmp_path / "piped" / "invoices" / "INV-000001.pdf").pages[0].extract_text()


def test_it_writes_into_no_folder_that_holds_something(tmp_path):
    (tmp_path / "books.db").write_text("mine")
    done = finish(*DUEBOOK, "demo", "--out", ".", cwd=tmp_path)
    assert done.returncode == 2
    assert "is not empty" in done.stderr
    assert [file.name for file in tmp_path.iterdir()] == ["books.db"]
