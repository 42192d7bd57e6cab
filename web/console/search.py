"""The one search box. With nothing typed in it, the page lists every customer."""

from fastapi import APIRouter
from starlette.responses import Response

from backoffice.reports.customer import account_ids, customers
from backoffice.reports.search import Hit, checked, find
from billing.transaction import reading
from rules.search import fold
from web.console.request import Reader, StaffRequest

router = APIRouter()
SHOWN = 25


@router.get("/search")
def search(staff: Reader) -> Response:
    if not (asked := staff.values.get("q", "").strip()):
        return _everyone(staff)
    hits = find(staff.resources, asked, SHOWN + 1)
    if len({hit.account for hit in hits}) == 1 and (exact := [hit for hit in hits if fold(hit.text) == fold(asked)]):
        return staff.redirect(_place_of(staff, exact[0]))
    with reading(staff.resources) as tx:
        known = customers(tx, [hit.account for hit in hits])
    # An account and its subscription often have one id, and would make two rows that say the same.
    own = {hit.account for hit in hits if hit.kind == "account"}
    shown = [hit for hit in hits[:SHOWN] if not (hit.kind == "subscription" and hit.account in own)]
    rows = [(known[hit.account], hit, _place_of(staff, hit)) for hit in shown]
    return staff.render("search", asked=asked, rows=rows, more=len(hits) > SHOWN)


def _everyone(staff: StaffRequest) -> Response:
    checked(after := staff.values.get("after", ""))
    with reading(staff.resources) as tx:
        ids = account_ids(tx, after=after, limit=SHOWN + 1)
        rows = [(each, None, staff.customer_path(each.id)) for each in customers(tx, ids[:SHOWN]).values()]
    return staff.render("search", asked="", rows=rows, more=len(ids) > SHOWN)


def _place_of(staff: StaffRequest, hit: Hit) -> str:
    if hit.invoice:
        return staff.invoice_path(hit.invoice)
    own_page = hit.subscription not in (None, hit.account)
    return staff.customer_path(hit.account, subscription=hit.subscription if own_page else None)
