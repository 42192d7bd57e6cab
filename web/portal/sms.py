"""The SMS log and its export."""

from datetime import date

from fastapi import APIRouter
from starlette.responses import Response

from adapters.files.spreadsheet import Format
from backoffice.reports.sms_log import HEADER, SmsFilter, SmsPage, export_sms, read_sms
from duebook.errors import Code, Refused
from web.downloads import spreadsheet_download
from web.portal.messages import customer_message
from web.portal.request import Administrator, PortalRequest, not_found

router = APIRouter()
_FILTERS = ("since", "until", "number")


def _filter(portal: PortalRequest) -> SmsFilter:
    try:
        since, until = (date.fromisoformat(day) if (day := portal.values.get(name)) else None for name in _FILTERS[:2])
    except ValueError:
        raise Refused(Code.INVALID, "Expected dates like 2027-01-31.", about="date") from None
    return SmsFilter(since, until, portal.values.get("number"))


@router.get("/sms")
def log(portal: Administrator) -> Response:
    if not portal.shows_sms:
        raise not_found()
    context = {"header": HEADER, "asked": {name: portal.values.get(name, "") for name in _FILTERS}}
    try:
        found = read_sms(portal.resources, portal.account.id, _filter(portal), cursor=portal.values.get("cursor"))
    except Refused as refused:
        return portal.render("sms", 422, log=SmsPage([], None), problem=customer_message(refused), **context)
    return portal.render("sms", log=found, **context)


@router.get("/sms/export")
def export(portal: Administrator) -> Response:
    if not portal.shows_sms:
        raise not_found()
    kind: Format = "csv" if portal.values.get("as") == "csv" else "xlsx"
    return spreadsheet_download(
        "sms-log", kind, lambda file: export_sms(portal.resources, portal.account.id, _filter(portal), file, kind)
    )
