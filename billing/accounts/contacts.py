"""An account's contacts, and what each may do."""

from typing import get_args

from billing.lookups import named_account
from billing.transaction import Transaction
from duebook.commands import RemoveContact, SetContact
from duebook.errors import Code, Refused
from duebook.events import EventType
from duebook.fields import Group
from models.accounts import Account, Contact, contacts_of

ALL_GROUPS: tuple[str, ...] = get_args(Group)
MAX_CONTACTS = 200


def find_contact(tx: Transaction, account: str, email: str) -> Contact | None:
    return tx.find(Contact, (account, email.lower()))


def put_contact(tx: Transaction, account: Account, email: str, *, admin: bool, groups: tuple[str, ...]) -> None:
    contact = find_contact(tx, account.id, email)
    groups = tuple(group for group in ALL_GROUPS if group in groups)
    if contact and (contact.admin, contact.groups) == (admin, groups):
        return
    contact = contact or tx.add(Contact(account=account.id, folded=email.lower(), email=email))
    contact.admin, contact.groups = admin, groups
    tx.find_by(account.id, "email", contact.email)
    tx.emit(EventType.CONTACT_SET, account.id, email=contact.email, admin=admin, notices=groups)


def set_contact(tx: Transaction, command: SetContact) -> None:
    account = named_account(tx, command.account)
    before = find_contact(tx, account.id, command.email) or Contact(account=account.id, folded="", email="")
    admin = before.admin if command.admin is None else command.admin
    groups = before.groups if command.notices is None else command.notices
    put_contact(tx, account, command.email, admin=admin, groups=groups)
    _check_contacts(tx, account)


def remove_contact(tx: Transaction, command: RemoveContact) -> None:
    account = named_account(tx, command.account)
    if (contact := find_contact(tx, account.id, command.email)) is None:
        raise Refused(Code.NOT_FOUND, f"Account {account.id} has no contact with that address.")
    tx.session.delete(contact)
    tx.find_by(account.id, "email", None, in_place_of=contact.email)
    tx.emit(EventType.CONTACT_REMOVED, account.id, email=contact.email)
    _check_contacts(tx, account)


def _check_contacts(tx: Transaction, account: Account) -> None:
    contacts = contacts_of(tx.session, account.id)
    if len(contacts) > MAX_CONTACTS:
        raise Refused(Code.INVALID, f"An account may have at most {MAX_CONTACTS} contacts.", about="contacts")
    if not any(contact.admin for contact in contacts):
        raise Refused(Code.LAST_ADMIN, "One administrator must remain; appoint another first.")
    if not any("payment_failure" in contact.groups for contact in contacts):
        raise Refused(Code.LAST_FAILURE_RECIPIENT, "One contact must still get payment failure notices.")
