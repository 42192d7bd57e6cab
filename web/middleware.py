"""What every request passes first: the check of its bearer key, and the limits on its body's size and time."""

import asyncio
import hmac
from hashlib import sha256

from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from adapters.settings import Settings
from duebook.errors import BadInput
from duebook.fields import MAX_COMMAND_BYTES
from web.problems import problem

GUARDED = ("/v1", "/metrics")
"""Keys guard by path, so a new route under /v1 cannot be left open."""
MAX_WEBHOOK_BYTES = 1_048_576
"""A gateway decides the size of its own deliveries."""
USAGE_PATH = "/v1/usage"
MAX_USAGE_BYTES = 8 * 1_048_576
"""Enough for a full batch with the longest ids and values, even if each character is escaped."""
BODY_SECONDS = 30
_CLOSE = {"Connection": "close"}


def api_keys(settings: Settings) -> list[str]:
    given = settings.api_keys.get_secret_value() if settings.api_keys else ""
    keys = [key.strip() for key in given.split(",") if key.strip()]
    if not all(key.isascii() and key.isprintable() for key in keys):
        raise BadInput("DUEBOOK_API_KEYS: expected keys of printable ASCII, separated by commas.")
    return keys


class KeyCheck:
    """Middleware that answers 401 to a request for a guarded path without a known key."""

    def __init__(self, app: ASGIApp, keys: list[str]) -> None:
        self.app = app
        # Digests have one length, so comparing them takes the same time whatever is sent.
        self._digests = [sha256(key.encode()).digest() for key in keys]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if not _path(scope).startswith(GUARDED) or self._has_key(scope):
            return await self.app(scope, receive, send)
        detail = "Send one of DUEBOOK_API_KEYS in the header `Authorization: Bearer KEY`."
        return await problem(401, "unauthorized", detail, headers={"WWW-Authenticate": "Bearer"})(scope, receive, send)

    def _has_key(self, scope: Scope) -> bool:
        scheme, _, key = dict(scope["headers"]).get(b"authorization", b"").partition(b" ")
        given = sha256(key.strip()).digest()
        return scheme.lower() == b"bearer" and any(hmac.compare_digest(given, known) for known in self._digests)


class BodyLimit:
    """Reads the whole body before a route sees any of it, so that no route can forget the limit."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = dict(scope.get("headers", ()))
        if b"content-length" not in headers and b"transfer-encoding" not in headers:
            return await self.app(scope, receive, send)
        limit = _limit(_path(scope))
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


def _path(scope: Scope) -> str:
    return str(scope.get("path", "")).removeprefix(scope.get("root_path", ""))


def _limit(path: str) -> int:
    if path == USAGE_PATH:
        return MAX_USAGE_BYTES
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
