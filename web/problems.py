"""Every error as problem+json (RFC 9457)."""

from collections.abc import Mapping
from http import HTTPStatus

import structlog
from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ConfigDict
from starlette.exceptions import HTTPException
from starlette.responses import Response

from duebook.errors import Code, DuebookError, Refused
from models.database import LOST_DATABASE

MEDIA_TYPE = "application/problem+json"
RETRY_SECONDS = 5
STATUS_OF = dict.fromkeys(Code, 409) | {
    Code.INVALID: 422,
    Code.NOT_FOUND: 404,
    Code.NOT_ADMIN: 403,
    Code.SELLER_ONLY: 403,
    Code.FORBIDDEN: 403,
    Code.PAYMENT_DECLINED: 402,
    Code.NO_PAYMENT_METHOD: 402,
}
_HTTP_ERRORS = {
    404: ("not_found", "There is no such route; /openapi.json lists them."),
    405: ("method_not_allowed", "This route does not take that method."),
}
log = structlog.get_logger()


class Problem(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    title: str
    status: int
    code: str
    """A refusal's code, or `unauthorized`, `method_not_allowed`, `too_slow`, `too_large`, `unavailable`, `internal`."""
    detail: str
    """A sentence that names the cause."""
    key: str | None = None
    """When a command got no answer: the key with which it is safe to send again."""


def problem(
    status: int, code: str, detail: str, *, key: str | None = None, headers: Mapping[str, str] | None = None
) -> Response:
    body = Problem(title=HTTPStatus(status).phrase, status=status, code=code, detail=detail, key=key)
    return Response(body.model_dump_json(exclude_none=True), status, headers, MEDIA_TYPE)


def unavailable(detail: str, *, key: str | None = None) -> Response:
    return problem(503, "unavailable", detail, key=key, headers={"Retry-After": str(RETRY_SECONDS)})


def answer_errors_as_problems(app: FastAPI) -> None:
    for kind in (DuebookError, HTTPException, RequestValidationError, *LOST_DATABASE, Exception):
        app.add_exception_handler(kind, answer_error)


async def answer_error(_: Request, error: Exception) -> Response:
    match error:
        case Refused():
            return problem(STATUS_OF.get(error.code, 409), error.code, error.message)
        case DuebookError():
            return unavailable(str(error))
        case RequestValidationError():
            return problem(422, Code.INVALID, _describe(error))
        case HTTPException():
            code, detail = _HTTP_ERRORS.get(error.status_code, (Code.INVALID, error.detail))
            return problem(error.status_code, code, detail, headers=error.headers)
        case _ if isinstance(error, LOST_DATABASE):
            log.warning("the database is out of reach", error=error)
            return unavailable("The database is out of reach.")
    return problem(500, "internal", "Duebook met an error that it did not expect; its log has the place.")


def _describe(error: RequestValidationError) -> str:
    """Values may be personal, so none is quoted."""
    faults = (f"{fault['loc'][-1]}: {fault['msg'].removeprefix('Value error, ')}" for fault in error.errors()[:3])
    return "; ".join(faults) + "."
