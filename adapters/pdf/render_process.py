"""The code of a render process: it takes jobs from a pipe, and returns a PDF or a mail's text for each."""

import gc
import logging
import os
import resource
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout, suppress
from datetime import datetime
from functools import cache, lru_cache
from io import StringIO
from multiprocessing import parent_process
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from adapters.pdf import factur_x

NICENESS = 10
MAX_JOBS = 2000
MAX_MEGABYTES = 250
"""Above the 220 that a process needs for a page in Chinese, Japanese and Korean."""
TOO_SLOW = "it took too long"
MAX_CUSTOM_BYTES = 2 * 1024**3
"""The memory in which a seller's templates must do their work."""


class Job(NamedTuple):
    """Work for a render process."""

    work: Callable[[], Any]
    cpu_seconds: float | None = None
    """Set for a seller's templates, which may loop. Processor time is counted, so a busy machine fails none."""


class Reply(NamedTuple):
    """A job's result, or its failure."""

    result: Any = None
    failure: str | None = None
    """The kind of error only, since its message may quote the document."""
    frames: tuple[tuple[str, int], ...] = ()
    """The files and lines that were running when it failed, outermost first."""
    no_pango: bool = False
    last: bool = False
    """The process ends after this, to give its memory back."""


class _OutOfTime(BaseException):
    """Not an Exception, which WeasyPrint would catch and ignore."""


class _NoPango(Exception):
    """WeasyPrint could not load its libraries."""


def serve(pipe: Connection) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    os.nice(NICENESS)
    with suppress(_NoPango):
        _weasyprint()  # Loaded now, so that it does not count against the first job's time.
    with suppress(EOFError, OSError):
        for count in range(1, MAX_JOBS + 1):
            reply = _run_job(pipe.recv())
            last = reply.last or count == MAX_JOBS or _peak_megabytes() > MAX_MEGABYTES
            pipe.send(reply._replace(last=last))
            if last:
                break
    os._exit(0)


def render(html: str, css: str, e_invoice: tuple[bytes, datetime] | None = None, *, own: bool = False) -> bytes:
    """A PDF, which may carry an e-invoice's XML of that date. Only a job may call this.

    With `own`, the HTML and CSS are from this release's templates alone.
    """
    (weasyprint, fetcher), (stylesheet, fonts) = _weasyprint(), _stylesheet(css)
    from adapters.pdf.kept_styles import OwnPage

    page = (OwnPage if own else weasyprint.HTML)(string=html, url_fetcher=fetcher)
    options = factur_x.options(weasyprint, *e_invoice) if e_invoice else {}
    return bytes(page.write_pdf(stylesheets=[stylesheet], font_config=fonts, **options))


def _run_job(job: Job) -> Reply:
    try:
        with _limited(job.cpu_seconds) if job.cpu_seconds else nullcontext():
            return Reply(job.work())
    except _NoPango:
        return Reply(failure="no Pango", no_pango=True, last=True)
    except (Exception, _OutOfTime) as error:
        frames = tuple((frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__))
        if isinstance(error, _OutOfTime):
            return Reply(failure=TOO_SLOW, frames=frames, last=True)
        # A template's error leaves the process usable, and a new one for each failing invoice would slow a whole run.
        return Reply(failure=type(error).__name__, frames=frames, last=any("weasyprint" in file for file, _ in frames))


@contextmanager
def _limited(seconds: float) -> Iterator[None]:
    def interrupt(*_: object) -> None:
        raise _OutOfTime

    memory = resource.getrlimit(resource.RLIMIT_DATA)
    with suppress(ValueError, OSError):  # The system's own limit is lower, or it has none to set.
        resource.setrlimit(resource.RLIMIT_DATA, (MAX_CUSTOM_BYTES, memory[1]))
    signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    # Python cannot interrupt a loop inside a C library. This timer has no handler, so it ends the process.
    signal.setitimer(signal.ITIMER_VIRTUAL, 2 * seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        resource.setrlimit(resource.RLIMIT_DATA, memory)


@cache
def _weasyprint() -> tuple[Any, Any]:
    """The library, and a fetcher that reads nothing but data: URLs."""
    # Without HarfBuzz's subsetter, fontTools would stamp each font with the time of day.
    os.environ["SOURCE_DATE_EPOCH"] = "0"
    # WeasyPrint's warnings quote the document, and it prints a banner when Pango is missing.
    logging.disable()
    try:
        with redirect_stdout(StringIO()):
            import weasyprint
    except OSError:
        raise _NoPango from None
    # A page makes so many objects that the collector, left as it is, would run dozens of times for each.
    gc.freeze()
    gc.set_threshold(50_000, 2, 2)
    return weasyprint, weasyprint.urls.URLFetcher(allowed_protocols={"data"})


@lru_cache(maxsize=4)
def _stylesheet(css: str) -> tuple[Any, Any]:
    """Fonts go with their stylesheet, so that one layout's @font-face never shows in another."""
    weasyprint, fetcher = _weasyprint()
    fonts = weasyprint.text.fonts.FontConfiguration()
    return weasyprint.CSS(string=css, font_config=fonts, url_fetcher=fetcher), fonts


def _end_with_parent() -> None:
    if parent := parent_process():
        parent.join()
        os._exit(0)


def _peak_megabytes() -> float:
    if sys.platform == "linux":
        # Here getrusage would start from the parent's peak.
        with open("/proc/self/status") as status:  # noqa: PTH123
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2
