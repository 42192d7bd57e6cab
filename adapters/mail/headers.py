"""Mail headers that hold users' text.

They are encoded here and set raw. Assigning one would make `EmailMessage` decode what looks like an encoded word in
it, and through that a name could add a header.
"""

from contextlib import suppress
from email.header import Header
from email.headerregistry import Address, HeaderRegistry
from email.policy import SMTP
from email.utils import quote
from functools import lru_cache

import idna

from adapters.templates.engine import one_line

_REGISTRY = HeaderRegistry()


class _KeptHeaders(HeaderRegistry):
    """Every mail's parts have the same few headers. The library would make a class for each, and parse it again."""

    __call__ = staticmethod(lru_cache(maxsize=64)(_REGISTRY))
    __getitem__ = staticmethod(lru_cache(maxsize=64)(_REGISTRY.__getitem__))


POLICY = SMTP.clone(refold_source="none", header_factory=_KeptHeaders())


def text(value: str, header: str) -> str:
    """Free text on one logical line, which no reader can take for an encoded word of our own."""
    plain = value.isascii() and "=?" not in value and all(len(word) < 70 for word in value.split())
    return Header(value, "us-ascii" if plain else "utf-8", header_name=header).encode()


def address(email: str) -> str:
    """One address whatever it holds, with its domain in ASCII."""
    mailbox, _, domain = one_line(email).strip().rpartition("@")
    with suppress(idna.IDNAError):
        domain = domain if domain.isascii() else idna.encode(domain, uts46=True).decode()
    if not domain or not all(character.isalnum() or character in "-._" for character in domain):
        domain = "invalid"
    return Address(username=mailbox, domain=domain).addr_spec


def sender(name: str, email: str) -> str:
    name = one_line(name)
    if name.isascii() and "=?" not in name:
        return f'"{quote(name)}" <{address(email)}>'
    return f"{Header(name, 'utf-8', header_name='From').encode()}\n <{address(email)}>"
