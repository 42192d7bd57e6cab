"""What runs in a PDF process: HTML and CSS come down a pipe, and a PDF goes back."""

import gc
import logging
import os
import resource
import sys
import threading
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from functools import lru_cache
from io import StringIO
from multiprocessing import parent_process
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

NICENESS = 10
MAX_JOBS = 2000
MAX_MEGABYTES = 200
"""Above the 175 that a process needs once it has loaded a CJK font."""


class Reply(NamedTuple):
    pdf: bytes = b""
    failure: str | None = None
    """The kind of error only, since its message may quote the document."""
    no_pango: bool = False
    last: bool = False
    """The process ends after this, to give its memory back."""


def serve(pipe: Connection) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    os.nice(NICENESS)
    with suppress(EOFError, OSError):
        _answer(pipe)
    os._exit(0)


def _answer(pipe: Connection) -> None:
    try:
        render = _start_weasyprint()
    except OSError:
        pipe.recv()
        pipe.send(Reply(no_pango=True, last=True))
        return
    for job in range(1, MAX_JOBS + 1):
        html, css = pipe.recv()
        try:
            reply = Reply(render(html, css), last=job == MAX_JOBS or _peak_megabytes() > MAX_MEGABYTES)
        except Exception as error:
            reply = Reply(failure=type(error).__name__, last=True)
        pipe.send(reply)
        if reply.last:
            return


def _start_weasyprint() -> Callable[[str, str], bytes]:
    # Without HarfBuzz's subsetter, fontTools would stamp each font with the time of day.
    os.environ["SOURCE_DATE_EPOCH"] = "0"
    # WeasyPrint's warnings quote the document, and it prints a banner when Pango is missing.
    logging.disable()
    with redirect_stdout(StringIO()):
        from weasyprint import CSS, HTML
        from weasyprint.text.fonts import FontConfiguration
        from weasyprint.urls import URLFetcher
    fetcher = URLFetcher(allowed_protocols={"data"})

    # A page makes so many objects that the collector, left as it is, would run dozens of times for each.
    gc.freeze()
    gc.set_threshold(50_000, 2, 2)

    # Fonts go with their stylesheet, so that one layout's @font-face never shows in another.
    @lru_cache(maxsize=4)
    def prepared(css: str) -> tuple[Any, Any]:
        fonts = FontConfiguration()
        return CSS(string=css, font_config=fonts, url_fetcher=fetcher), fonts

    def render(html: str, css: str) -> bytes:
        stylesheet, fonts = prepared(css)
        return bytes(HTML(string=html, url_fetcher=fetcher).write_pdf(stylesheets=[stylesheet], font_config=fonts))

    return render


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
