"""Endpoints' signing secrets. Signing needs the secret itself, so it is sealed, and cannot be hashed."""

import secrets
from base64 import b64decode, b64encode
from contextlib import suppress
from datetime import datetime

from duebook.keyring import Keyring
from models.webhooks import Endpoint

_SEALED = "sealed"
_PURPOSE = b"webhook secret"
"""The codec server opens only what has no purpose, and so none of these."""


def new_secret() -> str:
    return f"whsec_{b64encode(secrets.token_bytes(32)).decode()}"


def to_store(secret: str, keyring: Keyring) -> str:
    """`sealed:KEY_ID:BASE64`, or without a key the secret itself."""
    if not keyring:
        return secret
    return f"{_SEALED}:{keyring.ids[0]}:{b64encode(keyring.seal(secret.encode(), _PURPOSE)).decode()}"


def sealed_with(stored: str) -> str | None:
    """The id of its key. None if it is in the clear."""
    kind, _, rest = stored.partition(":")
    return rest.partition(":")[0] if kind == _SEALED else None


def _opened(stored: str | None, keyring: Keyring) -> str | None:
    if stored is None or sealed_with(stored) is None:
        return stored
    with suppress(ValueError):
        if secret := keyring.open(b64decode(stored.rpartition(":")[2]), _PURPOSE):
            return secret.decode()
    return None


def secrets_in_use(endpoint: Endpoint, keyring: Keyring, now: datetime) -> list[str]:
    """Empty if its secret cannot be opened. An old one that cannot is left out, so rotating mends a lost key."""
    overlapping = endpoint.old_secret_until is not None and now < endpoint.old_secret_until
    secret, old = _opened(endpoint.secret, keyring), _opened(endpoint.old_secret, keyring) if overlapping else None
    return list(filter(None, [secret, old])) if secret else []


def seal_with_first_key(endpoint: Endpoint, keyring: Keyring) -> None:
    """A secret that no key opens is left as it is."""
    for column in ("secret", "old_secret") if keyring else ():
        stored = getattr(endpoint, column)
        if stored and sealed_with(stored) != keyring.ids[0] and (secret := _opened(stored, keyring)):
            setattr(endpoint, column, to_store(secret, keyring))
