"""Prints PDFs in other processes, so that WeasyPrint's memory, CPU and crashes stay away from the money."""

import multiprocessing
import signal
import sys
import threading
from contextlib import nullcontext
from multiprocessing import resource_tracker

from activities.paper import press
from activities.paper.layout import Layout
from duebook.errors import Unavailable
from rules.documents import Document

MAX_SECONDS = 300
_LONG_HTML = 100_000
"""Characters, or some 700 lines. Memory grows with the lines, so such documents print one at a time."""
_INSTALL = (
    "brew install pango"
    if sys.platform == "darwin"
    else "sudo apt-get install libpango-1.0-0 libpangoft2-1.0-0 libharfbuzz-subset0"
)
# Starting a process reaps the others that have ended, which must not race with stopping one.
_PROCESS_TABLE = threading.Lock()


class _Press:
    """One PDF process, used by one thread at a time."""

    def __init__(self) -> None:
        spawn = multiprocessing.get_context("spawn")
        self._pipe, theirs = spawn.Pipe()
        self._process = spawn.Process(target=press.serve, args=(theirs,), name="duebook-pdf", daemon=True)
        with theirs, _PROCESS_TABLE:
            # Ctrl-C reaches the whole process group. A child inherits this mask, and so prints no traceback.
            resource_tracker.ensure_running()
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            try:
                self._process.start()
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def run(self, html: str, css: str) -> press.Reply | None:
        """None if the process died."""
        try:
            self._pipe.send((html, css))
            if not self._pipe.poll(MAX_SECONDS):
                return press.Reply(failure=f"it took over {MAX_SECONDS} s", last=True)
            reply: press.Reply = self._pipe.recv()
        except (EOFError, OSError):
            return None
        return reply

    def kill(self) -> None:
        with _PROCESS_TABLE:
            self._process.kill()
            self._process.join()

    def close(self) -> None:
        self.kill()
        self._pipe.close()


class Printer:
    """Up to `processes` PDF processes, each started only when all the others are busy."""

    def __init__(self, processes: int = 2) -> None:
        self._turns = threading.Semaphore(processes)
        self._long_turn = threading.Lock()
        self._lock = threading.Lock()
        self._idle: list[_Press] = []
        self._busy: set[_Press] = set()
        self._closed = False

    def pdf(self, document: Document, layout: Layout) -> bytes:
        """The same bytes for the same document and layout. Blocks, and may be called from any thread."""
        html, css = layout.html(document), layout.css()
        long = len(html) - len(layout.sources.get("logo", "")) > _LONG_HTML
        with self._long_turn if long else nullcontext(), self._turns:
            reply = self._print(html, css, fresh=False) or self._print(html, css, fresh=True)
        if reply is None:
            raise Unavailable(f"The PDF process died twice while it printed {document.number}.")
        if reply.no_pango:
            raise Unavailable(f"PDFs need the Pango library; install it with: {_INSTALL}")
        if reply.failure:
            raise Unavailable(f"{document.number} could not be printed ({reply.failure}).")
        return reply.pdf

    def warm(self) -> None:
        """Start a process now, without waiting for it, so that the first PDF comes sooner."""
        with self._lock:
            if not (self._closed or self._idle or self._busy):
                self._idle.append(_Press())

    def close(self) -> None:
        """End every process. A PDF that is being printed is an Unavailable."""
        with self._lock:
            self._closed = True
            for one in self._busy:
                one.kill()
            while self._idle:
                self._idle.pop().close()

    def _print(self, html: str, css: str, *, fresh: bool) -> press.Reply | None:
        one, reply = self._take(fresh=fresh), None
        try:
            reply = one.run(html, css)
        finally:
            with self._lock:
                self._busy.remove(one)
                if reply is None or reply.last or self._closed:
                    one.close()
                else:
                    self._idle.append(one)
        return reply

    def _take(self, *, fresh: bool) -> _Press:
        with self._lock:
            if self._closed:
                raise Unavailable("The PDF printer is closed.")
            if fresh and self._idle:
                # What killed one process may have killed the idle ones too.
                self._idle.pop().close()
            one = self._idle.pop() if self._idle and not fresh else _Press()
            self._busy.add(one)
            return one
