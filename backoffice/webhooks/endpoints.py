"""Adding, listing, rotating, replaying and removing endpoints."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from fnmatch import fnmatchcase

from sqlmodel import Session, col, select

from backoffice.webhooks.signing_secrets import new_secret, seal_with_first_key, to_store
from billing.resources import Resources
from billing.transaction import real_now
from duebook.errors import BadInput, Code, Refused
from duebook.events import EventType
from duebook.fields import ID_PATTERN
from models.feed import last_position
from models.unreadable import KEEPING, readable
from models.webhooks import Endpoint

MAX_ENDPOINTS = 50


def add_endpoint(
    resources: Resources, name: str, url: str, types: Sequence[str] = (), *, after: int | None = None
) -> Endpoint:
    """It gets the events after that position or, without one, those from now on. The result has the plain secret."""
    from backoffice.webhooks.destinations import parse_url  # Workers without an endpoint need no HTTP client.

    if not re.fullmatch(ID_PATTERN, name):
        raise BadInput("An endpoint's id has 1 to 128 letters, digits, '_', '.' or '-'.")
    for pattern in types:
        if not any(fnmatchcase(kind, pattern) for kind in EventType):
            raise BadInput(
                f"No event's type matches {pattern[:100]!r}; expected one such as invoice.paid or 'invoice.*'."
            )
    url, secret = str(parse_url(url)), new_secret()
    stored = to_store(secret, resources.settings.keyring)
    with resources.db.write() as session:
        taken = session.exec(select(Endpoint.id)).all()
        if name in taken:
            raise Refused(Code.ALREADY_EXISTS, f"Endpoint {name} already exists.")
        if len(taken) >= MAX_ENDPOINTS:
            raise Refused(Code.INVALID, f"There may be at most {MAX_ENDPOINTS} endpoints.")
        start = last_position(session) if after is None else _known_position(session, after)
        endpoint = Endpoint(
            id=name, url=url, types=tuple(types) or ("*",), secret=stored, position=start, try_at=real_now()
        )
        session.add(endpoint)
    endpoint.secret = secret
    return endpoint


def list_endpoints(resources: Resources) -> tuple[Sequence[Endpoint], int]:
    """With the feed's last position."""
    with resources.db.read() as session:
        return list(readable(session, select(Endpoint).order_by(Endpoint.id))), last_position(session)


def disabled_endpoints(resources: Resources) -> Sequence[str]:
    with resources.db.read() as session:
        return session.exec(select(Endpoint.id).where(col(Endpoint.try_at).is_(None)).order_by(Endpoint.id)).all()


def rotate_secret(resources: Resources, name: str, overlap: timedelta) -> Endpoint:
    """During the overlap, deliveries are signed with both secrets. The result has the plain new one."""
    secret, keyring = new_secret(), resources.settings.keyring
    with _locked_endpoint(resources, name) as (_, endpoint):
        endpoint.old_secret, endpoint.old_secret_until = endpoint.secret, real_now() + overlap
        endpoint.secret = to_store(secret, keyring)
        seal_with_first_key(endpoint, keyring)
    endpoint.secret = secret
    return endpoint


def seal_secrets(resources: Resources) -> None:
    """Seal each secret that is in the clear, or under an older key."""
    keyring = resources.settings.keyring
    with resources.db.write() as session:
        # One that cannot be read has a secret all the same.
        every = select(Endpoint).order_by(Endpoint.id).with_for_update()
        for endpoint in session.exec(every, execution_options=KEEPING).all():
            seal_with_first_key(endpoint, keyring)


def replay(resources: Resources, name: str, *, after: int | None = None) -> Endpoint:
    """Try now, even if it was disabled: from where it stands, or from the event after that position."""
    with _locked_endpoint(resources, name) as (session, endpoint):
        if after is not None:
            endpoint.position = _known_position(session, after)
        endpoint.try_at, endpoint.lease = real_now(), None
        endpoint.failures, endpoint.failing_since, endpoint.fault = 0, None, None
    return endpoint


def remove_endpoint(resources: Resources, name: str) -> None:
    with _locked_endpoint(resources, name) as (session, endpoint):
        session.delete(endpoint)


@contextmanager
def _locked_endpoint(resources: Resources, name: str) -> Iterator[tuple[Session, Endpoint]]:
    with resources.db.write() as session:
        named = select(Endpoint).where(Endpoint.id == name).with_for_update()
        # One that cannot be read can still be removed.
        endpoint = session.exec(named, execution_options=KEEPING).first() if re.fullmatch(ID_PATTERN, name) else None
        if endpoint is None:
            raise Refused(Code.NOT_FOUND, "There is no such endpoint; `duebook webhooks list` shows them.")
        yield session, endpoint


def _known_position(session: Session, position: int) -> int:
    if not 0 <= position <= (last := last_position(session)):
        raise Refused(Code.INVALID, f"Expected a position from 0 to {last}, which is the feed's last.")
    return position
