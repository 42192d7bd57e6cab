"""Hands mail to an SMTP server, and tells a refusal for good from trouble that may pass."""

import re
import smtplib
import socket
import ssl
import threading
import time
from base64 import b64encode
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field
from email.message import EmailMessage
from email.utils import getaddresses
from ipaddress import ip_address
from typing import Self
from urllib.parse import unquote, urlsplit

import structlog

from activities.mail.transport import Undelivered
from duebook.errors import BadInput

CONNECT_SECONDS = 10
REPLY_SECONDS = 30
IDLE_SECONDS = 60
_MAX_PARTLY_SENT = 10_000
# Servers refuse a recipient with these words when it is the seller's login that is missing.
_ABOUT_LOGIN = re.compile(rb"(?i)\brelay(ing)? (access |is )?(denied|not )|(unable to|not \w+ to) relay|authenticat")

log = structlog.get_logger()


@dataclass(frozen=True)
class Server:
    host: str
    port: int
    implicit_tls: bool
    user: str = field(repr=False)
    password: str = field(repr=False)

    @classmethod
    def parse(cls, url: str) -> Self:
        def wrong(what: str) -> BadInput:
            return BadInput(f"DUEBOOK_SMTP_URL {what}; expected smtp://user:password@host:587 or smtps://…")

        try:
            parts = urlsplit(url.strip())
            port = parts.port
            (parts.hostname or "").encode("idna")
        except ValueError:
            raise wrong("has a wrong host or port, or a login that is not percent-encoded") from None
        if parts.scheme not in ("smtp", "smtps"):
            raise wrong("does not start with smtp:// or smtps://")
        if parts.path not in ("", "/") or parts.query or parts.fragment:
            raise wrong("has something after the port, or a login that is not percent-encoded")
        if not parts.hostname or " " in parts.hostname or port == 0:
            raise wrong("has no valid host and port")
        if bool(parts.username) != bool(parts.password):
            raise wrong("has only half of a login")
        tls = parts.scheme == "smtps"
        user, password = unquote(parts.username or ""), unquote(parts.password or "")
        return cls(parts.hostname, port or (465 if tls else 587 if user else 25), tls, user, password)

    @property
    def on_loopback(self) -> bool:
        try:
            return ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


class _Stale(Exception):
    """The server had hung up before any of the mail was sent."""


class Smtp:
    def __init__(self, server: Server) -> None:
        self._server = server
        self._tls = ssl.create_default_context()
        self._lock = threading.Lock()
        self._idle: list[tuple[float, smtplib.SMTP]] = []
        self._closed = False
        self._reached: dict[str, set[str]] = {}
        """Who already has each mail that must be sent again for someone else."""

    def send(self, message: EmailMessage, *, name: str) -> None:
        try:
            if connection := self._reused():
                with suppress(_Stale):
                    return self._send_on(connection, message, name)
            return self._send_on(self._connect(), message, name)
        except (OSError, _Stale) as error:
            raise Undelivered(False, _code_of(error)) from None

    def close(self) -> None:
        with self._lock:
            self._closed = True
            idle, self._idle = self._idle, []
        for _, connection in idle:
            _hang_up(connection)

    def _reused(self) -> smtplib.SMTP | None:
        with self._lock:
            while self._idle and time.monotonic() - self._idle[0][0] > IDLE_SECONDS:
                _hang_up(self._idle.pop(0)[1])
            return self._idle.pop()[1] if self._idle else None

    def _connect(self) -> smtplib.SMTP:
        server, me = self._server, socket.gethostname()
        connection = (
            smtplib.SMTP_SSL(server.host, server.port, me, timeout=CONNECT_SECONDS, context=self._tls)
            if server.implicit_tls
            else smtplib.SMTP(server.host, server.port, me, timeout=CONNECT_SECONDS)
        )
        try:
            if connection.sock:
                connection.sock.settimeout(REPLY_SECONDS)
            connection.ehlo_or_helo_if_needed()
            if not server.implicit_tls and connection.has_extn("starttls"):
                connection.starttls(context=self._tls)
                connection.ehlo_or_helo_if_needed()
            if server.user:
                self._log_in(connection)
        except BaseException:
            connection.close()
            raise
        return connection

    def _log_in(self, connection: smtplib.SMTP) -> None:
        user, password = self._server.user, self._server.password
        if not (isinstance(connection.sock, ssl.SSLSocket) or self._server.on_loopback):
            raise Undelivered(False, "tls_not_offered")
        if not connection.has_extn("auth"):
            raise Undelivered(False, "login_not_offered")
        if (user + password).isascii():
            connection.login(user, password)
            return
        # smtplib's own login takes only ASCII.
        code, reply = connection.docmd("AUTH", "PLAIN " + b64encode(f"\0{user}\0{password}".encode()).decode())
        if code != 235:
            raise smtplib.SMTPAuthenticationError(code, reply)

    def _send_on(self, connection: smtplib.SMTP, message: EmailMessage, name: str) -> None:
        try:
            self._transact(connection, message, name)
        except BaseException:
            _hang_up(connection)
            raise
        with self._lock:
            if self._closed:
                _hang_up(connection)
            else:
                self._idle.append((time.monotonic(), connection))

    def _transact(self, connection: smtplib.SMTP, message: EmailMessage, name: str) -> None:
        if not connection.has_extn("smtputf8"):
            message = _for_ascii_server(message)
        sender, recipients = _addresses(message, "from")[0], _addresses(message, "to")
        data = message.as_bytes()
        _begin(connection, sender, data)
        reached = self._reached.get(name, set())
        refusals = {to: _offer(connection, to) for to in recipients if to not in reached}
        accepted = {to for to, refusal in refusals.items() if refusal is None}
        refused = sorted(filter(None, refusals.values()), key=lambda refusal: refusal.permanent)
        if not accepted:
            raise refused[0] if refused else Undelivered(True, "no_recipient")
        code, reply = connection.data(data)
        if code != 250:
            raise _refusal("message", code, reply)
        with self._lock:
            self._reached.pop(name, None)
            if refused and not refused[0].permanent:
                if len(self._reached) < _MAX_PARTLY_SENT:
                    self._reached[name] = reached | accepted
                raise refused[0]
        if refused:
            log.warning("some recipients were refused for good", count=len(refused), code=refused[0].code)


def _addresses(message: EmailMessage, header: str) -> list[str]:
    values = [str(value).replace("\n", "") for name, value in message.raw_items() if name.lower() == header]
    return [address for _, address in getaddresses(values) if address]


def _for_ascii_server(message: EmailMessage) -> EmailMessage:
    """The mail without the recipients that a server with no SMTPUTF8 cannot reach."""
    if not _addresses(message, "from")[0].isascii():
        raise Undelivered(False, "sender_needs_smtputf8")
    recipients = _addresses(message, "to")
    reachable = [to for to in recipients if to.isascii()]
    if reachable == recipients:
        return message
    if not reachable:
        raise Undelivered(True, "recipient_needs_smtputf8")
    log.warning("some recipients need a server with SMTPUTF8", count=len(recipients) - len(reachable))
    message = deepcopy(message)
    del message["To"]
    message.set_raw("To", ",\n ".join(reachable))
    return message


def _begin(connection: smtplib.SMTP, sender: str, data: bytes) -> None:
    options = [f"SIZE={len(data)}"] if connection.has_extn("size") else []
    if not data.isascii() and connection.has_extn("smtputf8"):
        options += ["SMTPUTF8", "BODY=8BITMIME"]
    try:
        code, _ = connection.mail(sender, options)
    except smtplib.SMTPServerDisconnected as error:
        raise _Stale from error
    if code == 421:
        raise _Stale
    if code == 552:
        raise Undelivered(True, "message_552")
    if code != 250:
        # A refused sender is for the seller to mend, and is no fault of this mail.
        raise Undelivered(False, f"sender_{code}")


def _offer(connection: smtplib.SMTP, recipient: str) -> Undelivered | None:
    code, reply = connection.rcpt(recipient)
    return None if code in (250, 251) else _refusal("recipient", code, reply)


def _refusal(what: str, code: int, reply: bytes) -> Undelivered:
    if code in (530, 534, 535, 538) or _ABOUT_LOGIN.search(reply):
        return Undelivered(False, f"login_{code}")
    return Undelivered(500 <= code < 600, f"{what}_{code}")


def _code_of(error: BaseException) -> str:
    """A word for the trouble. The server's own words are left out, since they quote addresses."""
    match error:
        case smtplib.SMTPAuthenticationError():
            return f"login_{error.smtp_code}"
        case smtplib.SMTPResponseException():
            return f"server_{error.smtp_code}"
        case ssl.SSLCertVerificationError():
            return "tls_certificate"
        case ssl.SSLError():
            return "tls_failed"
        case socket.gaierror():
            return "unknown_host"
        case ConnectionRefusedError():
            return "connection_refused"
    timed_out = isinstance(error, TimeoutError) or isinstance(error.__context__, TimeoutError)
    return "timeout" if timed_out else "connection_lost"


def _hang_up(connection: smtplib.SMTP) -> None:
    """Say goodbye without waiting for the answer, which a dead server never gives."""
    with suppress(OSError):
        connection.putcmd("QUIT")
    connection.close()
