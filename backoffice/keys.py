"""Creating, revoking and recognising API keys."""

import re
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from secrets import token_urlsafe

from sqlalchemy import bindparam
from sqlalchemy.exc import IntegrityError
from sqlmodel import Session, col, select

from adapters.settings import Settings
from billing.resources import Resources
from billing.transaction import real_now
from duebook.errors import BadInput, Code, Refused
from duebook.fields import ID_PATTERN
from models.keys import ApiKey
from rules.roles import Role
from rules.search import fold

PREFIX = "dbk_"
"""Every stored key begins so, and anything else is refused without asking the books."""
_WORKING = select(ApiKey.role, ApiKey.name).where(
    ApiKey.digest == bindparam("digest"), col(ApiKey.revoked_at).is_(None)
)


@dataclass(frozen=True)
class Caller:
    """The holder of a key."""

    role: Role
    name: str | None = None
    """A key of DUEBOOK_API_KEYS has none."""


def digest_of(secret: str) -> str:
    """A key has 256 random bits, so a fast hash is enough."""
    return sha256(secret.encode(errors="replace")).hexdigest()


def create_key(resources: Resources, name: str, role: Role) -> str:
    """Returns the key, which cannot be read again."""
    if not re.fullmatch(ID_PATTERN, name):
        raise BadInput("A key's name is 1 to 128 letters, digits, '_', '.' or '-'.")
    key = PREFIX + token_urlsafe(32)
    with suppress(IntegrityError), resources.db.write() as session:  # Another process may take the name first.
        if key_named(session, name) is None:
            session.add(ApiKey(name=name, role=role, digest=digest_of(key), created_at=real_now()))
            session.commit()
            return key
    raise Refused(Code.ALREADY_EXISTS, f"A key has had the name {name}; give this one another.")


def key_named(session: Session, name: str) -> ApiKey | None:
    """Revoked or not. Case, accents and invisible characters do not make a name another."""
    visible = fold("".join(filter(str.isprintable, name)))
    names = session.exec(select(ApiKey.name))
    return next((session.get(ApiKey, each) for each in names.all() if each.lower() == visible), None)


def list_keys(resources: Resources) -> list[ApiKey]:
    with resources.db.read() as session:
        return list(session.exec(select(ApiKey).order_by(ApiKey.name)))


def revoke_key(resources: Resources, name: str) -> ApiKey:
    with resources.db.write() as session:
        if (key := key_named(session, name)) is None:
            raise Refused(Code.NOT_FOUND, "There is no key with that name; `duebook keys list` has the names.")
        key.revoked_at = key.revoked_at or real_now()
    return key


def configured_keys(settings: Settings) -> list[str]:
    """Those of DUEBOOK_API_KEYS."""
    given = settings.api_keys.get_secret_value() if settings.api_keys else ""
    keys = [key.strip() for key in given.split(",") if key.strip()]
    if not all(key.isascii() and key.isprintable() for key in keys):
        raise BadInput("DUEBOOK_API_KEYS: expected keys of printable ASCII, separated by commas.")
    return keys


def caller_with(resources: Resources, digest: str) -> Caller | None:
    """The holder of the key with this digest, if it works now."""
    if digest in map(digest_of, configured_keys(resources.settings)):
        return Caller("admin")
    with resources.db.engine.connect() as connection:
        key = connection.execute(_WORKING, {"digest": digest}).first()
    return Caller(key.role, key.name) if key else None
