"""Loads a seller's templates in place of ours, and reports their mistakes by file and line."""

import json
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Literal

from jinja2 import TemplateSyntaxError, nodes

from adapters.files.text_lines import open_bytes, read_lines
from adapters.templates.engine import environment
from duebook.errors import BadInput

MAX_TEMPLATE_BYTES = 5_000_000


@cache
def built_in(kind: Literal["pdf", "mail"]) -> Mapping[str, str]:
    return {path.name: path.read_text("utf-8") for path in sorted(Path(__file__).with_name(kind).glob("[!.]*"))}


def version_of(sources: Mapping[str, str]) -> str:
    return sha256(json.dumps(sources, sort_keys=True).encode()).hexdigest()[:32]


class Templates:
    """`sources` has every template of one kind by name, and `overridden` the paths of those that are the seller's."""

    def __init__(self, kind: Literal["pdf", "mail"], folder: Path | None) -> None:
        self.sources = dict(built_in(kind))
        self.overridden: dict[str, Path] = {}
        if folder is None:
            return
        if not folder.is_dir():
            raise BadInput(f"The templates folder {folder} does not exist, or is not a folder.")
        for name in list(self.sources):
            self._override(folder, name)
        self._warn_of_misspellings(folder)

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Turn whatever goes wrong in a seller's template into a BadInput."""
        try:
            yield
        except BadInput:
            raise
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            theirs = [frame for frame in frames if frame.filename in self.overridden]
            if theirs:
                where = f"{self.overridden[theirs[-1].filename]}, line {theirs[-1].lineno}"
            else:
                where = " or ".join(map(str, self.overridden.values()))
            raise BadInput(f"{where}: {str(error).rstrip('.')}.") from None

    def _warn_of_misspellings(self, folder: Path) -> None:
        import structlog  # A PDF process never gets here, and is 7 MB smaller without it.

        known = {path.name for path in Path(__file__).parent.glob("*/*")} | set(self.sources)
        for path in folder.glob("[!.]*"):
            if path.name not in known and (meant := get_close_matches(path.name.lower(), self.sources, 1, 0.9)):
                structlog.get_logger().warning("a template is not used", file=str(path), did_you_mean=meant[0])

    def _override(self, folder: Path, name: str) -> None:
        """Load the seller's file of this name, if there is one, and all that it includes."""
        path = folder / name
        if name in self.overridden or not (path.exists() or path.is_symlink()):
            return
        self.overridden[name] = path
        self.sources[name] = _read(path)
        for line, wanted in _references(path, self.sources[name]):
            if not (Path(wanted).is_absolute() or ".." in Path(wanted).parts):
                self._override(folder, wanted)
            if wanted not in self.sources:
                raise BadInput(f"{path}, line {line}: there is no template {wanted} in {folder}.")


def _references(path: Path, source: str) -> Iterator[tuple[int, str]]:
    jinja = environment({})
    try:
        tree = jinja.parse(source)
        jinja.compile(source)
    except TemplateSyntaxError as error:
        raise BadInput(f"{path}, line {error.lineno}: {str(error.message).rstrip('.')}.") from None
    for node in tree.find_all((nodes.Extends, nodes.Include, nodes.Import, nodes.FromImport)):
        name = getattr(node, "template", None)
        if not isinstance(name, nodes.Const):
            raise BadInput(f"{path}, line {node.lineno}: name the other template in quotes.")
        yield node.lineno, str(name.value)


def _read(path: Path) -> str:
    with open_bytes(path) as file:
        if path.stat().st_size > MAX_TEMPLATE_BYTES:
            raise BadInput(f"{path} is larger than {MAX_TEMPLATE_BYTES // 1_000_000} MB.")
        # A stylesheet may hold a whole font on one line.
        return "".join(read_lines(file, str(path), longest=MAX_TEMPLATE_BYTES))
