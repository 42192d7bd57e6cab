"""Prints PDFs in other processes, so that WeasyPrint and a seller's templates cannot harm the worker."""

import multiprocessing
import re
import signal
import sys
import threading
from collections.abc import Hashable
from contextlib import nullcontext
from functools import partial
from multiprocessing import resource_tracker
from typing import Any, cast

from adapters.e_invoice.cii import cii_xml
from adapters.pdf import render_process
from adapters.pdf.layout import Layout
from duebook.errors import Unavailable
from rules.documents import Document

MAX_SECONDS = 300
TEMPLATE_SECONDS = 20.0
"""The processor time that a seller's templates get for one mail or PDF. A usual PDF takes a fraction of a second."""
SECONDS_PER_LINE = 0.1
_LONG_LINES = 700
"""Memory grows with the lines, so longer documents print one at a time."""
_CJK = re.compile("[\u1100-\u11ff\u2e80-\ud7ff\uf900-\ufaff\uff00-\uffef\U00020000-\U0003ffff]")
"""The fonts of these scripts more than double a process's memory, so only one process loads them."""
_MAX_REMEMBERED = 10_000
_INSTALL = (
    "brew install pango"
    if sys.platform == "darwin"
    else "sudo apt-get install libpango-1.0-0 libpangoft2-1.0-0 libharfbuzz-subset0"
)
# Starting a process reaps the others that have ended, which must not race with stopping one.
_PROCESS_TABLE = threading.Lock()


class RenderFailed(Unavailable):
    """One document or mail could not be made from its templates. Others still may be."""

    def __init__(self, name: str, cause: str, frames: tuple[tuple[str, int], ...] = ()) -> None:
        super().__init__(f"{name} could not be printed ({cause}).")
        self.cause, self.frames = cause, frames


def _print_document(document: Document, layout: Layout) -> bytes:
    e_invoice = (cii_xml(document), document.issued_at) if document.e_invoice else None
    return render_process.render(layout.html(document), layout.css(), e_invoice, own=set(layout.custom) <= {"logo"})


class _RenderProcess:
    """One render process, used by one thread at a time."""

    def __init__(self) -> None:
        self.has_cjk = False
        spawn = multiprocessing.get_context("spawn")
        self._pipe, child_end = spawn.Pipe()
        self._process = spawn.Process(target=render_process.serve, args=(child_end,), name="duebook-pdf", daemon=True)
        with child_end, _PROCESS_TABLE:
            # Ctrl-C reaches the whole process group. A child inherits this mask, and so prints no traceback.
            resource_tracker.ensure_running()
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            try:
                self._process.start()
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def run(self, job: render_process.Job) -> render_process.Reply | None:
        """None if the process died."""
        try:
            self._pipe.send(job)
            if not self._pipe.poll(MAX_SECONDS):
                return render_process.Reply(failure=render_process.TOO_SLOW, last=True)
            return cast("render_process.Reply", self._pipe.recv())
        except (EOFError, OSError):
            self.kill()
            timed_out = self._process.exitcode == -signal.SIGVTALRM
            return render_process.Reply(failure=render_process.TOO_SLOW, last=True) if timed_out else None

    def kill(self) -> None:
        with _PROCESS_TABLE:
            self._process.kill()
            self._process.join()

    def close(self) -> None:
        self.kill()
        self._pipe.close()


class Printer:
    """A pool of up to `processes` render processes. A new one starts only when all the others are busy."""

    def __init__(self, processes: int = 2) -> None:
        self._slots = threading.Semaphore(processes)
        self._long_document = threading.Lock()
        self._lock = threading.Condition()
        self._idle: list[_RenderProcess] = []
        self._busy: set[_RenderProcess] = set()
        self._closed = False
        self._too_slow: dict[Hashable, render_process.Reply] = {}

    def pdf(self, document: Document, layout: Layout) -> bytes:
        """The same bytes for the same document and layout. Blocks, and may be called from any thread."""
        lines = len(document.bill.lines)
        seconds = TEMPLATE_SECONDS + lines * SECONDS_PER_LINE if layout.custom else None
        with self._long_document if lines > _LONG_LINES else nullcontext():
            job = render_process.Job(partial(_print_document, document, layout), seconds)
            key, cjk = (layout.id, document.number, document.e_invoice), bool(_CJK.search(repr(document)))
            pdf: bytes = self.run(job, document.number, key=key, cjk=cjk)
        return pdf

    def run(self, job: render_process.Job, name: str, *, key: Hashable, cjk: bool = False) -> Any:
        """A job's result, or RenderFailed. One that took too long is remembered by its `key`, and not run again."""
        reply = self._too_slow.get(key)
        if reply is None:
            with self._slots:
                reply = self._try_job(job, cjk, fresh=False) or self._try_job(job, cjk, fresh=True)
        if reply is None:
            raise RenderFailed(name, "the PDF process died twice")
        if reply.no_pango:
            raise Unavailable(f"PDFs need the Pango library; install it with: {_INSTALL}")
        if reply.failure == render_process.TOO_SLOW and job.cpu_seconds and len(self._too_slow) < _MAX_REMEMBERED:
            self._too_slow[key] = reply
        if reply.failure:
            raise RenderFailed(name, reply.failure, reply.frames)
        return reply.result

    def warm(self) -> None:
        """Start a process now, without waiting for it, so that the first PDF comes sooner."""
        with self._lock:
            if not (self._closed or self._idle or self._busy):
                self._idle.append(_RenderProcess())

    def close(self) -> None:
        """End every process. A PDF that is being printed is an Unavailable."""
        with self._lock:
            self._closed = True
            for process in self._busy:
                process.kill()
            while self._idle:
                self._idle.pop().close()

    def _try_job(self, job: render_process.Job, cjk: bool, *, fresh: bool) -> render_process.Reply | None:
        process, reply = self._acquire(cjk, fresh=fresh), None
        try:
            reply = process.run(job)
        finally:
            with self._lock:
                self._busy.remove(process)
                self._lock.notify_all()
                if reply is None or reply.last or self._closed:
                    process.close()
                else:
                    self._idle.append(process)
        return reply

    def _acquire(self, cjk: bool, *, fresh: bool) -> _RenderProcess:
        with self._lock:
            self._lock.wait_for(lambda: not (cjk and any(process.has_cjk for process in self._busy)))
            self._idle.sort(key=lambda process: process.has_cjk == cjk)
            if self._closed:
                raise Unavailable("The PDF printer is closed.")
            if fresh and self._idle:
                # What killed one process may have killed the idle ones too.
                self._idle.pop().close()
            process = self._idle.pop() if self._idle and not fresh else _RenderProcess()
            process.has_cjk |= cjk
            self._busy.add(process)
            return process
