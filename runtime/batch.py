"""Sending a file of commands: many at once, in the file's order wherever two concern one account."""

import asyncio
import sqlite3
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import Any

from duebook.client import Client
from duebook.commands import Command, parse_command
from duebook.errors import BadInput, Refused
from duebook.state import Answer
from runtime.spelling import command_named

READ_AHEAD = 2_000
"""Lines in memory at once."""
_EVERYONE = "all"

Read = tuple[int, dict[str, Any] | BadInput]


@dataclass
class Line:
    number: int
    command: Command | None = None
    result: Answer | Refused | BadInput | None = None
    """None while it is unsettled."""
    sent: bool = False
    settled: asyncio.Event = field(default_factory=asyncio.Event)


class Batch:
    """A line without a key gets one from the batch's name and its number, so the same batch can be sent again."""

    def __init__(self, client: Client, name: str, report: Callable[[Line], None], *, in_flight: int) -> None:
        self.client, self.name, self.report = client, name, report
        self.waiting: deque[Line] = deque()
        """Read and not yet reported, in order."""
        self.unread_from: int | None = 1
        self._turns = asyncio.Semaphore(in_flight)
        self._room = threading.Semaphore(READ_AHEAD)
        self._stopped = False
        self._last_in: dict[str, Line] = {}

    async def send(self, lines: Iterator[Read]) -> None:
        """Reports each line in the file's order. Where it ends early, `waiting` and `unread_from` say what is left."""
        arrivals: asyncio.Queue[Read | Exception | None] = asyncio.Queue()
        # A pipe can stay silent for ever, so it is read by a thread that nobody waits for.
        threading.Thread(target=self._read, args=(lines, asyncio.get_running_loop(), arrivals), daemon=True).start()
        try:
            # Which account each subscription belongs to is kept in a temporary file, so that memory stays flat.
            with closing(sqlite3.connect("")) as owners:
                owners.execute("CREATE TABLE owners (subscription PRIMARY KEY, account)")
                async with asyncio.TaskGroup() as tasks:
                    while isinstance(read := await arrivals.get(), tuple):
                        self._admit(read, owners, tasks)
                    if read is None:
                        self.unread_from = None
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        finally:
            self._stopped = True
            self._room.release()
        if read:
            raise read

    def _read(
        self, lines: Iterator[Read], loop: asyncio.AbstractEventLoop, arrivals: asyncio.Queue[Read | Exception | None]
    ) -> None:
        end = None
        try:
            for read in lines:
                self._room.acquire()
                if self._stopped:
                    return
                loop.call_soon_threadsafe(arrivals.put_nowait, read)
        except Exception as error:
            end = error
        with suppress(RuntimeError):  # The loop has closed.
            loop.call_soon_threadsafe(arrivals.put_nowait, end)

    def _admit(self, read: Read, owners: sqlite3.Connection, tasks: asyncio.TaskGroup) -> None:
        line = Line(read[0])
        self.waiting.append(line)
        self.unread_from = line.number + 1
        try:
            line.command = _command_in(read[1], key=f"send-{self.name}-{line.number}")
        except BadInput as fault:
            self._settle(line, fault)
            return
        lanes = _lanes(line.command, owners)
        ahead = self._last_in if _EVERYONE in lanes else self._last_in.keys() & {*lanes, _EVERYONE}
        tasks.create_task(self._deliver(line, line.command, [self._last_in[lane].settled for lane in ahead], lanes))
        self._last_in |= dict.fromkeys(lanes, line)

    async def _deliver(self, line: Line, command: Command, after: list[asyncio.Event], lanes: set[str]) -> None:
        for earlier in after:
            await earlier.wait()
        result: Answer | Refused
        async with self._turns:
            line.sent = True
            try:
                result = await self.client.send(command)
            except Refused as refused:
                result = refused
        for lane in lanes:
            if self._last_in.get(lane) is line:
                del self._last_in[lane]
        self._settle(line, result)

    def _settle(self, line: Line, result: Answer | Refused | BadInput) -> None:
        line.result = result
        line.settled.set()
        while self.waiting and self.waiting[0].result is not None:
            self._room.release()
            self.report(self.waiting.popleft())


def _command_in(fields: dict[str, Any] | BadInput, *, key: str) -> Command:
    if isinstance(fields, BadInput):
        raise fields
    if not isinstance(written := fields.get("do"), str):
        raise BadInput('`do` must name the command, as in {"do": "cancel", "subscription": "acme"}.')
    do = command_named(written)
    try:
        return parse_command(do, fields | {"do": do} | ({"key": key} if fields.get("key") is None else {}))
    except Refused as refused:
        raise BadInput(refused.message) from None


def _lanes(command: Command, owners: sqlite3.Connection) -> set[str]:
    """What it must not overtake others in. A subscription that the file does not link goes with its namesake."""
    account, subscription, manager = (
        getattr(command, name, None) for name in ("account", "subscription", "managed_by")
    )
    if subscription and account:
        owners.execute("INSERT OR REPLACE INTO owners VALUES (?, ?)", (subscription, account))
    elif subscription:
        owner = owners.execute("SELECT account FROM owners WHERE subscription = ?", (subscription,)).fetchone()
        account = owner[0] if owner else subscription
    named = (("account", account), ("subscription", subscription), ("account", manager))
    return {f"{kind}/{name}" for kind, name in named if name} or {_EVERYONE}
