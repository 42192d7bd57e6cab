"""Contacts, and which mails each gets."""

from fastapi import APIRouter
from starlette.responses import Response

from models.accounts import contacts_of
from web.portal.visit import Administrator

router = APIRouter()


@router.get("/notifications")
def notifications(visit: Administrator) -> Response:
    with visit.books() as tx:
        contacts = contacts_of(tx.session, visit.account.id)
    return visit.show("notifications", contacts=contacts)


@router.post("/contacts/add")
async def add_contact(visit: Administrator) -> Response:
    fields = {"account": visit.account.id, "email": visit.values.get("email")}
    return await visit.act(
        "set_contact", fields, done="The contact was added. Choose their emails.", then="notifications"
    )


@router.post("/contacts/save")
async def save_contact(visit: Administrator) -> Response:
    choices = {"admin": "admin" in visit.values, "notices": visit.values.getlist("notices")}
    fields = {"account": visit.account.id, "email": visit.values.get("email"), **choices}
    return await visit.act("set_contact", fields, done="The contact's choices were saved.", then="notifications")


@router.post("/contacts/remove")
async def remove_contact(visit: Administrator) -> Response:
    fields = {"account": visit.account.id, "email": visit.values.get("email")}
    return await visit.act("remove_contact", fields, done="The contact was removed.", then="notifications")
