"""The limits on the size of a request's body, and on the time that it takes to arrive."""

import asyncio

from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from duebook.fields import MAX_COMMAND_BYTES
from web.problems import problem

MAX_WEBHOOK_BYTES = 1_048_576
"""A gateway decides the size of its own deliveries."""
USAGE_PATH = "/v1/usage"
MAX_USAGE_BYTES = 8 * 1_048_576
"""Enough for a full batch with the longest ids and values, even if each character is escaped."""
CODEC_PATHS = ("/v1/codec/", "/console/codec/")
MAX_CODEC_BYTES = 4 * 1_048_576
"""Enough for Temporal's largest payload, in base64."""
BODY_SECONDS = 30
_CLOSE = {"Connection": "close"}


class BodyLimit:
    """Reads the whole body before a route sees any of it, so that no route can forget the limit."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = dict(scope.get("headers", ()))
        if b"content-length" not in headers and b"transfer-encoding" not in headers:
            return await self.app(scope, receive, send)
        limit = _limit(path_of(scope))
        try:
            body = await _read(Request(scope, receive), limit)
        except ClientDisconnect:
            return None
        except TimeoutError:
            slow = problem(408, "too_slow", f"The body did not arrive in {BODY_SECONDS} s.", headers=_CLOSE)
            return await slow(scope, receive, send)
        if body is None:
            return await problem(413, "too_large", f"A body may have at most {limit:,} bytes.")(scope, receive, send)
        unread: list[Message] = [{"type": "http.request", "body": body, "more_body": False}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        return await self.app(scope, replay, send)


def path_of(scope: Scope) -> str:
    return str(scope.get("path", "")).removeprefix(scope.get("root_path", ""))


def _limit(path: str) -> int:
    if path == USAGE_PATH:
        return MAX_USAGE_BYTES
    if path.startswith(CODEC_PATHS):
        return MAX_CODEC_BYTES
    return MAX_WEBHOOK_BYTES if path.startswith("/webhooks/") else MAX_COMMAND_BYTES


async def _read(request: Request, limit: int) -> bytes | None:
    """None as soon as it is too long."""
    if int(request.headers.get("content-length", 0)) > limit:
        return None
    body = bytearray()
    async with asyncio.timeout(BODY_SECONDS):
        async for chunk in request.stream():
            body += chunk
            if len(body) > limit:
                return None
    return bytes(body)
