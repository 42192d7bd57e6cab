"""Reads the lines of a text file or a pipe, with any line ending, and says why one is not text."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from adapters.files.decoding import UNNAMED, Encoding, decode
from duebook.errors import BadInput

MAX_LINE = 1_000_000
"""Characters in a line."""

_UNDECODED = re.compile("[\udc80-\udcff]")


def name_of(source: Path | str) -> str:
    return "standard input" if str(source) == "-" else str(source)


@contextmanager
def open_bytes(source: Path | str) -> Iterator[BinaryIO]:
    """The file, or standard input for `-`."""
    if str(source) == "-":
        yield sys.stdin.buffer
        return
    try:
        file = Path(source).open("rb")  # noqa: SIM115 - only a failure to open it is the file's fault
    except OSError as error:
        raise BadInput(f"{source} cannot be read: {error.strerror}.") from None
    with file:
        yield file


def read_lines(file: BinaryIO, name: str, *, longest: int = MAX_LINE, encoding: Encoding = UNNAMED) -> Iterator[str]:
    """The lines of `lines_or_faults`, where the first fault ends the reading."""
    for line in lines_or_faults(file, name, longest=longest, encoding=encoding):
        if isinstance(line, BadInput):
            raise line
        yield line


def lines_or_faults(
    file: BinaryIO, name: str, *, longest: int = MAX_LINE, encoding: Encoding = UNNAMED
) -> Iterator[str | BadInput]:
    """Each line as soon as it arrives, with its ending as "\\n", or the reason why it is not text."""
    rest, number, too_long = "", 0, False
    for text in decode(file, name, encoding):
        *lines, rest = (rest + text).split("\n")
        for line in lines:
            number += 1
            if not too_long:
                yield _clean(line, "\n", f"{name}, line {number}", longest, encoding)
            too_long = False
        if len(rest) > longest:
            # Reported at once, since the line may never end. NUL padding does not count.
            if not too_long and len(rest.rstrip("\x00")) > longest:
                yield _clean(rest, "", f"{name}, line {number + 1}", longest, encoding)
                too_long = True
            rest = "" if too_long else rest.rstrip("\x00") + "\x00"
    if not too_long and rest.strip("\x00\x1a"):
        yield _clean(rest, "", f"{name}, line {number + 1}", longest, encoding)


def _clean(line: str, ending: str, place: str, longest: int, encoding: Encoding) -> str | BadInput:
    # Files that were joined have a BOM or a Ctrl-Z at each seam.
    line = line.rstrip("\x00\x1a").lstrip("\x1a\ufeff")
    if len(line) > longest:
        return BadInput(f"{place}: a line may have {longest:,} characters, and this has more.")
    if "\x00" in line:
        return BadInput(f"{place}: this is not text, for it has a NUL character. Save the file as UTF-8.")
    if not line.isascii() and _UNDECODED.search(line):
        what = f"not {encoding.named}" if encoding.named else "neither UTF-8, UTF-16 nor Windows-1252, or a mix"
        return BadInput(f"{place}: this is {what}. {encoding.advice[0].upper()}{encoding.advice[1:]}.")
    return line + ending
