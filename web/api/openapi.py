"""The OpenAPI document. Commands are described by the same classes that check them."""

from functools import cache
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic.json_schema import models_json_schema

from duebook.commands import COMMANDS, MAX_BATCH, Command, RecordUsage
from web.guard import GUARDED
from web.problems import MEDIA_TYPE, Problem

_SCHEMAS = "#/components/schemas/"
_ERROR = {
    "description": "A refusal or a fault. `code` names it.",
    "content": {MEDIA_TYPE: {"schema": {"$ref": f"{_SCHEMAS}Problem"}}},
}
_EVENTS = {"type": "array", "maxItems": MAX_BATCH, "items": {"$ref": f"{_SCHEMAS}UsageEvent"}}
_BATCH = {"type": "object", "properties": {"events": _EVENTS}, "required": ["events"], "additionalProperties": False}
USAGE_BODY = {"required": True, "content": {"application/json": {"schema": _BATCH}}}


def command_body(command: type[Command]) -> dict[str, Any]:
    required = any(field.is_required() and name not in command.targets for name, field in command.model_fields.items())
    return {"required": required, "content": {"application/json": {"schema": {"$ref": _SCHEMAS + command.__name__}}}}


def describe_api(app: FastAPI) -> None:
    """The document is built when it is first asked for."""
    app.openapi = cache(lambda: _document(app))  # type: ignore[method-assign]


def _document(app: FastAPI) -> dict[str, Any]:
    about = "Subscription billing on Temporal. Money is a decimal string, an instant is RFC 3339, and null is absent."
    document = get_openapi(title=app.title, version=version("duebook"), description=about, routes=app.routes)
    for path, operations in document["paths"].items():
        for operation in operations.values():
            operation["responses"].pop("422", None)
            operation["responses"] = {"4XX": _ERROR, "503": _ERROR} | operation["responses"]
            operation["security"] = [{"key": []}] if path.startswith(GUARDED) else []
    components = document["components"]
    for fastapis_own in ("HTTPValidationError", "ValidationError"):
        components["schemas"].pop(fastapis_own, None)
    components["schemas"] |= _schemas()
    components["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
    return document


def _schemas() -> dict[str, Any]:
    models = [(model, "validation") for model in (*COMMANDS.values(), Problem)]
    schemas: dict[str, Any] = models_json_schema(models, ref_template=_SCHEMAS + "{model}")[1]["$defs"]  # type: ignore[arg-type]
    schemas["UsageEvent"] = schemas[RecordUsage.__name__] | {"title": "UsageEvent"}  # It keeps its `subscription`.
    for command in COMMANDS.values():
        schema, in_path = schemas[command.__name__], (*command.targets, "all")
        schema["properties"] = {name: field for name, field in schema["properties"].items() if name not in in_path}
        schema["required"] = [name for name in schema.get("required", ()) if name not in in_path]
    return schemas
