"""The life and death of PDF processes."""

import multiprocessing
import os
import subprocess
import sys
import time
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

import pytest
from PIL import Image

from adapters.pdf.layout import Layout, load_layout
from adapters.pdf.printer import Printer
from adapters.pdf.render_process import Job
from adapters.templates.samples import DOCUMENTS, INVOICE
from duebook.errors import Unavailable

LAYOUT = load_layout(None)


@pytest.fixture
def children():
    before = set(multiprocessing.active_children())
    return lambda: list(set(multiprocessing.active_children()) - before)


def test_a_process_starts_when_needed_runs_nicely_and_is_replaced_when_it_dies(children):
    with closing(Printer()) as printer:
        assert children() == []
        printer.warm()
        first = printer.pdf(INVOICE, LAYOUT)
        [child] = children()
        assert os.getpriority(os.PRIO_PROCESS, child.pid) == min(19, os.getpriority(os.PRIO_PROCESS, 0) + 10)
        child.kill()
        assert printer.pdf(INVOICE, LAYOUT) == first
    assert children() == []
    with pytest.raises(Unavailable, match="closed"):
        printer.pdf(INVOICE, LAYOUT)


def test_many_threads_share_two_processes_and_each_gets_its_own_pdf(children):
    with closing(Printer()) as printer, ThreadPoolExecutor(8) as threads:
        together = list(threads.map(lambda document: printer.pdf(document, LAYOUT), DOCUMENTS * 2))
        assert len(children()) == 2
        assert together == [printer.pdf(document, LAYOUT) for document in DOCUMENTS] * 2


def test_only_one_process_loads_cjk_fonts(children):
    korean = INVOICE.but(buyer=INVOICE.buyer.but(city="서울"))
    with closing(Printer()) as printer, ThreadPoolExecutor(4) as threads:
        assert len(set(threads.map(lambda document: printer.pdf(document, LAYOUT), [korean] * 2))) == 1
        [first] = children()
        list(threads.map(lambda _: printer.run(Job(partial(time.sleep, 0.1)), "nap", key=None), range(4)))
        pids = [printer.run(Job(os.getpid), "pid", key=None, cjk=cjk) for cjk in (False, True, False, True)]
        assert [pid == first.pid for pid in pids] == [False, True, False, True]


def test_a_templates_error_does_not_cost_a_new_process(children):
    with closing(Printer()) as printer:
        with pytest.raises(Unavailable, match=r"INV-000042 could not be printed \(UndefinedError\)"):
            printer.pdf(INVOICE, Layout(LAYOUT.sources | {"note.html": "{{ buyer.nmae }}"}))
        assert len(children()) == 1


def test_a_process_that_has_grown_is_recycled(children, tmp_path):
    Image.new("RGBA", (5000, 5000), "#f008").save(tmp_path / "poster.png")
    poster = b64encode((tmp_path / "poster.png").read_bytes()).decode()
    (tmp_path / "note.html").write_text(f'<img width="10" src="data:image/png;base64,{poster}">')
    with closing(Printer()) as printer:
        assert printer.pdf(INVOICE, load_layout(tmp_path)).startswith(b"%PDF")
        assert children() == []


def test_a_process_dies_with_its_parent_which_never_imports_weasyprint():
    program = """
import os, signal, sys
from adapters.pdf.layout import load_layout
from adapters.pdf.printer import Printer
from adapters.templates.samples import INVOICE
printer = Printer()
print(printer.pdf(INVOICE, load_layout(None))[:4].decode(), "weasyprint" in sys.modules, flush=True)
os.kill(os.getpid(), signal.SIGKILL)
"""
    # The output ends only when every process that inherited it has ended.
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=120)
    assert (ended.returncode, ended.stdout, ended.stderr) == (-9, "%PDF False\n", "")


def test_missing_pango_is_one_line(tmp_path, monkeypatch, capfd):
    (tmp_path / "weasyprint.py").write_text("print('banner')\nraise OSError('cannot load library libpango-1.0-0')")
    monkeypatch.syspath_prepend(tmp_path)
    with closing(Printer()) as printer, pytest.raises(Unavailable, match=r"^PDFs need the Pango .* install .*pango.*$"):
        printer.pdf(INVOICE, LAYOUT)
    assert tuple(capfd.readouterr()) == ("", "")
