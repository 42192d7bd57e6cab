"""Every error as a page. Staff are shown a refusal in the seller's own words."""

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.responses import RedirectResponse, Response

from billing.transaction import InvariantViolation
from duebook.errors import BadInput, Code, DuebookError, Refused
from models.columns import UnreadableValue
from models.database import LOST_DATABASE
from web.console.theme import html, path_to
from web.problems import STATUS_OF

_NOT_FOUND = "We could not find that"


class SignedOut(Exception):
    """The request has no session that works."""


class Denied(Exception):
    """The role does not allow it, or a form is not this session's own. Its text is shown."""


def answer_errors_as_pages(app: FastAPI) -> None:
    app.add_exception_handler(SignedOut, _to_sign_in)
    for kind in (Denied, DuebookError, HTTPException, RequestValidationError, *LOST_DATABASE, Exception):
        app.add_exception_handler(kind, _answer)


async def _to_sign_in(request: Request, _: Exception) -> Response:
    page = request.scope["raw_path"].decode("latin-1").partition("/console/")[2]
    query = request.scope["query_string"].decode("latin-1")
    wanted = f"{page}{'?' if query else ''}{query}" if request.method == "GET" else None
    return RedirectResponse(path_to(request, "sign-in", then=wanted), 303)


async def _answer(request: Request, error: Exception) -> Response:
    status, heading, advice = _page(error)
    known = {name: getattr(request.state, name, None) for name in ("staff", "form")}
    if known["staff"] is None:
        known["form"] = None  # It may hold a key.
    return html(request, "trouble", status, heading=heading, advice=advice, again=status == 503, **known)


def _page(error: Exception) -> tuple[int, str, str]:
    match error:
        case Denied():
            return 403, "That is not allowed", str(error)
        case Refused():
            heading = _NOT_FOUND if error.code is Code.NOT_FOUND else "That cannot be done"
            return STATUS_OF.get(error.code, 409), heading, error.message
        case BadInput():
            return 422, "That cannot be done", str(error)
        case HTTPException() | RequestValidationError():
            return 404, _NOT_FOUND, "The console has no page at this address."
        case UnreadableValue() | InvariantViolation():
            return 500, "The books need an engineer", str(error)
        case _ if isinstance(error, (DuebookError, *LOST_DATABASE)):
            cause = str(error) if isinstance(error, DuebookError) else "The database is out of reach."
            return 503, "That could not be finished", f"{cause} It is safe to try again: nothing happens twice."
    return 500, "Something went wrong", "The server's log has the place."
