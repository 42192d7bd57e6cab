"""Turns an `Email` into a MIME message with an HTML part, a text part and its PDFs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC
from email.message import EmailMessage
from email.utils import format_datetime
from functools import cached_property, lru_cache, partial
from hashlib import sha256
from pathlib import Path
from typing import Any

from jinja2 import Environment
from markupsafe import Markup

from adapters.formats import pdf_name
from adapters.mail import headers
from adapters.templates.brand import LogoFile, ink_on, read_colour, read_logo
from adapters.templates.engine import Prose, environment, one_line
from adapters.templates.must_show import HOW_TO_PAY, MUST_SHOW, Sum, SumNotShown, Term, not_shown, refuse_gap
from adapters.templates.overrides import Templates, built_in, version_of
from rules.documents import Document, PricedLines
from rules.notices import Email
from rules.policy import Policy

_FRAMES = ("frame.txt", "frame.html")
_LOGO_ID = "logo@duebook"
_LOGO_BOX = (240, 44)
_OF_INVOICE = ("invoice.mail", "bank_transfer.txt", *_FRAMES)


MailText = tuple[str, str, str]
"""A mail's subject, text and HTML."""


@dataclass(frozen=True)
class Wording:
    """The templates, colour and logo size that mails are written with. It can be pickled for a render process."""

    version: str
    sources: dict[str, str] = field(compare=False)
    colour: str
    logo_size: tuple[int, int] | None

    def write(self, email: Email, attached: list[str]) -> MailText:
        jinja = _compiled(self)
        context = _worded(jinja, email, attached)
        text, html = (_framed(jinja, frame, context, context["bill"]) for frame in _FRAMES)
        for frame in self.own_frames:
            if missing := _not_shown(jinja, frame, context):
                raise SumNotShown(missing[0].name)
        if unsaid := self.terms_not_shown(email):
            raise SumNotShown(unsaid[0].name)
        return context["subject"], text + "\n", html

    def terms_not_shown(self, email: Email) -> list[Term]:
        """What the seller's own wording leaves out of the mail of an invoice on terms."""
        ours = built_in("mail")
        if not (email.name == "invoice" and email.facts.due_at) or all(self.sources[n] == ours[n] for n in _OF_INVOICE):
            return []

        def render(document: Document) -> str:
            facts = email.facts.but(due_at=document.due_at)
            context = _worded(
                _compiled(self), email.but(seller=document.seller, documents=(document,), facts=facts), []
            )
            return "".join(_framed(_compiled(self), frame, context, context["bill"]) for frame in _FRAMES)

        invoice = email.documents[0].but(seller=email.seller)
        return list(not_shown(HOW_TO_PAY, invoice, render, render(invoice)))

    @cached_property
    def own_frames(self) -> list[str]:
        return [frame for frame in _FRAMES if self.sources[frame] != built_in("mail")[frame]]


class Composer:
    """Builds mails from our templates and the seller's in `folder`. A faulty template is a BadInput at once."""

    def __init__(self, folder: Path | None, *, logo: Path | LogoFile | None = None, colour: str | None = None) -> None:
        self._templates = templates = Templates("mail", folder)
        self._logo: bytes | None = None
        size = None
        # Mail programs do not show SVG, so there the seller's name stands in for it.
        if logo is not None and (picture := read_logo(logo)).size:
            scale = min(1, *(most / side for most, side in zip(_LOGO_BOX, picture.size, strict=True)))
            width, height = (max(1, round(side * scale)) for side in picture.size)
            self._logo, size = picture.data, (width, height)
        ours = dict(built_in("mail"))
        self.wording = Wording(version_of(templates.sources), templates.sources, read_colour(colour), size)
        self.built_in = replace(self.wording, version=version_of(ours), sources=ours)
        self.custom = tuple(templates.overridden)
        """The names of the seller's own templates."""
        if self.custom:
            from adapters.templates.samples import emails

            with templates.locating_errors():
                for email in emails():
                    self.wording.write(email, [])

    def check_fits(self, policy: Policy) -> None:
        """A BadInput unless the seller's templates show each sum and term that this policy's invoices may have."""
        from adapters.templates.samples import WITH_EVERY_SUM, email_on_terms, sample_email

        if policy.seller.bank_details:
            with self._templates.locating_errors():
                unsaid = self.wording.terms_not_shown(email_on_terms())
            refuse_gap(
                unsaid, policy, [path for name, path in self._templates.overridden.items() if name in _OF_INVOICE]
            )

        for frame in self.wording.own_frames:
            jinja = _compiled(self.wording)
            with self._templates.locating_errors():
                context = _worded(jinja, sample_email("receipt"), [])
                missing = [
                    gap for it in WITH_EVERY_SUM for gap in _not_shown(jinja, frame, context | {"bill": it.bill})
                ]
            refuse_gap(missing, policy, [self._templates.overridden[frame]])

    def compose(self, email: Email, pdfs: Sequence[tuple[str, bytes]], written: MailText | None = None) -> EmailMessage:
        """The same `Email` always gives the same bytes. `pdfs` are each document's number and bytes."""
        files = [(pdf_name(number), pdf) for number, pdf in pdfs]
        subject, text, html = written or self.wording.write(email, [name for name, _ in files])
        message = EmailMessage(headers.POLICY)
        message.set_content(text, cte="quoted-printable")
        message.add_alternative(html, "html", cte="quoted-printable")
        if self._logo and _LOGO_ID in html:
            *_, page = message.iter_parts()
            page.add_related(self._logo, "image", "png", cid=f"<{_LOGO_ID}>", filename="logo.png", disposition="inline")
            page.set_param("type", "text/html")
        for name, pdf in files:
            message.add_attachment(pdf, "application", "pdf", filename=name)
        for part in message.walk():
            if part.is_multipart():
                # Neither quoted-printable nor base64 can hold "=_", so a fixed boundary is safe.
                part.set_boundary(f"=_{part.get_content_subtype()}")
        own = _headers(email, subject)
        for name, value in own.items():
            message.set_raw(name, value)
        # A mailbox's name outside ASCII has no other spelling than UTF-8.
        message.policy = headers.POLICY.clone(utf8=not "".join(own.values()).isascii())
        return message


@lru_cache(maxsize=8)
def _compiled(wording: Wording) -> Environment:
    jinja, size = environment(wording.sources), wording.logo_size
    logo = size and {"url": f"cid:{_LOGO_ID}", "width": size[0], "height": size[1]}
    jinja.globals.update(colour=wording.colour, ink=ink_on(wording.colour), logo=logo)
    return jinja


def _worded(jinja: Environment, email: Email, attached: list[str]) -> dict[str, Any]:
    """A notice's template gives plain text, which goes into both the text frame and the HTML frame."""
    context: dict[str, Any] = {
        "letter": email,
        "seller": email.seller,
        "facts": email.facts,
        "documents": email.documents,
        "document": email.documents[0] if email.documents else None,
        "customer": email.account_name or email.account,
        "link": email.link and Markup(one_line(email.link)),
        "attached": attached,
    }
    try:
        notice = jinja.get_template(f"{email.name}.mail").make_module(context)
    except Exception:
        # Unlike render, make_module leaves the line numbers of the compiled code in the traceback.
        jinja.handle_exception()
    subject = _prose(getattr(notice, "subject", ""))
    if not subject:
        raise ValueError(f"{email.name}.mail needs a {{% set subject %}}…{{% endset %}}")
    return context | {
        "subject": subject,
        "heading": _prose(getattr(notice, "heading", subject)),
        "action": _prose(getattr(notice, "action", "")),
        "paragraphs": [_prose(part) for part in re.split(r"\n\s*\n", str(notice)) if part.strip()],
        "details": [row for row in getattr(notice, "details", ()) if row[1]],
        "steps": [row for row in getattr(notice, "steps", ()) if row[0]],
        "bill": getattr(notice, "bill", None),
        "listed": getattr(notice, "listed", ()),
    }


def _framed(jinja: Environment, frame: str, context: dict[str, Any], bill: PricedLines | None) -> str:
    # In text the link must stay exactly as it is, and in HTML it must be escaped.
    link = Prose(context["link"]) if context["link"] and frame.endswith(".html") else context["link"]
    return jinja.get_template(frame).render(context | {"link": link, "bill": bill})


def _not_shown(jinja: Environment, frame: str, context: dict[str, Any]) -> list[Sum]:
    """A frame may leave a bill out, but not show a part of it."""
    bill, render = context["bill"], partial(_framed, jinja, frame, context)
    if not isinstance(bill, PricedLines):
        return []
    printed = render(bill)
    missing = list(not_shown(MUST_SHOW, bill, render, printed))
    return missing if missing and render(None) != printed else []


def _prose(text: object) -> Prose:
    return Prose(re.sub(r"[ \t\r\n]+", " ", str(text)).strip())


def _headers(email: Email, subject: str) -> dict[str, str]:
    domain = headers.address(email.seller.email).rpartition("@")[2]
    plain = re.fullmatch(r"[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*", email.id) and len(email.id) <= 64
    stem = email.id if plain else sha256(email.id.encode()).hexdigest()[:32]
    return {
        "From": headers.sender(email.seller.name, email.seller.email),
        "To": ",\n ".join(map(headers.address, email.to)),
        "Subject": headers.text(subject, "Subject"),
        "Date": format_datetime(email.at.astimezone(UTC)),
        "Message-ID": f"<{stem}@{domain}>",
        "Auto-Submitted": "auto-generated",
        "X-Duebook-Notice": email.name,
    }
