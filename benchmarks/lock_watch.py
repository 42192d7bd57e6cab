"""A proxy that makes PostgreSQL seem further away, and times the locks on counter rows.

A trigger announces each change of a counter, with the server's time, in a notice that the proxy takes out. The lock
lasts until the server ends that transaction, its flush to disk included. It reads no statement.
"""

import socket
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from socketserver import BaseRequestHandler, ThreadingTCPServer
from typing import BinaryIO, Self

from sqlalchemy import make_url

from runtime.processes import LOOPBACK

ANNOUNCE_LOCKS = """
    CREATE FUNCTION announce() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        RAISE NOTICE USING MESSAGE = concat_ws(' ', 'locked', NEW.name, extract(epoch FROM clock_timestamp()));
        RETURN NEW;
    END $$;
    CREATE TRIGGER announce BEFORE UPDATE ON counters FOR EACH ROW EXECUTE FUNCTION announce()"""
_LOCKED = b"\0Mlocked "
_ENDS = {(b"C", b"COMMIT\0"), (b"C", b"ROLLBACK\0"), (b"Z", b"I")}


class LockWatch(ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, postgres_port: int, delay: float) -> None:
        super().__init__((LOOPBACK, 0), _Connection)
        self.postgres_port, self.delay = postgres_port, delay
        self.transactions: list[dict[str, float]] = []
        """For each that changed a counter, the seconds for which it held each row."""

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def route(self, url: str) -> str:
        unencrypted = {"sslmode": "disable", "gssencmode": "disable"}
        return str(make_url(url).set(port=self.server_address[1], query=unencrypted))


class _Connection(BaseRequestHandler):
    server: LockWatch

    def handle(self) -> None:
        with socket.create_connection((LOOPBACK, self.server.postgres_port)) as postgres, suppress(OSError):
            for each in (postgres, self.request):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._pass_requests, args=(postgres,), daemon=True).start()
            self._pass_replies(postgres)

    def _pass_requests(self, postgres: socket.socket) -> None:
        """All of the delay is on the way there, so that replies are timed as they leave the server."""
        with suppress(OSError):
            while sent := self.request.recv(2**20):
                time.sleep(self.server.delay)
                postgres.sendall(sent)
            postgres.shutdown(socket.SHUT_WR)

    def _pass_replies(self, postgres: socket.socket) -> None:
        locked_at: dict[str, float] = {}
        reply = bytearray()
        for head, body in _messages(postgres.makefile("rb")):
            kind = head[:1]
            if kind == b"N" and _LOCKED in body:
                row, at = body.partition(_LOCKED)[2].partition(b"\0")[0].decode().rsplit(" ", 1)
                locked_at.setdefault(row, float(at))
                continue
            if locked_at and (kind, body) in _ENDS:
                self.server.transactions.append({row: time.time() - at for row, at in locked_at.items()})
                locked_at = {}
            reply += head + body
            if kind in b"ZE":  # The server now waits, or has failed.
                self.request.sendall(reply)
                reply.clear()


def _messages(stream: BinaryIO) -> Iterator[tuple[bytes, bytes]]:
    while head := stream.read(5):
        yield head, stream.read(int.from_bytes(head[1:]) - 4)
