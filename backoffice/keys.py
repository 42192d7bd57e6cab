"""Creating, revoking and recognising API keys."""

import re
from dataclasses import dataclass
from hashlib import sha256
from secrets import token_urlsafe

from sqlalchemy import func
from sqlmodel import col, select

from billing.resources import Resources
from billing.transaction import real_now
from duebook.errors import BadInput, Code, Refused
from duebook.fields import ID_PATTERN
from models.keys import ApiKey
from rules.roles import Role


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
    key = f"dbk_{token_urlsafe(32)}"
    with resources.db.write() as session:
        if session.exec(select(ApiKey).where(func.lower(ApiKey.name) == name.lower())).first():
            raise Refused(Code.ALREADY_EXISTS, f"A key has had the name {name}; give this one another.")
        session.add(ApiKey(name=name, role=role, digest=digest_of(key), created_at=real_now()))
    return key


def list_keys(resources: Resources) -> list[ApiKey]:
    with resources.db.read() as session:
        return list(session.exec(select(ApiKey).order_by(ApiKey.name)))


def revoke_key(resources: Resources, name: str) -> ApiKey:
    with resources.db.write() as session:
        if (key := session.get(ApiKey, name)) is None:
            raise Refused(Code.NOT_FOUND, f"There is no key named {name}.")
        key.revoked_at = key.revoked_at or real_now()
    return key


def configured_keys(resources: Resources) -> list[str]:
    """Those of DUEBOOK_API_KEYS."""
    given = resources.settings.api_keys.get_secret_value() if resources.settings.api_keys else ""
    return [key.strip() for key in given.split(",") if key.strip()]


def caller_with(resources: Resources, digest: str) -> Caller | None:
    """The holder of the key with this digest, if it works now."""
    if digest in map(digest_of, configured_keys(resources)):
        return Caller("admin")
    with resources.db.read() as session:
        key = session.exec(select(ApiKey).where(ApiKey.digest == digest, col(ApiKey.revoked_at).is_(None))).first()
    return Caller(key.role, key.name) if key else None
