"""The pages that begin and end a session."""

import hmac
import re
from secrets import token_hex
from typing import Annotated

from fastapi import APIRouter, Depends, Request
from starlette.datastructures import QueryParams
from starlette.responses import RedirectResponse, Response

from backoffice.console_sessions import SESSION_LASTS, begin_session, end_session
from backoffice.keys import caller_with, digest_of
from rules.roles import may
from web.console.request import SESSION_COOKIE, Reader, set_cookie
from web.console.theme import html, path_to
from web.portal.request import form_of

router = APIRouter()
_PROOF_COOKIE = "duebook_sign_in"
"""The form repeats it, so another site cannot sign someone in with a key of its choosing."""
_SECONDS = int(SESSION_LASTS.total_seconds())


@router.get("/sign-in")
def sign_in_page(request: Request) -> Response:
    return _form(request, request.query_params.get("then", ""))


@router.post("/sign-in")
def sign_in(request: Request, form: Annotated[QueryParams, Depends(form_of)]) -> Response:
    resources, then = request.app.state.services.resources, form.get("then", "")
    proof, key = request.cookies.get(_PROOF_COOKIE, ""), form.get("secret", "").strip()
    if not (proof and hmac.compare_digest(proof.encode(), form.get("proof", "").encode())):
        return _form(request, then, 403, "That form had expired, or your browser refuses cookies. Please try again.")
    if (caller := caller_with(resources, digest_of(key))) is None:
        if request.app.state.throttle.is_over_limit(request.client.host if request.client else ""):
            return _form(request, then, 429, "Too many wrong keys. Wait a minute, and try again.")
        return _form(request, then, 403, "That key is not known, or has been revoked.")
    if not may(caller.role, "read"):
        return _form(request, then, 403, f"A key with the role {caller.role} is for a program, and cannot sign in.")
    if earlier := request.cookies.get(SESSION_COOKIE):
        end_session(resources, earlier)
    response = RedirectResponse(path_to(request, then if re.fullmatch("[a-z?][!-~]{0,2000}", then) else ""), 303)
    set_cookie(request, response, SESSION_COOKIE, begin_session(resources, key), _SECONDS)
    return response


@router.post("/sign-out")
def sign_out(staff: Reader) -> Response:
    end_session(staff.resources, staff.secret)
    response = staff.redirect(staff.path("sign-in"))
    set_cookie(staff.request, response, SESSION_COOKIE, "", 0)
    return response


def _form(request: Request, then: str, status: int = 200, problem: str | None = None) -> Response:
    kept = request.cookies.get(_PROOF_COOKIE, "")
    proof = kept if re.fullmatch("[0-9a-f]{32}", kept) else token_hex(16)
    response = html(request, "sign_in", status, then=then, proof=proof, problem=problem)
    set_cookie(request, response, _PROOF_COOKIE, proof, _SECONDS)
    return response
