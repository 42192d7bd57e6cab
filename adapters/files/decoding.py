"""Turns bytes into text as they arrive: UTF-8, UTF-16, Windows-1252 or an encoding that the user names."""

import codecs
import io
import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import BinaryIO

from charset_normalizer import CharsetMatch, from_bytes

from duebook.errors import BadInput

_BLOCK = 65_536
_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_32"]
_NOT_TEXT = {
    b"PK\x03\x04": "a ZIP archive or an Office file",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Office file",
    b"%PDF": "a PDF",
    b"\x1f\x8b": "compressed by gzip",
    b"{\\rtf": "rich text (RTF)",
}
_PRINTABLE = re.compile(r"[\t\n\r -~]")
_CONTROL = re.compile(r"[\x00-\x08]")
_WITH_ACCENT = re.compile(r'[^\n\r\t,;|"=]{0,30}[^\x00-\x7f][^\n\r\t,;|"]{0,30}')
_SAMPLES = 5


@dataclass(frozen=True)
class Encoding:
    """What a subcommand's `--encoding` says, and where its warning goes."""

    named: str | None = None
    warn: Callable[[str], None] = logging.getLogger(__name__).warning
    has_flag: bool = False

    def __post_init__(self) -> None:
        try:
            "a".encode("utf_8" if self.named is None else self.named)
        except (LookupError, ValueError):
            raise BadInput("--encoding: expected an encoding's name, such as utf-8 or windows-1250.") from None

    @property
    def advice(self) -> str:
        flag = ", or name its encoding, as in --encoding windows-1250" if self.has_flag else ""
        return f"save the file as UTF-8{flag}"


UNNAMED = Encoding()


def decode(file: BinaryIO, name: str, encoding: Encoding) -> Iterator[str]:
    """A pipe cannot be read twice, so the first block that is not ASCII settles the encoding. Lines end in "\\n"."""
    read, newlines = getattr(file, "read1", file.read), io.IncrementalNewlineDecoder(None, translate=True)
    try:
        block = read(_BLOCK)
        if kind := next((kind for start, kind in _NOT_TEXT.items() if block.startswith(start)), None):
            raise BadInput(f"{name} is {kind}, and plain text was expected.")
        while not encoding.named and block and block.isascii() and b"\x00" not in block:
            yield newlines.decode(block.decode())
            block = read(_BLOCK)
        while block[-1:] >= b"\x80" and len(block) < 2 * _BLOCK and (more := read(2)):
            block += more  # A character must not be cut in half.
        codec = encoding.named or _encoding_of(block)
        if codec == "cp1252" and not encoding.named:
            read_as = f"{name} is not UTF-8, and was read as Windows-1252, which gives {_samples(block)}."
            encoding.warn(f"{read_as} If that is misspelled, {encoding.advice}.")
        decoder = codecs.getincrementaldecoder(codec)("surrogateescape")
        while block:
            yield newlines.decode(decoder.decode(block))
            block = read(_BLOCK)
        if decoder.getstate()[0].strip(b"\x00\x1a"):
            raise BadInput(f"{name} ends in the middle of a character: {encoding.advice}.")
        yield newlines.decode("", final=True)
    except UnicodeError:
        raise BadInput(f"{name} is damaged, or changes its encoding: {encoding.advice}.") from None
    except OSError as error:
        raise BadInput(f"{name} cannot be read: {error.strerror}.") from None


def _samples(block: bytes) -> str:
    """Any code page of one byte reads as Windows-1252 without an error, so only a person can tell by the names."""
    found = dict.fromkeys(each.strip() for each in _WITH_ACCENT.findall(block.decode("cp1252", "replace")))
    names_first = sorted(found, key=lambda text: not any(each.isalpha() and not each.isascii() for each in text))
    return ", ".join(f'"{text}"' for text in names_first[:_SAMPLES])


def _encoding_of(block: bytes) -> str:
    """With no match it is UTF-8, so that the reader can name each line that is not."""
    # Nearly any bytes are valid UTF-16 with no byte-order mark, and if that looks Chinese the library tries no further.
    allowed = _ENCODINGS + (["utf_16_le", "utf_16_be"] if b"\x00" in block.rstrip(b"\x00") else [])
    matches = from_bytes(block.rstrip(b"\x1a"), cp_isolation=allowed, threshold=100, preemptive_behaviour=False)
    return max(matches, key=_rank).encoding if matches else "utf_8"


def _rank(match: CharsetMatch) -> tuple[bool, float]:
    """By the share of printable ASCII. The library's own ranking, by language, misreads short texts and rare names."""
    text = str(match).rstrip("\x00")
    return match.bom, (len(_PRINTABLE.findall(text)) - len(_CONTROL.findall(text))) / (len(text) or 1)
