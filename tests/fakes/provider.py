"""What the fake providers share: a server on loopback, a clock that tests move, and faults."""

import json
import re
import secrets
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from email.message import Message
from html import escape
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit


@dataclass
class Request:
    method: str
    path: str
    query: str
    headers: Message
    body: bytes

    def __str__(self):
        return f"{self.method} {self.path}"

    @property
    def fields(self):
        return dict(parse_qsl(self.body.decode() or self.query))


@dataclass
class Response(Exception):
    """Returned, or raised from deep in a handler. A dict goes out as JSON, and a string as a page."""

    status: int
    body: dict | str = ""
    headers: dict = field(default_factory=dict)

    def encoded(self):
        return (json.dumps(self.body) if isinstance(self.body, dict) else self.body).encode()


@dataclass
class Fault:
    pattern: str
    how: str | Response
    times: float


class Clock:
    """Runs with the real one, from wherever it is put."""

    def __init__(self):
        self._ahead = timedelta()

    def now(self):
        return datetime.now(UTC) + self._ahead

    def advance(self, **duration):
        self._ahead += timedelta(**duration)


class Provider:
    """Use as a context manager. A subclass lists `routes`, each a pattern and a method's name."""

    routes = ()

    def __init__(self):
        self.clock = Clock()
        self.requests = []
        self.events = []
        self.arrived = threading.Event()
        """Set when a request meets the fault `hang`."""
        self.release = threading.Event()
        """Set it to let such requests go on."""
        self._faults = []
        self._lock = threading.RLock()
        self._running = set()

    def __enter__(self):
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.provider = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=[0.005], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.release.set()
        self._server.shutdown()
        self._server.server_close()

    def fail(self, pattern, how, times=1):
        """Spoil the next requests whose "METHOD /path" matches. `how` is a `Response` to give instead, or one of:

        - `down`: hang up and do nothing
        - `lose`: do the work, then hang up
        - `hang`: hold the idempotency key and wait for `release`, then do the work
        - `500_before`, `500_after`: break down before or after the work. Stripe replays that answer.
        """
        self._faults.append(Fault(pattern, how, times))
        return self._faults[-1]

    @contextmanager
    def failing(self, pattern, how):
        fault = self.fail(pattern, how, float("inf"))
        try:
            yield
        finally:
            fault.times = 0

    def count(self, pattern):
        return sum(bool(re.search(pattern, str(request))) for request in self.requests)

    def serve(self, request):
        """Give the status, headers and body, or None to hang up."""
        with self._lock:
            self.requests.append(request)
            fault = next((it for it in self._faults if it.times and re.search(it.pattern, str(request))), None)
            if fault:
                fault.times -= 1
        how = fault and fault.how
        if how == "down":
            return None
        response = how if isinstance(how, Response) else self._alone(request, how)
        return None if how == "lose" else response

    def _alone(self, request, how):
        key = request.headers.get(self.key_header)
        with self._lock:
            if key and key in self._running:
                return self.clash()
            self._running.add(key)
        if how == "hang":
            self.arrived.set()
            self.release.wait(30)
        with self._lock:
            self._running.discard(key)
            try:
                response = self.handle(request, key, how)
            except Response as refusal:
                response = refusal
            return snapshot(response)

    def route(self, request):
        for pattern, name in self.routes:
            if match := re.fullmatch(pattern, str(request)):
                result = getattr(self, name)(request, *match.groups())
                return result if isinstance(result, Response) else Response(200, result)
        return Response(404, "No such route")


def snapshot(response):
    """A copy that later changes to the provider's objects leave alone."""
    body = json.loads(response.encoded()) if isinstance(response.body, dict) else response.body
    return Response(response.status, body, dict(response.headers))


def new_id(prefix):
    return prefix + secrets.token_hex(8).upper()


def hosted_page(title, choices):
    """A form that posts `choice` back to its own address."""
    buttons = "".join(f'<button name="choice" value="{it}">{it}</button>' for it in map(escape, choices))
    return Response(200, f'<!doctype html><title>{title}</title><h1>{title}</h1><form method="post">{buttons}</form>')


def redirect(url):
    return Response(303, "", {"Location": url})


class _Server(ThreadingHTTPServer):
    request_queue_size = 128


class _Handler(BaseHTTPRequestHandler):
    def _serve(self):
        address = urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        response = self.server.provider.serve(Request(self.command, address.path, address.query, self.headers, body))
        if response is None:
            return
        content = response.encoded()
        kind = "application/json" if isinstance(response.body, dict) else "text/html"
        # The caller may have given up.
        with suppress(ConnectionError):
            self.send_response(response.status)
            for name, value in {"Content-Type": kind, "Content-Length": len(content), **response.headers}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

    do_GET = do_POST = do_DELETE = _serve

    def log_message(self, *_):
        pass
