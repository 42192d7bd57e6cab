"""A web server in a process of its own, and a sender of usage events to it."""

import json
import os
import random
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from http.client import HTTPConnection

import psutil

from adapters.settings import Settings
from benchmarks.rig import PATIENCE
from duebook.commands import MAX_BATCH

KEY = "a-key-for-the-benchmark"
SERVE, BARE = ("starter", "serve", "--port", "0"), ("benchmarks.bare_route",)


def batch_for(subscriptions: Sequence[str]) -> bytes:
    """A full batch that goes round the subscriptions in a random order. Random ids are an index's hardest case."""
    names = [subscriptions[n % len(subscriptions)] for n in random.sample(range(MAX_BATCH), MAX_BATCH)]
    events = [
        {
            "subscription": name,
            "id": os.urandom(16).hex(),
            "meter": "sum",
            "quantity": random.randint(1, 9),
            "used_at": datetime.now(UTC).isoformat(),
        }
        for name in names
    ]
    return json.dumps({"events": events}).encode()


@dataclass
class Sender:
    server: psutil.Process
    line: HTTPConnection

    def post(self, batch: bytes) -> float:
        """Returns the seconds until all of it was accepted."""
        began = time.perf_counter()
        self.line.request("POST", "/v1/usage", batch, {"Authorization": f"Bearer {KEY}"})
        answer = self.line.getresponse().read()
        seconds = time.perf_counter() - began
        if json.loads(answer).get("accepted") != MAX_BATCH:
            raise SystemExit(f"A batch of usage events was answered {answer[:500]!r}")
        return seconds


@contextmanager
def sending_to(module: tuple[str, ...], settings: Settings) -> Iterator[Sender]:
    ours = {"HOME": settings.home, "DATABASE_URL": settings.books_url, "CONFIG": settings.config, "API_KEYS": KEY}
    environment = os.environ | {f"DUEBOOK_{name}": str(value) for name, value in ours.items()}
    with subprocess.Popen([sys.executable, "-m", *module], env=environment, stdout=subprocess.PIPE) as server:
        try:
            assert server.stdout
            port = int(server.stdout.readline().rpartition(b":")[2])
            with closing(HTTPConnection("127.0.0.1", port, timeout=PATIENCE)) as line:
                yield Sender(psutil.Process(server.pid), line)
        finally:
            server.terminate()
