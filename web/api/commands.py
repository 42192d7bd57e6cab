"""A route for each command and each target that it has."""

from collections.abc import Awaitable, Callable
from typing import Any
from uuid import uuid4

from fastapi import FastAPI, Request, Response
from starlette.concurrency import run_in_threadpool

from backoffice.authorising import authorised
from billing.commands.preview import preview
from duebook.commands import COMMANDS, Command, OnHolds, RecordUsage, parse_command
from duebook.errors import Code, Refused, Unavailable
from duebook.state import Answer, Preview
from web.api.openapi import command_body
from web.api.requests import id_parameter, json_object, only_parameters
from web.guard import caller_of, open_to
from web.problems import unavailable
from web.services import Services

_PARAMETERS = [
    {
        "name": "preview",
        "in": "query",
        "description": "Say what the command would do, and change nothing.",
        "schema": {"type": "boolean", "default": False},
    },
    {
        "name": "Idempotency-Key",
        "in": "header",
        "description": "The same as `key` in the body.",
        "schema": {"type": "string", "minLength": 1, "maxLength": 255},
    },
]
_PENDING: dict[int | str, dict[str, Any]] = {202: {"model": Answer, "description": "Its payment is undecided."}}


def add_commands(app: FastAPI, services: Services) -> None:
    for do, command in COMMANDS.items():
        for target in (*command.targets, *(["all"] if issubclass(command, OnHolds) else [])):
            app.post(
                f"/v1/all/{do}" if target == "all" else f"/v1/{target}s/{{{target}}}/{do}",
                operation_id=do if target == command.targets[0] else f"{do}_{target}",
                summary=do,
                description=command.__doc__,
                tags=["All accounts" if target == "all" else f"{target.capitalize()} commands"],
                response_model=Answer | Preview,
                response_description="Its answer or, with `preview`, what it would do.",
                responses=_PENDING,
                openapi_extra={
                    "parameters": _PARAMETERS if target == "all" else [id_parameter(target), *_PARAMETERS],
                    "requestBody": command_body(command),
                    **open_to(command),
                },
            )(_route(services, do))


def _route(services: Services, do: str) -> Callable[[Request], Awaitable[Response]]:
    async def route(request: Request) -> Response:
        previewing = _previewing(request)
        command = parse_command(do, await _fields(request, do), request.path_params or {"all": True})
        command = await run_in_threadpool(authorised, services.resources, caller_of(request), command)
        if previewing:
            return _json(await run_in_threadpool(preview, services.resources, command))
        return await _send(services, command)

    return route


def _previewing(request: Request) -> bool:
    only_parameters(request, "preview")
    given = request.query_params.get("preview", "false").lower()
    if given not in ("true", "1", "false", "0"):
        raise Refused(Code.INVALID, "preview: expected true or false.")
    return given in ("true", "1")


async def _fields(request: Request, do: str) -> dict[str, Any]:
    fields = await json_object(request, exact=do == RecordUsage.do)
    for key in request.headers.getlist("Idempotency-Key"):
        if fields.get("key") not in (None, key):
            raise Refused(Code.INVALID, "Idempotency-Key and `key` differ; send one key.")
        fields["key"] = key
    return fields


async def _send(services: Services, command: Command) -> Response:
    # A command that got no answer may still be carried out, so the caller is told a key to repeat it with.
    command = command if command.key else command.model_copy(update={"key": uuid4().hex})
    try:
        # A worker would wait for a lost database for longer than a caller should.
        await run_in_threadpool(services.resources.db.check_reachable)
        answer = await (await services.client()).send(command)
    except Unavailable as error:
        return unavailable(str(error), key=command.key)
    return _json(answer, 202 if answer.outcome == "pending" else 200)


def _json(reading: Answer | Preview, status: int = 200) -> Response:
    return Response(reading.model_dump_json(exclude_none=True), status, media_type="application/json")
