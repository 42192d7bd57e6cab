"""Links for staff to copy and pass on to a customer."""

from fastapi import APIRouter
from starlette.responses import Response

from backoffice.pay_links import SharedLink, pay_link
from billing.notices.links import portal_link
from web.console.customer import customer_page, reading_customer
from web.console.request import LinkMaker

router = APIRouter()


@router.get("/customers/{name}/link")
def link(staff: LinkMaker, name: str) -> Response:
    """To pay an `invoice`, or for the administrator `by` to open the portal."""
    number, by = staff.values.get("invoice"), staff.values.get("by", "")
    with reading_customer(staff, name) as (_, account):
        account_id = account.id
    if number:
        shared = pay_link(staff.resources, account_id, number)
    else:
        made = portal_link(staff.resources, account_id, by=by)
        shared = SharedLink(made.url, by, made.expires_at)
    with reading_customer(staff, name) as (tx, account):
        return customer_page(staff, tx, account, "link", link=shared, number=number)
