"""Sends the receipts of a billing run from the worker's own threads, which spares Temporal a task for each."""

from contextlib import AbstractContextManager
from queue import SimpleQueue
from threading import Event, Thread
from typing import Self

import structlog

from billing.notices.outbox import send_notices
from billing.resources import Resources

LAST_MAIL_SECONDS = 5
log = structlog.get_logger()


class ReceiptQueue(AbstractContextManager["ReceiptQueue"]):
    """It holds only workflows' ids. The receipts are in the outbox, so the Schedule sends any that it forgets."""

    def __init__(self, resources: Resources, threads: int) -> None:
        self._resources = resources
        self._workflows = SimpleQueue[str]()
        self._stopping = Event()
        self._threads = [Thread(target=self._send, name="receipts", daemon=True) for _ in range(threads)]

    def put(self, workflow: str) -> None:
        self._workflows.put(workflow)

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        """Waits only for the mails that are being sent."""
        self._stopping.set()
        for _thread in self._threads:
            self._workflows.put("")
        for thread in self._threads:
            thread.join(LAST_MAIL_SECONDS)

    def _send(self) -> None:
        while (workflow := self._workflows.get()) and not self._stopping.is_set():
            try:
                send_notices(self._resources, workflow)
            except Exception:
                log.exception("a receipt is left to the Schedule", workflow=workflow)
