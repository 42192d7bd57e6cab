"""Reading a request strictly, since a misspelt `preview` would otherwise move money."""

import json
from typing import Annotated, Any

from fastapi import Path, Request
from pydantic import ConfigDict

from duebook.errors import Code, Refused
from duebook.fields import ID_PATTERN, Fields, exact_number

PathId = Annotated[str, Path(pattern=ID_PATTERN)]


class Parameters(Fields):
    """A route's query. An unknown parameter is refused."""

    model_config = ConfigDict(defer_build=False)  # Built late, it would warn of FastAPI's own annotations.


def id_parameter(name: str) -> dict[str, Any]:
    """For the OpenAPI document of a route that reads its own path."""
    return {"name": name, "in": "path", "required": True, "schema": {"type": "string", "pattern": ID_PATTERN}}


def only_parameters(request: Request, *known: str) -> None:
    names = [name for name, _ in request.query_params.multi_items()]
    if len(set(names)) < len(names) or not set(names) <= set(known):
        takes = f"only these query parameters, once each: {', '.join(known)}" if known else "no query parameters"
        raise Refused(Code.INVALID, f"This route takes {takes}.")


async def json_object(request: Request, *, exact: bool = False) -> dict[str, Any]:
    """An empty body is an empty object. The content type is not asked for, since curl sends a form's by default."""
    body, number = await request.body(), exact_number if exact else float
    try:
        fields = json.loads(body, object_pairs_hook=_each_name_once, parse_float=number) if body.strip() else None
    except json.JSONDecodeError as error:
        raise Refused(Code.INVALID, f"The body is not JSON: see line {error.lineno}, column {error.colno}.") from None
    except (RecursionError, ValueError):
        fault = "The body is not UTF-8, or is nested too deeply, or has too long a number."
        raise Refused(Code.INVALID, fault) from None
    if fields is not None and not isinstance(fields, dict):
        raise Refused(Code.INVALID, "The body must be one JSON object.")
    return fields or {}


def _each_name_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        raise Refused(Code.INVALID, "The body has a field twice.")
    return fields
