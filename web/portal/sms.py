"""The SMS log and its export."""

from collections.abc import Iterator
from datetime import date
from tempfile import TemporaryFile
from typing import BinaryIO

from fastapi import APIRouter
from starlette.responses import Response, StreamingResponse

from activities.files.spreadsheet import MEDIA_TYPES, Format
from activities.sms_log import HEADER, SmsFilter, SmsPage, export_sms, read_sms
from duebook.errors import Code, Refused
from web.portal.visit import Administrator, Visit

router = APIRouter()
_FILTERS = ("since", "until", "number")


def _filter(visit: Visit) -> SmsFilter:
    try:
        since, until = (date.fromisoformat(day) if (day := visit.values.get(name)) else None for name in _FILTERS[:2])
    except ValueError:
        raise Refused(Code.INVALID, "Enter dates like 2027-01-31.") from None
    return SmsFilter(since, until, visit.values.get("number"))


@router.get("/sms")
def log(visit: Administrator) -> Response:
    context = {"header": HEADER, "asked": {name: visit.values.get(name, "") for name in _FILTERS}}
    try:
        found = read_sms(visit.world, visit.account.id, _filter(visit), cursor=visit.values.get("cursor"))
    except Refused as refused:
        return visit.show("sms", 422, log=SmsPage([], None), problem=refused.message, **context)
    return visit.show("sms", log=found, **context)


@router.get("/sms/export")
def export(visit: Administrator) -> Response:
    kind: Format = "csv" if visit.values.get("as") == "csv" else "xlsx"
    # Written whole before it is sent, so that a failure cannot pass for a shorter log.
    file = TemporaryFile()  # noqa: SIM115 (closed once it has been sent)
    try:
        export_sms(visit.world, visit.account.id, _filter(visit), file, kind)
    except BaseException:
        file.close()
        raise
    headers = {"Content-Disposition": f'attachment; filename="sms-log.{kind}"', "Content-Length": str(file.tell())}
    return StreamingResponse(_chunks(file), media_type=MEDIA_TYPES[kind], headers=headers)


def _chunks(file: BinaryIO) -> Iterator[bytes]:
    with file:
        file.seek(0)
        yield from iter(lambda: file.read(262_144), b"")
