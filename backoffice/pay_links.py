"""A link with which a customer pays one open invoice, for staff to pass on."""

from dataclasses import dataclass, field
from datetime import datetime
from urllib.parse import urlencode

from sqlalchemy import Text, or_, type_coerce
from sqlmodel import col, select

from billing.lookups import named_account, named_invoice, refuse_unless_open
from billing.notices.links import link_for, portal_link
from billing.notices.versions import versions_of
from billing.resources import Resources
from billing.transaction import reading
from models.accounts import contacts_of
from models.outbox import Notice


@dataclass(frozen=True)
class SharedLink:
    url: str = field(repr=False)
    by: str | None = None
    """The administrator whom it signs in to the whole portal. Without one, it can only pay."""
    expires_at: datetime | None = None


def pay_link(resources: Resources, account: str, number: str) -> SharedLink:
    """The link of the latest mail that asked for it. If none did, as for an imported debt, an administrator's."""
    with reading(resources) as tx:
        invoice = named_invoice(tx, named_account(tx, account), number, or_managed=True)
        refuse_unless_open(invoice)
        listed = type_coerce(Notice.invoices, Text)
        about = (listed.contains(f'"{each.serial}"', autoescape=True) for each in versions_of(tx, invoice.serial))
        notices = select(Notice).where(Notice.account == account, or_(*about)).order_by(col(Notice.id).desc())
        asking = next((each for each in tx.session.exec(notices).all() if each.page == "pay"), None)
        if asking and (url := link_for(resources, asking, number)):
            return SharedLink(url)
        by = next(each.email for each in contacts_of(tx.session, account) if each.admin)
    link = portal_link(resources, account, by=by, page="pay")
    return SharedLink(f"{link.url}&{urlencode({'invoice': number})}", by, link.expires_at)
