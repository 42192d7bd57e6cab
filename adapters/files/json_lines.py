"""Reads text that holds one JSON object on each line."""

import json
import re
from collections.abc import Iterator
from decimal import Decimal
from math import isfinite
from pathlib import Path
from typing import Any

from adapters.files.decoding import UNNAMED, Encoding
from adapters.files.nested import MAX_DEPTH, deeper_than, straighten
from adapters.files.text_lines import lines_or_faults, name_of, open_bytes
from duebook.errors import BadInput

_AN_ARRAY = "expected JSON Lines, not an array: put each object on one line, as `jq -c '.[]'` does"
_NO_DATA = re.compile(r"[\s\u200b]*+($|#|//|```)")
"""A blank line, a comment, or a code fence copied from Markdown."""
_LONG_QUANTITY = re.compile(r"[0-9]{10,16}\.[0-9]{1,6}0*")
"""A usage quantity may have more digits than a float keeps."""


class _Ambiguous(Exception):
    """JSON that parses, but has a repeated key or a number that is not finite."""


def read_json_lines(
    source: Path | str, encoding: Encoding = UNNAMED
) -> Iterator[tuple[int, dict[str, Any] | BadInput]]:
    """Each line's number, with its object or with what is wrong with it. `-` is standard input.

    BadInput is raised only when the file as a whole cannot be read further.
    """
    name, begun = name_of(source), False
    with open_bytes(source) as file:
        for number, line in enumerate(lines_or_faults(file, name, encoding=encoding), start=1):
            if isinstance(line, BadInput):
                yield number, line
            elif not _NO_DATA.match(line):
                if not begun and line.lstrip().startswith("["):
                    # Going on would take the array's last member alone, the one with no comma after it.
                    raise BadInput(f"{name}, line {number}: {_AN_ARRAY}.")
                found, begun = _object_in(line.rstrip()), True
                yield number, found if isinstance(found, dict) else BadInput(f"{name}, line {number}: {found}.")


def _object_in(line: str) -> dict[str, Any] | str:
    too_deep = f"objects and lists may nest {MAX_DEPTH} deep, and these go deeper"
    try:
        try:
            value = _DECODER.decode(line)
        except json.JSONDecodeError:
            value = _DECODER.decode(straighten(line))
    except json.JSONDecodeError as error:
        if line.strip() in ("[", "]"):
            return _AN_ARRAY
        if error.pos >= len(line):
            return "the line ends before its JSON does. Put each object on one line"
        what = error.msg[:1].lower() + error.msg[1:].removesuffix(" at")
        return f"this is not JSON ({what} at column {error.colno})"
    except _Ambiguous as error:
        return str(error)
    except ValueError:
        return "a number has too many digits"
    except RecursionError:
        return too_deep
    if not isinstance(value, dict):
        return "expected one JSON object, in { }, on each line"
    return too_deep if deeper_than(value, MAX_DEPTH) else value


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise _Ambiguous(f"the key {json.dumps(key[:40])} is given twice")
        found[key] = value
    return found


def _finite(text: str) -> float | int | Decimal:
    if not isfinite(number := float(text)):
        raise _Ambiguous(f"{text[:20]} is not a finite number")
    if _LONG_QUANTITY.fullmatch(text) and Decimal(text) != Decimal(str(number)):
        return Decimal(text)
    # Data frames write 3 as 3.0.
    return int(number) if number.is_integer() and abs(number) < 1e15 else number


_DECODER = json.JSONDecoder(object_pairs_hook=_without_repeats, parse_float=_finite, parse_constant=_finite)
