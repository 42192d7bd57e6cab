"""Signed links into the portal: an administrator's, which opens all of it, and a notice's, which opens one page."""

import re
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from hashlib import sha256
from typing import Literal, get_args
from urllib.parse import quote

from itsdangerous import BadData, URLSafeSerializer

from billing.lookups import named_account
from billing.notices.versions import latest_version
from billing.resources import Resources
from billing.transaction import Transaction, reading, real_now
from duebook.errors import Code, Refused
from models.accounts import Account, contacts_of
from models.outbox import Notice

Page = Literal[
    "seats", "plans", "usage", "checkout", "credits", "methods", "transactions", "notifications", "sms", "pay"
]
PAGES: tuple[str, ...] = get_args(Page)
LINK_VALID_FOR = timedelta(hours=2)
MAX_RETURN_URL = 2000
NOTICE_LINK_VALID_FOR = timedelta(days=30)
"""It counts from the date that the notice is about, or from when its invoices were closed."""

_WEB_ADDRESS = re.compile(r"https?://[^\s/\\?#@\x00-\x1f\x7f]+([/?#][^\s\\\x00-\x1f\x7f]*)?", re.IGNORECASE)


@dataclass(frozen=True)
class Link:
    url: str = field(repr=False)
    expires_at: datetime


@dataclass(frozen=True)
class Claims:
    """The signed contents of a link. Anyone who holds it can read this, so a contact appears only as a digest."""

    account: str
    expires: int | None
    contact: str | None = None
    notice: str | None = None
    return_url: str | None = None


@dataclass(frozen=True)
class Admission:
    """Who a valid link belongs to: an administrator, or whoever was sent a notice."""

    account: Account
    by: str | None = None
    notice: Notice | None = None
    return_url: str | None = None


def portal_link(
    resources: Resources, account: str, *, by: str, page: str | None = None, return_url: str | None = None
) -> Link:
    if not (resources.settings.link_secret and resources.settings.public_url):
        raise Refused(Code.INVALID, "The portal needs DUEBOOK_LINK_SECRET and DUEBOOK_PUBLIC_URL.")
    if page not in (None, *PAGES):
        raise Refused(Code.INVALID, f"page: expected one of {', '.join(PAGES)}.")
    if return_url is not None and not _is_web_address(return_url):
        wanted = f"an http or https address of at most {MAX_RETURN_URL:,} bytes"
        raise Refused(Code.INVALID, f"return_url: expected {wanted}.")
    contact = _digest(by.strip().lower())
    with reading(resources) as tx:
        named_account(tx, account)
        if _administrator(tx, account, contact) is None:
            raise Refused(Code.NOT_ADMIN, f"That contact is not an administrator of account {account}.")
    expires_at = real_now() + LINK_VALID_FOR
    claims = Claims(account, int(expires_at.timestamp()), contact=contact, return_url=return_url)
    return Link(signed_url(resources, claims, page or "seats"), expires_at)


def link_for(resources: Resources, notice: Notice, invoice: str | None) -> str | None:
    """`invoice` is the number of the first one that can be paid."""
    if (page := notice.page) is None or (page == "pay" and invoice is None):
        return None
    if sellers_own := resources.policy.seller.pay_url:
        parts = {"account": notice.account, "subscription": notice.subscription, "invoice": invoice}
        return sellers_own.format(**{name: quote(value or "", safe="") for name, value in parts.items()})
    if not (resources.settings.link_secret and resources.settings.public_url):
        return None
    # A link to pay has no date of its own, since an invoice may stay open for any time.
    about = notice.facts.expires_at or notice.facts.bills_at or notice.at
    until = notice.queued_at + (about - notice.at) + NOTICE_LINK_VALID_FOR
    expires = None if page == "pay" else int(until.timestamp())
    return signed_url(resources, Claims(notice.account, expires, notice=notice.id), page)


def signer(resources: Resources, purpose: str) -> URLSafeSerializer:
    if resources.settings.link_secret is None:
        raise Refused(Code.INVALID, "The portal needs DUEBOOK_LINK_SECRET.")
    secret = resources.settings.link_secret.get_secret_value()
    return URLSafeSerializer(secret, salt=f"duebook.{purpose}", signer_kwargs={"digest_method": sha256})


def signed_url(resources: Resources, claims: Claims, page: str) -> str:
    token = signer(resources, "link").dumps(list(vars(claims).values()))
    return f"{str(resources.settings.public_url).rstrip('/')}/portal/{session_of(token)}/{page}?link={token}"


def session_of(token: str) -> str:
    """The part of a portal address that separates one link's pages from another's. It is not a secret."""
    return _digest(token)[:16]


def _read_claims(resources: Resources, token: str) -> Claims | None:
    """None for a link that we did not sign, or that has expired."""
    try:
        claims = Claims(*signer(resources, "link").loads(token))
    except (BadData, Refused):
        return None
    return claims if claims.expires is None or real_now().timestamp() < claims.expires else None


def admit(resources: Resources, token: str) -> Admission | None:
    """None for a link that is invalid or expired, or whose holder has lost the right to it."""
    if (claims := _read_claims(resources, token)) is None:
        return None
    with reading(resources) as tx:
        account = tx.enter(claims.account)
        if account is None or account.deleted_at:
            return None
        if claims.notice:
            notice = tx.find(Notice, claims.notice)
            useful = notice is not None and notice.account == account.id and _is_useful(tx, notice)
            return Admission(account, notice=notice) if useful else None
        by = _administrator(tx, account.id, claims.contact)
        return Admission(account, by=by, return_url=claims.return_url) if by else None


def is_former_administrator(resources: Resources, token: str) -> bool:
    """Whether the link is an administrator's, and would work if they still were one."""
    claims = _read_claims(resources, token)
    if not (claims and claims.contact and claims.expires):
        return False
    with reading(resources) as tx:
        account = tx.enter(claims.account)
        return bool(account and not account.deleted_at and not _administrator(tx, account.id, claims.contact))


def _is_useful(tx: Transaction, notice: Notice) -> bool:
    invoices = (latest_version(tx, serial) for serial in notice.invoices)
    recent = (invoice.closed_at is None or tx.now < invoice.closed_at + NOTICE_LINK_VALID_FOR for invoice in invoices)
    return notice.page != "pay" or any(recent)


def _administrator(tx: Transaction, account: str, digest: str | None) -> str | None:
    contacts = contacts_of(tx.session, account)
    return next((each.email for each in contacts if each.admin and _digest(each.folded) == digest), None)


def _is_web_address(url: str) -> bool:
    return url.isprintable() and len(url.encode()) <= MAX_RETURN_URL and _WEB_ADDRESS.fullmatch(url) is not None


def _digest(text: str) -> str:
    return sha256(text.encode(errors="replace")).hexdigest()[:24]
