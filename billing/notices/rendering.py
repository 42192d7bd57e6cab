"""PDFs and mails from the seller's templates, or from the built-in ones where those fail."""

from collections.abc import Sequence
from email.message import EmailMessage
from functools import lru_cache, partial

import structlog
from sqlalchemy.exc import IntegrityError, SQLAlchemyError

from adapters.formats import pdf_name
from adapters.pdf import printer
from adapters.pdf.layout import Layout, load_layout
from adapters.pdf.printer import RenderFailed
from adapters.pdf.render_process import TOO_SLOW, Job
from billing.notices.undelivered import (
    E_INVOICE_FAILED,
    TEMPLATE_FAILED,
    enter_if_readable,
    flag_mail_problem,
    show_on_workflows,
)
from billing.resources import Resources
from billing.transaction import real_now, writing
from duebook.events import EventType
from models.invoices import StoredLayout
from models.outbox import TemplateFault
from rules.documents import Document
from rules.notices import Email

log = structlog.get_logger()


def pdf_of(resources: Resources, document: Document, layout: str) -> bytes:
    """In the layout that it was issued with, so that it looks the same for ever."""
    issued_in = _stored_layout(resources, layout)
    try:
        return _in_layout(resources, document, issued_in)
    except RenderFailed as failure:
        if not document.e_invoice:
            raise
        # If this fails too, the XML is not to blame.
        pdf = _in_layout(resources, document.but(e_invoice=None), issued_in)
        _report_missing_xml(resources, document, failure.cause)
        return pdf


def _in_layout(resources: Resources, document: Document, issued_in: Layout) -> bytes:
    try:
        return resources.printer.pdf(document, issued_in)
    except RenderFailed as failure:
        if not issued_in.custom:
            raise
        # If this fails too, the seller's templates are not to blame.
        pdf = resources.printer.pdf(document, load_layout(None, colour=issued_in.sources.get("colour")))
        blame = _blame(failure, issued_in.custom)
        _report(resources, issued_in.id, *blame, document.buyer.account, document=document.number)
        return pdf


@lru_cache(maxsize=16)
def _stored_layout(resources: Resources, layout: str) -> Layout:
    with resources.db.read() as session:
        stored = session.get(StoredLayout, layout)
        # A restored backup may be older than the layout of a worker that kept running.
        return Layout(stored.sources) if stored else resources.layout


def mail_of(resources: Resources, email: Email, pdfs: Sequence[tuple[str, bytes]]) -> EmailMessage:
    """A seller's own templates run in a PDF process, where one that loops can be stopped."""
    composer, attached = resources.composer, [pdf_name(number) for number, _ in pdfs]
    if not composer.custom:
        return composer.compose(email, pdfs)
    job = Job(partial(composer.wording.write, email, attached), printer.TEMPLATE_SECONDS)
    try:
        words = resources.printer.run(job, email.id, key=(composer.wording.version, email.id))
    except RenderFailed as failure:
        words = composer.built_in.write(email, attached)
        used = [name for name in composer.custom if name == f"{email.name}.mail" or not name.endswith(".mail")]
        blame = _blame(failure, used or composer.custom)
        _report(resources, composer.wording.version, *blame, email.account, notice=email.name)
    return composer.compose(email, pdfs, words)


def _blame(failure: RenderFailed, custom: Sequence[str]) -> tuple[str, str]:
    """The innermost of the seller's templates that was running, and the cause. If none was, any may be at fault."""
    for name, line in reversed(failure.frames):
        if name in custom:
            # Jinja turns the lines of its compiled code into the template's own only for an error that it sees.
            return name, failure.cause if failure.cause == TOO_SLOW else f"{failure.cause} on line {line}"
    return " or ".join(sorted(custom)), failure.cause


def _report_missing_xml(resources: Resources, document: Document, cause: str) -> None:
    account = document.buyer.account
    log.error("an e-invoice was printed without its XML", document=document.number, cause=cause, account=account)
    try:
        with writing(resources, "templates", "print") as tx:
            if row := enter_if_readable(tx, account):
                flag_mail_problem(tx, row, E_INVOICE_FAILED)
                show_on_workflows(tx)
    except SQLAlchemyError:
        log.exception("a missing XML could not be recorded", document=document.number)


def _report(resources: Resources, version: str, template: str, cause: str, account: str, **about: str) -> None:
    """Each failure is logged. The first of each template also flags the account for an operator."""
    log.warning("a template failed, so ours was used", template=template, cause=cause, account=account, **about)
    try:
        with writing(resources, "templates", "print") as tx:
            row = enter_if_readable(tx, account)
            if tx.find(TemplateFault, (version, template)):
                return
            tx.add(TemplateFault(version=version, template=template, account=account, cause=cause, at=real_now()))
            tx.emit(EventType.TEMPLATE_FAILED, account, template=template, error=cause, **about)
            if row:
                flag_mail_problem(tx, row, TEMPLATE_FAILED)
                show_on_workflows(tx)
    except IntegrityError:
        pass  # Another process reported it first.
    except SQLAlchemyError:
        # The customer's PDF does not wait for books that can only be read. The next failure reports it.
        log.exception("a template's failure could not be recorded", template=template)
