"""The flags that the commands which write spreadsheets share: days, and where the file goes."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from datetime import date
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Annotated, BinaryIO, Literal, TypeVar, cast, get_args

import typer

from cli.output import option
from duebook.errors import BadInput
from duebook.fields import FIRST_YEAR, LAST_YEAR

Kind = Literal["csv", "xlsx"]
Chosen = TypeVar("Chosen", bound=str)
FirstDay = Annotated[str | None, option("DAY", "The first day, in UTC.", "--from", "--since")]
LastDay = Annotated[str | None, option("DAY", "The last day, which counts.", "--to", "--until")]
Out = Annotated[Path | None, typer.Option("--out", "-o", help="Write this .csv or .xlsx file; - is standard output.")]
Format = Annotated[Kind | None, typer.Option("--format", help="Where the file's name does not say.")]


def read_days(first: str | None, last: str | None) -> tuple[date | None, date | None]:
    since, until = _day("--from", first), _day("--to", last)
    if since and until and until < since:
        raise BadInput(f"--to {until} is before --from {since}.")
    return since, until


def _day(flag: str, text: str | None) -> date | None:
    if text is None:
        return None
    try:
        if FIRST_YEAR <= (day := date.fromisoformat(text.strip())).year <= LAST_YEAR:
            return day
    except ValueError:
        pass
    raise BadInput(f"{flag}: expected a day such as 2027-03-31.")


def is_file(out: Path | None) -> bool:
    return out is not None and str(out) != "-"


def spreadsheet_at(out: Path | None, kind: Kind | None) -> AbstractContextManager[tuple[BinaryIO, Kind]]:
    return file_at(out, kind, get_args(Kind))


@contextmanager
def file_at(out: Path | None, kind: Chosen | None, kinds: Sequence[Chosen]) -> Iterator[tuple[BinaryIO, Chosen]]:
    """A file gets its name only once it is whole, so that nobody closes a month from half an export."""
    if out is None or not is_file(out):
        if kind == "xlsx" and sys.stdout.isatty():
            raise BadInput("XLSX cannot be shown on a terminal; name a file with --out.")
        yield sys.stdout.buffer, kind or kinds[0]
        return
    named = out.suffix.lower().removeprefix(".")
    if named in kinds and kind not in (None, named):
        raise BadInput(f"--format {kind} does not fit the name {out.name}.")
    if out.is_dir() or not out.parent.is_dir():
        raise BadInput(f"--out: {out} is a folder." if out.is_dir() else f"--out: there is no folder {out.parent}.")
    if out.exists() and not out.is_file():  # A pipe or a device must not be replaced.
        with out.open("wb") as pipe:
            yield pipe, kind or kinds[0]
        return
    if kind is None and named not in kinds:
        raise BadInput(f"--out: expected a name that ends in .{' or .'.join(kinds)}; or pass --format.")
    target = out.resolve()
    with NamedTemporaryFile(dir=target.parent, prefix=".duebook-", suffix=".part", delete=False) as part:
        try:
            yield cast(BinaryIO, part), kind or cast(Chosen, named)
            part.close()
            Path(part.name).replace(target)
        finally:
            Path(part.name).unlink(missing_ok=True)
