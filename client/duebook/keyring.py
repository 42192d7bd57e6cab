"""The keys of DUEBOOK_PAYLOAD_KEYS, which seal bytes with AES-256-GCM."""

import os
import re
from contextlib import suppress
from hashlib import sha256
from typing import Self

from duebook.errors import BadInput
from duebook.secret_files import secret_in_file

VARIABLE = "DUEBOOK_PAYLOAD_KEYS"
NONCE_BYTES = 12


class Keyring:
    """The first key seals, and any of them opens. One with no key is false, and does not need `cryptography`."""

    def __init__(self, keys: str = "") -> None:
        given = re.findall(r"[^,\s]+", keys)
        for place, key in enumerate(given or ([keys] if keys else []), 1):
            if not re.fullmatch("[0-9a-fA-F]{64}", key):
                raise BadInput(f"{VARIABLE}: key {place} is not 64 hex digits, as `openssl rand -hex 32` prints.")
        self._keys = [bytes.fromhex(key) for key in given]
        self.ids = [sha256(key).hexdigest()[:8] for key in self._keys]
        """They name the keys in payloads, messages and logs."""
        if given:
            try:
                from cryptography.hazmat.primitives.ciphers.aead import AESGCM
            except ImportError:
                raise BadInput(f"{VARIABLE} needs the package `cryptography`; install it.") from None
            self._cipher = AESGCM

    @classmethod
    def from_environment(cls) -> Self:
        return cls(secret_in_file(VARIABLE) or os.environ.get(VARIABLE, ""))

    def __bool__(self) -> bool:
        return bool(self._keys)

    def seal(self, plain: bytes, purpose: bytes = b"") -> bytes:
        """The nonce, the ciphertext and the tag. It opens only for the same purpose."""
        nonce = os.urandom(NONCE_BYTES)
        return nonce + self._cipher(self._keys[0]).encrypt(nonce, plain, purpose)

    def open(self, sealed: bytes, purpose: bytes = b"") -> bytes | None:
        """None if none of these keys sealed it, or it has been changed since."""
        for key in self._keys:
            from cryptography.exceptions import InvalidTag

            with suppress(InvalidTag, ValueError):
                return self._cipher(key).decrypt(sealed[:NONCE_BYTES], sealed[NONCE_BYTES:], purpose)
        return None
