"""Temporal's codec server protocol, which opens and seals payloads for the Web UI and the `temporal` command."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse, Response
from google.protobuf.json_format import MessageToDict, ParseDict, ParseError
from starlette.concurrency import run_in_threadpool
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send
from temporalio.api.common.v1 import Payload, Payloads

from backoffice.console_sessions import caller_in_session
from billing.resources import Resources
from duebook.errors import Code, Refused
from duebook.keyring import Keyring
from duebook.sealing import CannotOpen, is_sealed, open_payload, seal_payload
from rules.roles import may
from web.api.requests import json_object
from web.console.request import SESSION_COOKIE
from web.guard import open_to
from web.middleware import CODEC_PATHS, path_of
from web.problems import problem

_BYTES = {"type": "string", "contentEncoding": "base64"}
_PAYLOAD = {
    "type": "object",
    "properties": {"metadata": {"type": "object", "additionalProperties": _BYTES}, "data": _BYTES},
}
_PAYLOADS = {"type": "object", "properties": {"payloads": {"type": "array", "items": _PAYLOAD}}}
_BODY: dict[str, Any] = {"content": {"application/json": {"schema": _PAYLOADS}}}


def decode_payload(payload: Payload, keyring: Keyring) -> Payload:
    """Opens Temporal payloads. One that is plain, or that no key opens, is returned as it is."""
    with suppress(CannotOpen):
        return open_payload(payload, keyring)
    return payload


def encode_payload(payload: Payload, keyring: Keyring) -> Payload:
    """Seals Temporal payloads with the first key."""
    if not keyring:
        raise Refused(Code.INVALID, "Nothing can be sealed, because this server has no DUEBOOK_PAYLOAD_KEYS.")
    return payload if is_sealed(payload) else seal_payload(payload, keyring)


def add_codec(app: FastAPI, resources: Resources) -> None:
    """Add it before the console, whose mount would otherwise take its paths."""
    _add_routes(app, resources, "decode", decode_payload)
    _add_routes(app, resources, "encode", encode_payload)


def _add_routes(app: FastAPI, resources: Resources, name: str, convert: Callable[[Payload, Keyring], Payload]) -> None:
    keyring, (for_keys, for_sessions) = resources.settings.keyring, CODEC_PATHS

    @app.post(
        for_keys + name,
        name=f"{name}_payloads",
        description=convert.__doc__,
        tags=["Operations"],
        responses={200: _BODY},
        openapi_extra=open_to("codec") | {"requestBody": _BODY},
    )
    async def with_key(request: Request) -> Response:
        try:
            given = ParseDict(await json_object(request), Payloads(), ignore_unknown_fields=True)
        except ParseError:
            raise Refused(Code.INVALID, "Expected `payloads`, each with its `metadata` and `data` in base64.") from None
        converted = [MessageToDict(convert(payload, keyring)) for payload in given.payloads]
        return JSONResponse({"payloads": converted}, headers={"Cache-Control": "no-store"})

    @app.post(for_sessions + name, include_in_schema=False)
    async def with_session(request: Request) -> Response:
        """The Web UI has no place for a key, but can send the console's cookie. Nothing changes, so no form is due."""
        caller = await run_in_threadpool(caller_in_session, resources, request.cookies.get(SESSION_COOKIE, ""))
        if caller is None:
            return problem(401, "unauthorized", "Sign in to the console with an admin key, in this browser.")
        if not may(caller.role, "codec"):
            return problem(403, Code.FORBIDDEN, f"A key with the role {caller.role} may not use this route.")
        return await with_key(request)


class CodecCors:
    """Middleware that lets the Web UI's pages call the codec server, and no other route."""

    def __init__(self, app: ASGIApp, web_ui_url: str | None) -> None:
        self.app = app
        self._with_cors = CORSMiddleware(
            app,
            allow_origins=[_origin_of(web_ui_url)] if web_ui_url else [],
            allow_methods=["POST"],
            allow_headers=["Authorization", "X-Namespace"],
            allow_credentials=True,
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await (self._with_cors if path_of(scope).startswith(CODEC_PATHS) else self.app)(scope, receive, send)


def _origin_of(url: str) -> str:
    """As a browser writes it."""
    parts = urlsplit(url.lower())
    return f"{parts.scheme}://{parts.netloc.removesuffix(':443' if parts.scheme == 'https' else ':80')}"
