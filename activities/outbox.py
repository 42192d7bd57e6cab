"""Sending what waits in the outbox. A mail may be handed over twice, with one Message-ID, but is never lost."""

from datetime import timedelta

import structlog
from sqlalchemy.exc import SQLAlchemyError

from activities.books.transaction import Transaction, real_now, writing
from activities.documents import pdf_of
from activities.letters import Envelope, write_letter
from activities.mail.transport import Undelivered
from activities.world import World
from duebook.events import EventType
from models.outbox import Notice, locked_notice, notices_to_send
from models.payments import Origin
from rules.notices import WITH_PDF, Letter

LEASE = timedelta(minutes=2)
"""How long a sender has a notice to itself. If the sender dies, another takes it after this."""
RETRY_AFTER = tuple(timedelta(seconds=seconds) for seconds in (5, 30, 120, 600))
FAILURES_IN_A_ROW = 10
"""So many mean that the mail server is down. Fewer may be full mailboxes, which must not hold up the rest."""
MAX_PDFS = 100
"""On one mail. A receipt for more invoices still lists them all."""
log = structlog.get_logger()


def send_notices(world: World, owner: str | None, *, most: int = 200) -> int:
    """Send one workflow's new notices, or with no `owner` whatever has been left. Gives how many were dealt with."""
    failures = 0
    for done in range(most):
        with writing(world, "outbox", "send_notices") as tx:
            waiting = notices_to_send(tx.session, owner, real_now())
            if not waiting:
                return done
            notice = waiting[0]
            notice.try_at = real_now() + LEASE
            envelope = _open(tx, notice)
        failures = failures + 1 if envelope and not _send(world, notice, envelope) else 0
        if failures >= FAILURES_IN_A_ROW and owner is None:
            return done
        if len(waiting) == 1:
            return done + 1
    return most


def _open(tx: Transaction, notice: Notice) -> Envelope | None:
    try:
        envelope = write_letter(tx.without_locks(), notice)
    except SQLAlchemyError:
        raise
    except Exception:
        # Rolling back would leave it first in line, ahead of every other notice, for ever.
        log.exception("a mail could not be written", notice=notice.id, account=notice.account)
        _try_later(notice)
        return None
    if envelope is None:
        _finish(tx, notice, dropped="untrue")
    elif not envelope.letter.to:
        notice.state, notice.try_at = "dropped", None
        return None
    return envelope


def _send(world: World, notice: Notice, envelope: Envelope) -> bool:
    letter, refused, failed = envelope.letter, False, False
    try:
        papers = (
            list(zip(letter.documents, envelope.layouts, strict=True))[:MAX_PDFS] if letter.name in WITH_PDF else []
        )
        pdfs = [(document.number, pdf_of(world, document, layout)) for document, layout in papers]
        name = f"{notice.at:%Y-%m-%dT%H%M%S}-{letter.account}-{letter.name}-{letter.id[-8:]}"
        world.transport.send(world.composer.compose(letter, pdfs), name=name)
    except Undelivered as error:
        refused, failed = error.permanent, not error.permanent
        log.warning("a mail was not delivered", notice=notice.id, account=notice.account, code=error.code)
    except Exception:
        failed = True
        log.exception("a mail could not be written", notice=notice.id, account=notice.account)
    with writing(world, "outbox", notice.cause) as tx:
        row = locked_notice(tx.session, notice.id)
        if row and row.state == "waiting" and failed:
            _try_later(row)
        elif row and row.state == "waiting":
            tx.use_clock(envelope.clock)
            _finish(tx, row, letter, dropped="refused" if refused else None)
    return not failed


def _try_later(notice: Notice) -> None:
    notice.try_at = real_now() + RETRY_AFTER[min(notice.failures, len(RETRY_AFTER) - 1)]
    notice.failures += 1


def _finish(tx: Transaction, notice: Notice, letter: Letter | None = None, *, dropped: str | None) -> None:
    notice.state, notice.try_at = "dropped" if dropped else "sent", None
    tx.origin = Origin(cause=notice.cause)
    about = (notice.account, notice.subscription)
    if dropped or letter is None:
        tx.emit(EventType.MAIL_DROPPED, *about, notice=notice.name, reason=dropped)
        return
    kind, amount = EventType(f"notice.{letter.name}"), letter.facts.amount
    known = {
        "to": letter.to,
        "amount": amount,
        "currency": None if amount is None else amount.currency,
        "invoices": [document.credits_invoice or document.number for document in letter.documents],
    }
    tx.emit(kind, *about, **{name: known[name] for name in kind.fields})
