"""Contacts, and which mails each gets."""

from fastapi import APIRouter
from starlette.responses import Response

from backoffice.reports.overview import has_fee_invoice
from billing.commands.expectations import choices_of
from models.accounts import contacts_of
from web.portal.request import Administrator, redirect_gets
from web.portal.stale import GROUPS

router = APIRouter()


@router.get("/notifications")
def notifications(portal: Administrator) -> Response:
    with portal.reading() as tx:
        contacts = contacts_of(tx.session, portal.account.id)
        has_fees = tx.policy.examples or has_fee_invoice(tx, portal.account)
    return portal.render("notifications", contacts=contacts, has_fees=has_fees, choices_of=choices_of, groups=GROUPS)


@router.post("/contacts/add")
async def add_contact(portal: Administrator) -> Response:
    email = portal.values.get("email", "").strip()
    fields = {"account": portal.account.id, "email": email, "expect": {f"contact:{email}": ""}}
    done = "The contact was added. Choose their emails."
    return await portal.submit("set_contact", fields, done=done, then="notifications", typed={"email": email[:254]})


@router.post("/contacts/save")
async def save_contact(portal: Administrator) -> Response:
    email, admin, notices = portal.values.get("email", ""), "admin" in portal.values, portal.values.getlist("notices")
    fields = {"account": portal.account.id, "email": email, "admin": admin, "notices": notices}
    on, was = {*notices, *["admin"] * admin}, portal.seen.get(f"contact:{email}", "").split()
    typed = {f"{email[:254]} {name}": name in on for name in (*GROUPS, "admin") if (name in on) != (name in was)}
    done = "The contact's choices were saved."
    return await portal.submit("set_contact", fields, done=done, then="notifications", typed=typed)


@router.post("/contacts/remove")
async def remove_contact(portal: Administrator) -> Response:
    fields = {"account": portal.account.id, "email": portal.values.get("email")}
    return await portal.submit("remove_contact", fields, done="The contact was removed.", then="notifications")


redirect_gets(router, "notifications", "/contacts/add", "/contacts/save", "/contacts/remove")
