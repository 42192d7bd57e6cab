"""What an entitlement read costs, against the same server's empty route: python -m benchmarks.entitlement"""

import argparse
import os
import random
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from pydantic import SecretStr
from sqlalchemy import insert, text

from adapters.settings import Settings
from backoffice.keys import create_key
from billing.commands.handlers import carry_out
from billing.policies import record_settings
from billing.resources import Resources
from billing.transaction import writing
from duebook.commands import parse_command
from models.accounts import Account
from models.database import Database
from models.schema import migrate
from models.subscriptions import Seat, Subscription, latest_subscription
from tests.servers.postgres import PostgresServer

TARGET = 3
KEY = "a-key-for-the-benchmark"
SEATS, BATCH = 10, 100
PLANS = '[plans.pro]\nname = "Pro"\nmonthly = { USD = "49.00" }\nfeatures = ["audit_log", "sso"]\n'
ANSWER = b'"products":["meetings"],"plan":"pro","features":["audit_log","sso"],"seats":{"meetings":10}}'


def fill(settings: Settings, accounts: int) -> None:
    """One account subscribes, and the others are copies of its rows."""
    with closing(Database(settings.books_url)) as database:
        migrate(database)
    (config := settings.home / "billing.toml").write_text(PLANS, encoding="utf-8")
    with Resources(settings.model_copy(update={"config": config})) as resources:
        record_settings(resources)
        fields = {"subscription": "first", "account": "first", "email": "ada@acme.test", "seats": {"meetings": SEATS}}
        with writing(resources, "benchmark", "subscribe") as tx:
            carry_out(
                tx, parse_command("subscribe", fields | {"plan": "pro", "paid_until": "2999-01-01T00:00:00Z"}), None
            )
        with resources.db.write() as session:
            account = dict(session.get_one(Account, "first"))
            subscription = dict(latest_subscription(session, "first") or ())
            names, write = [f"a{number}" for number in range(accounts)], session.connection().execute
            write(insert(Account), [account | {"id": name} for name in names])
            write(
                insert(Subscription),
                [subscription | dict.fromkeys(("serial", "id", "account"), name) for name in names],
            )
            seats = [{"product": "meetings", "user": f"u{rank}", "rank": rank} for rank in range(SEATS)]
            write(insert(Seat), [seat | {"subscription": name, "account": name} for name in names for seat in seats])
            if not resources.db.embedded:
                write(text("ANALYZE"))  # As autovacuum soon would.


@contextmanager
def connected(settings: Settings) -> Iterator[socket.socket]:
    """To `duebook serve` in a process of its own."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("DUEBOOK_", "TEMPORAL_"))}
    ours = {"DUEBOOK_HOME": str(settings.home), "DUEBOOK_DATABASE_URL": settings.books_url, "DUEBOOK_API_KEYS": KEY}
    command = [sys.executable, "-m", "starter", "serve", "--port", "0"]
    with subprocess.Popen(command, env=inherited | ours, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout
            with socket.create_connection(("127.0.0.1", int(server.stdout.readline().rpartition(":")[2]))) as line:
                yield line
        finally:
            server.terminate()


def seconds_for(line: socket.socket, path: str, expected: bytes, key: str = KEY) -> float:
    """A bare socket, since an HTTP library's own cost would be in both figures and flatter their ratio."""
    request = f"GET {path} HTTP/1.1\r\nHost: duebook\r\nAuthorization: Bearer {key}\r\n\r\n".encode()
    start, answer = time.perf_counter(), b""
    line.sendall(request)
    while not answer.endswith(b"}") and (more := line.recv(4096)):
        answer += more
    seconds = time.perf_counter() - start
    if not answer.endswith(expected):
        raise SystemExit(f"{path} answered {answer!r}")
    return seconds


def compare(name: str, settings: Settings, accounts: int, requests: int) -> float:
    fill(settings, accounts)
    pick, empty, reads = random.Random(0).randrange, list[float](), list[float]()
    with Resources(settings) as resources:
        key, with_stored = create_key(resources, name, "app"), list[float]()
    with connected(settings) as line:
        for _ in range(1 + max(requests // BATCH, 1)):
            empty += [seconds_for(line, "/healthz", b'{"status":"ok"}') for _ in range(BATCH)]
            paths = [f"/v1/accounts/a{pick(accounts)}/access?user=u{pick(SEATS)}" for _ in range(BATCH)]
            reads += [seconds_for(line, path, ANSWER) for path in paths]
            with_stored += [seconds_for(line, path, ANSWER, key) for path in paths]
    base, read = median(empty[BATCH:]), median(reads[BATCH:])  # The first batch warms up.
    print(f"{name:<11} empty route {base * 1e6:5.0f} µs   entitlement {read * 1e6:5.0f} µs   {read / base:.2f} times")
    stored = median(with_stored[BATCH:])
    print(f"{'':<11} with a stored key {stored * 1e6:5.0f} µs   {stored / base:.2f} times")
    return read / base


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accounts", type=int, default=10_000)
    parser.add_argument("--requests", type=int, default=3000)
    options = parser.parse_args()
    print(f"Median of {options.requests:,} requests over {options.accounts:,} accounts of a plan and {SEATS} seats.")
    with TemporaryDirectory() as folder, PostgresServer() as postgres:
        ratios = [
            compare(name, Settings(home=Path(folder), database_url=url), options.accounts, options.requests)
            for name, url in (("SQLite", None), ("PostgreSQL", SecretStr(postgres.new_database())))
        ]
    return int(max(ratios) > TARGET)


if __name__ == "__main__":
    sys.exit(main())
