"""Signing one event and posting it."""

import asyncio
import json
import socket
import ssl
from contextlib import suppress
from datetime import datetime, timedelta
from email.utils import parsedate_to_datetime
from functools import cache
from ipaddress import ip_address

import httpx
from standardwebhooks import Webhook

from backoffice.webhooks.destinations import why_forbidden
from backoffice.webhooks.leases import Failure
from backoffice.webhooks.signing_secrets import sealed_with, secrets_in_use
from duebook.events import Event
from duebook.fields import rfc3339
from duebook.keyring import VARIABLE, Keyring
from models import clock
from models.webhooks import Endpoint

ANSWER_SECONDS = 15
"""For all of one delivery, so an answer that trickles counts as none."""
CONNECT_SECONDS = 5
MAX_ANSWER_BYTES = 65_536


@cache
def _tls_context() -> ssl.SSLContext:
    """The system's authorities, or those in SSL_CERT_FILE."""
    return ssl.create_default_context()


def open_http() -> httpx.AsyncClient:
    # A proxy or a redirect would lead to an address that was never checked.
    timeout = httpx.Timeout(None, connect=CONNECT_SECONDS)
    return httpx.AsyncClient(verify=_tls_context(), trust_env=False, follow_redirects=False, timeout=timeout)


async def post(http: httpx.AsyncClient, endpoint: Endpoint, event: Event, keyring: Keyring) -> Failure | None:
    """A reason never quotes the URL or the answer, since either may hold a secret."""
    if not (secrets := secrets_in_use(endpoint, keyring, clock.now())):
        key = sealed_with(endpoint.secret)
        return Failure(f"the worker cannot open its secret; add the key {key} to {VARIABLE}, or rotate the secret")
    try:
        async with asyncio.timeout(ANSWER_SECONDS):
            return await _post(http, endpoint, event, secrets)
    except TimeoutError:
        return Failure(f"no answer in {ANSWER_SECONDS} s")
    except socket.gaierror:
        return Failure("the host name is unknown")
    except (httpx.HTTPError, OSError):
        return Failure("the connection broke")


async def _post(http: httpx.AsyncClient, endpoint: Endpoint, event: Event, secrets: list[str]) -> Failure | None:
    url, host = httpx.URL(endpoint.url), httpx.URL(endpoint.url).raw_host.decode()
    found = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_STREAM)
    body = json.dumps({"type": event.type, "timestamp": rfc3339(event.at), "data": event.payload()})
    headers = {"Host": url.netloc.decode(), "Content-Type": "application/json", "User-Agent": "Duebook"}
    headers |= signature_headers(secrets, event.id, body, clock.now())
    reason = "the host name is unknown"
    for address in dict.fromkeys(str(each[4][0]) for each in found):
        if refusal := why_forbidden(url.scheme, ip_address(address)):
            reason = refusal
            continue
        # The very address that was checked is connected to, and the certificate must still be the name's.
        to, tls = url.copy_with(host=address), {"sni_hostname": host}
        try:
            async with http.stream("POST", to, content=body, headers=headers, extensions=tls) as answer:
                await _drain(answer)
                return _failure_of(answer)
        except (httpx.ConnectError, httpx.ConnectTimeout) as error:
            reason = "its certificate is not trusted" if "CERTIFICATE" in str(error) else "no connection could be made"
    return Failure(reason)


def signature_headers(secrets: list[str], name: str, body: str, now: datetime) -> dict[str, str]:
    signatures = " ".join(Webhook(secret).sign(name, now, body) for secret in secrets)
    return {"webhook-id": name, "webhook-timestamp": str(int(now.timestamp())), "webhook-signature": signatures}


async def _drain(answer: httpx.Response) -> None:
    """Only a connection that was read to its end can be used again."""
    with suppress(httpx.HTTPError, TimeoutError):
        async with asyncio.timeout(1):
            async for _ in answer.aiter_raw():
                if answer.num_bytes_downloaded > MAX_ANSWER_BYTES:
                    return


def _failure_of(answer: httpx.Response) -> Failure | None:
    if answer.is_success:
        return None
    wait = retry_after(answer.headers.get("Retry-After", ""), clock.now())
    return Failure(f"it answered {answer.status_code}", gone=answer.status_code == 410, retry_after=wait)


def retry_after(header: str, now: datetime) -> timedelta:
    """Seconds, or an HTTP date. Anything else asks for no wait."""
    try:
        return timedelta(seconds=int(header)) if header.isdigit() else parsedate_to_datetime(header) - now
    except (OverflowError, TypeError, ValueError):
        return timedelta()
