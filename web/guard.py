"""The check of a request's bearer key, and of its role against the route's."""

from collections.abc import Sequence
from typing import Any, get_args

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Match
from starlette.types import ASGIApp, Receive, Scope, Send

from backoffice.keys import PREFIX, Caller, caller_with, configured_keys, digest_of
from billing.resources import Resources
from duebook.commands import Command
from duebook.errors import Code, DuebookError
from models.database import LOST_DATABASE
from rules.roles import Permission, Role, may, may_send
from web.middleware import path_of
from web.problems import answer_error, problem

GUARDED = ("/v1", "/metrics")
"""Keys guard by path, and a route there that names no roles is for `admin` alone. So none can be left open."""
ROLES = "x-roles"
_CALLER = "duebook.caller"
_UNNAMED_ADMIN = Caller("admin")


def open_to(need: Permission | type[Command]) -> dict[str, Any]:
    """A route's `openapi_extra`. The roles that its description lists are the roles that are let in."""
    roles = get_args(Role)
    return {ROLES: [role for role in roles if (may(role, need) if isinstance(need, str) else may_send(role, need))]}


def caller_of(request: Request) -> Caller:
    caller: Caller = request.scope[_CALLER]
    return caller


class KeyCheck:
    """Middleware for guarded paths. It answers 401 without a key that works, and 403 if its role is not the route's."""

    def __init__(self, app: ASGIApp, resources: Resources, routes: Sequence[BaseRoute]) -> None:
        self.app, self.resources, self.routes = app, resources, routes
        # Only digests are compared, so the time taken says nothing about a key.
        self._configured = set(map(digest_of, configured_keys(resources.settings)))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = await self._refusal(scope) if path_of(scope).startswith(GUARDED) else None
        return await (refusal or self.app)(scope, receive, send)

    async def _refusal(self, scope: Scope) -> Response | None:
        try:
            caller = await self._caller(scope)
            if caller and caller.role != "admin" and not self._lets_in(scope, caller.role):
                return problem(403, Code.FORBIDDEN, f"A key with the role {caller.role} may not use this route.")
        except (DuebookError, *LOST_DATABASE) as error:
            return await answer_error(Request(scope), error)
        if caller is None:
            detail = "Send an API key that has not been revoked, in the header `Authorization: Bearer KEY`."
            return problem(401, "unauthorized", detail, headers={"WWW-Authenticate": "Bearer"})
        scope[_CALLER] = caller
        return None

    async def _caller(self, scope: Scope) -> Caller | None:
        scheme, _, key = dict(scope["headers"]).get(b"authorization", b"").decode("latin-1").partition(" ")
        if scheme.lower() != "bearer":
            return None
        if (digest := digest_of(key := key.strip())) in self._configured:
            return _UNNAMED_ADMIN
        # Asked on every request, so that a revocation counts at once in every process.
        return await run_in_threadpool(caller_with, self.resources, digest) if key.startswith(PREFIX) else None

    def _lets_in(self, scope: Scope, role: Role) -> bool:
        """With no such route, the router answers 404 or 405."""
        route = next((each for each in self.routes if each.matches(scope)[0] is Match.FULL), None)
        return route is None or role in (getattr(route, "openapi_extra", None) or {}).get(ROLES, ())
