"""A console request: checking its session, its role and its form, and answering it."""

import hmac
import re
from asyncio import to_thread
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import Depends, Request
from starlette.datastructures import QueryParams
from starlette.responses import RedirectResponse, Response

from backoffice.console_sessions import caller_in_session
from backoffice.keys import Caller
from duebook.commands import COMMANDS
from duebook.errors import BadInput
from rules.roles import Permission, may, may_send
from web.console.errors import Denied, SignedOut
from web.console.theme import html, path_to
from web.page_request import PageRequest
from web.portal.request import form_of
from web.portal.theme import public_url

SESSION_COOKIE = "duebook_console"
_NOTE_COOKIE = "duebook_console_note"
STALE_FORM = "That form is from another sign-in, so nothing was changed. Go back, reload it and try again."


@dataclass(frozen=True, repr=False)
class StaffRequest(PageRequest):
    """What every console route gets: a request whose session and role have been checked."""

    request: Request
    secret: str
    caller: Caller
    values: QueryParams
    """The form, or for a GET the query."""

    @property
    def csrf_token(self) -> str:
        """Every form carries this, and only someone with the session's cookie can know it."""
        return hmac.new(self.secret.encode(), b"form", "sha256").hexdigest()

    def position(self, name: str) -> int | None:
        """A position in the feed, from the query."""
        asked = self.values.get(name, "")
        return int(asked) if re.fullmatch("[0-9]{1,18}", asked) else None

    def may_send(self, do: str) -> bool:
        return may_send(self.caller.role, COMMANDS[do])

    @property
    def may_act(self) -> bool:
        return any(map(self.may_send, COMMANDS))

    def may(self, permission: Permission) -> bool:
        return may(self.caller.role, permission)

    def path(self, page: str, /, **query: Any) -> str:
        """The address of a console page. Empty parameters are left out."""
        return path_to(self.request, page, **query)

    def customer_path(self, account: str, part: str = "", /, **query: Any) -> str:
        name = f"~{account}" if account in (".", "..") else quote(account, safe="")  # A browser would follow the dots.
        return self.path(f"customers/{name}{'/' if part else ''}{part}", **query)

    def action_path(self, do: str, /, **query: Any) -> str:
        return self.path(f"actions/{do}", **query)

    def document_path(self, number: str, kind: str = "pdf") -> str:
        return self.path(f"documents/{quote(number)}.{kind}")

    def invoice_path(self, number: str) -> str:
        return self.path(f"invoices/{quote(number)}")

    def redirect(self, path: str, *, note: str | None = None) -> Response:
        """The next page tells the `note` once. It is an action's outcome and name, as in `done.refund`."""
        response = RedirectResponse(path, 303)
        if note:
            set_cookie(self.request, response, _NOTE_COOKIE, note, 60)
        return response

    def render(self, template: str, status: int = 200, /, **context: Any) -> Response:
        outcome, _, do = self.request.cookies.get(_NOTE_COOKIE, "").partition(".")
        note = (outcome, do) if do in COMMANDS else None
        response = html(self.request, template, status, staff=self, action_note=note, **context)
        if note:
            set_cookie(self.request, response, _NOTE_COOKIE, "", 0)
        return response


def set_cookie(request: Request, response: Response, name: str, value: str, seconds: int) -> None:
    secure = request.url.scheme == "https" or public_url(request).lower().startswith("https:")
    response.set_cookie(name, value, seconds, path=path_to(request, ""), secure=secure, httponly=True, samesite="lax")


def needs(permission: Permission) -> Callable[[Request], Awaitable[StaffRequest]]:
    """A dependency that lets in only a session whose key's role has this permission."""

    async def verify(request: Request) -> StaffRequest:
        posted = request.method == "POST"
        values = await form_of(request) if posted else request.query_params
        secret, resources = request.cookies.get(SESSION_COOKIE, ""), request.app.state.services.resources
        if not secret or (caller := await to_thread(caller_in_session, resources, secret)) is None:
            raise SignedOut
        staff = request.state.staff = StaffRequest(request, secret, caller, values)
        if not staff.may(permission):
            raise Denied(f"A key with the role {caller.role} may not do this.")
        if posted and not hmac.compare_digest(values.get("proof", "").encode(), staff.csrf_token.encode()):
            raise Denied(STALE_FORM)
        if any(
            "\0" in text for text in (*request.path_params.values(), *request.query_params.values(), *values.values())
        ):
            raise BadInput("Control characters are not allowed.")  # PostgreSQL cannot even look for this one.
        return staff

    return verify


Reader = Annotated[StaffRequest, Depends(needs("read"))]
LinkMaker = Annotated[StaffRequest, Depends(needs("links"))]
