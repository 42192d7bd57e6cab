"""Signing staff in to the console with a key, and out of it."""

from datetime import timedelta
from secrets import token_urlsafe

from sqlmodel import col, delete

from backoffice.keys import Caller, caller_with, digest_of
from billing.resources import Resources
from billing.transaction import real_now
from models.keys import ConsoleSession

SESSION_LASTS = timedelta(hours=12)


def begin_session(resources: Resources, key: str) -> str:
    """Returns the session's secret, which is not stored. Only this adds rows, so it also clears the expired ones."""
    secret, now = token_urlsafe(32), real_now()
    with resources.db.write() as session:
        session.exec(delete(ConsoleSession).where(col(ConsoleSession.expires_at) <= now))
        session.add(ConsoleSession(digest=digest_of(secret), key=digest_of(key), expires_at=now + SESSION_LASTS))
    return secret


def caller_in_session(resources: Resources, secret: str) -> Caller | None:
    """The key is looked up each time, so revoking it ends its sessions at once."""
    with resources.db.read() as session:
        found = session.get(ConsoleSession, digest_of(secret))
    return caller_with(resources, found.key) if found and real_now() < found.expires_at else None


def end_session(resources: Resources, secret: str) -> None:
    with resources.db.write() as session:
        session.exec(delete(ConsoleSession).where(col(ConsoleSession.digest) == digest_of(secret)))
