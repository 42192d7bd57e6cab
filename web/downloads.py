"""Sending an export as a file."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from tempfile import TemporaryFile
from typing import BinaryIO

from fastapi.responses import StreamingResponse

from adapters.files.spreadsheet import MEDIA_TYPES, Format


def spreadsheet_download(name: str, kind: Format, write: Callable[[BinaryIO], object]) -> StreamingResponse:
    return download(f"{name}.{kind}", MEDIA_TYPES[kind], write)


def download(name: str, media_type: str, write: Callable[[BinaryIO], object]) -> StreamingResponse:
    """It is written out first, so that a failure is an error and never a file that looks whole."""
    with ExitStack() as on_failure:
        file = on_failure.enter_context(TemporaryFile())
        write(file)
        on_failure.pop_all()
    headers = {"Content-Disposition": f'attachment; filename="{name}"', "Content-Length": str(file.tell())}
    return StreamingResponse(_chunks(file), headers=headers, media_type=media_type)


def _chunks(file: BinaryIO) -> Iterator[bytes]:
    with file:
        file.seek(0)
        yield from iter(lambda: file.read(262_144), b"")
