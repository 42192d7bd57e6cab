"""`duebook send`."""

import re
import shlex
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from math import inf
from pathlib import Path
from typing import Annotated
from uuid import uuid4

import typer

from adapters.files.decoding import Encoding
from adapters.files.json_lines import read_json_lines
from adapters.files.text_lines import name_of, open_bytes
from cli.connections import open_client, run, wait_for_workers
from cli.output import AsJson, EncodingName, counted, option, print_json, progress, say
from cli.terminal import complain
from duebook.errors import BadInput, Code, Refused
from duebook.state import Answer
from runtime.batch import Batch, Line, Read

Span = tuple[int, float]
"""The first and last of some lines. The last may be `inf`."""
_OUTCOMES = ("done", "pending", "refused", "malformed", "unsettled")


def send(
    file: Annotated[str, typer.Argument(metavar="FILE", help="JSON Lines, or - for standard input.")],
    in_flight: Annotated[int, option("N", "How many are sent at once.", min=1, max=500)] = 24,
    resume: Annotated[str | None, option("BATCH:LINES", "Resume, with what an interrupted run printed.")] = None,
    encoding: EncodingName = None,
    as_json: AsJson = False,
) -> None:
    """Send the commands in a file, one JSON object on each line, each named by `do`.

    \b
    {"do": "set_seats", "subscription": "acme", "seats": {"meetings": 5}}
    """
    name, wanted = _resumed(resume) if resume else (uuid4().hex[:12], [(1, inf)])
    text = Encoding(encoding, warn=complain, has_flag=True)
    total = _count_lines(file)
    tally = _Tally(file, as_json)

    async def send_all(advance: Callable[[int], None]) -> None:
        client = await open_client(needs_worker=True)
        batch = tally.batch = Batch(client, name, partial(tally.report, advance=advance), in_flight=in_flight)
        await wait_for_workers(client, batch.send(_lines(file, text, wanted)))

    try:
        with progress("Sending", total) as advance:
            run(send_all(advance))
    finally:
        tally.finish(wanted)
    raise typer.Exit(2 if tally.counts["malformed"] else 1 if tally.counts["refused"] else 0)


def _lines(file: str, encoding: Encoding, wanted: list[Span]) -> Iterator[Read]:
    # While this frame holds standard input, Python does not try to close it under a blocked read as it exits.
    _held = sys.stdin
    for number, fields in read_json_lines(file, encoding):
        if any(first <= number <= last for first, last in wanted):
            yield number, fields


def _count_lines(file: str) -> int | None:
    """A pipe can be read only once. A file that cannot be opened is reported here, before anything else."""
    if file == "-" or Path(file).is_fifo() or Path(file).is_char_device():
        return None
    with open_bytes(file) as opened:
        return sum(chunk.count(b"\n") for chunk in iter(partial(opened.read, 1 << 20), b"")) or None


class _Tally:
    def __init__(self, file: str, as_json: bool) -> None:
        self.file, self.as_json = file, as_json
        self.batch: Batch | None = None
        self.counts: Counter[str] = Counter()
        self.reached = 0

    def report(self, line: Line, advance: Callable[[int], None] = lambda by: None) -> None:
        advance(line.number - self.reached)
        self.reached, result = line.number, line.result
        record: dict[str, object] = {"line": line.number, "do": line.command.do if line.command else None}
        if isinstance(result, Answer):
            self.counts[result.outcome] += 1
            record |= dict(result)
        elif result is None:
            self.counts["unsettled"] += line.sent
            record |= {"outcome": "unsettled" if line.sent else "unsent", "key": line.command and line.command.key}
        else:
            self.counts["refused" if isinstance(result, Refused) else "malformed"] += 1
            place = f"{name_of(self.file)}, line {line.number}: "
            code, message = getattr(result, "code", Code.INVALID), str(result).removeprefix(place)
            record |= {"outcome": "refused", "code": code, "message": message}
            complain(f"{place}{message}" + (f" ({code})" if isinstance(result, Refused) else ""))
        if self.as_json:
            print_json(record)
            sys.stdout.flush()

    def finish(self, wanted: list[Span]) -> None:
        if self.batch is None or self.batch.unread_from == 1:
            return  # It ended before the first line, and the error says why.
        for line in self.batch.waiting:
            with suppress(BrokenPipeError):
                self.report(line)
        parts = [f"{self.counts[outcome]:,} {outcome}" for outcome in _OUTCOMES if self.counts[outcome]]
        summary = f"{counted(self.counts.total(), 'command')}: {', '.join(parts)}." if parts else "No commands."
        self._say_what_is_left(self.batch, wanted)
        if self.as_json:
            complain(summary)
        else:
            say(summary)

    def _say_what_is_left(self, batch: Batch, wanted: list[Span]) -> None:
        left = [line for line in batch.waiting if line.result is None]
        unanswered: list[Span] = [(line.number, line.number) for line in left if line.sent]
        unsent: list[Span] = [(line.number, line.number) for line in left if not line.sent]
        if start := batch.unread_from:
            unsent += [(max(first, start), last) for first, last in wanted if last >= start]
        if not (unanswered or unsent) or not self.counts.total():
            return
        if unanswered:
            complain(f"Sent with no answer, so perhaps done: lines {_written(unanswered)}")
        if unsent:
            complain(f"Not sent: lines {_written(unsent)}")
        again = f"duebook send {shlex.quote(self.file)} --resume {batch.name}:{_written(unanswered + unsent)}"
        complain(f"To finish with nothing done twice, give the same input to: {again}")


def _written(spans: Iterable[Span]) -> str:
    """`3,7-9,12-`."""
    merged: list[Span] = []
    for first, last in sorted(spans):
        if merged and merged[-1][1] + 1 >= first:
            first = merged.pop()[0]
        merged.append((first, last))
    return ",".join(f"{first}" if first == last else f"{first}-{'' if last == inf else last}" for first, last in merged)


def _resumed(text: str) -> tuple[str, list[Span]]:
    span = r"[0-9]{1,12}(-[0-9]{0,12})?"
    if not re.fullmatch(rf"[0-9a-z]{{1,64}}:{span}(,{span})*", text):
        raise BadInput("--resume: expected what the interrupted run printed, such as 3f9a1c07b2de:12,15-.")
    name, _, lines = text.partition(":")
    parts = (part.partition("-") for part in lines.split(","))
    return name, [(int(first), int(last) if last else inf if dash else int(first)) for first, dash, last in parts]
