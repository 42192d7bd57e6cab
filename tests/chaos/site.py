"""The servers and workers of one run, and the blows that fall on them."""

import os
import secrets
import signal
import sys
import threading
import time
from collections import Counter
from random import Random
from unittest.mock import patch

from sqlmodel import func, select

from adapters.settings import Settings
from billing.resources import Resources
from models.database import IDLE_SECONDS
from models.outbox import Notice
from runtime.processes import LOOPBACK, Child, free_port
from runtime.temporal_server import TemporalServer
from tests.chaos.senders import CATALOGUE
from tests.chaos.worker import SHORT_WAITS
from tests.runtime.processes import ROOT
from tests.servers.postgres import PostgresServer
from tests.servers.smtp import SmtpServer

KILL = "workers killed with SIGKILL"
SERVE = "times that `serve` was killed with SIGKILL"
FREEZE = "workers frozen with SIGSTOP"
MID_WRITE = "of them in the middle of a write"
TEMPORAL = "times that Temporal was killed"
POSTGRES = "times that PostgreSQL was killed"
SMTP = "spells in which SMTP refused"
REFUSED = "starts that were refused during an outage, and made again"
AIM_SECONDS = 3
_SILENT_WRITERS = """(SELECT count(*) FROM pg_stat_activity
    WHERE state = 'idle in transaction' AND backend_xid IS NOT NULL
    AND clock_timestamp() - state_change BETWEEN '0.1 s' AND '0.2 s')"""


class Site:
    def __init__(self, plan, folder, stack):
        self.plan, self.folder, self.random = plan, folder, Random(plan.seed)
        self.postgres = stack.enter_context(PostgresServer())
        self.temporal = stack.enter_context(TemporalServer(Settings(), data=folder / "temporal"))
        self.smtp = stack.enter_context(SmtpServer())
        url = self.postgres.new_books()
        self.port, key = free_port(), secrets.token_urlsafe(32)
        self.api = {"base_url": f"http://{LOOPBACK}:{self.port}", "headers": {"Authorization": f"Bearer {key}"}}
        (folder / "billing.toml").write_text(CATALOGUE)
        environment = {
            "DUEBOOK_CONFIG": str(folder / "billing.toml"),
            "DUEBOOK_API_KEYS": key,
            "DUEBOOK_HOME": str(folder),
            "DUEBOOK_DATABASE_URL": url,
            "DUEBOOK_SMTP_URL": self.smtp.url,
            "DUEBOOK_SANDBOX_URL": f"sqlite:///{folder / 'gateway.db'}",
            "DUEBOOK_SANDBOX_LATENCY": "0.3",
            "TEMPORAL_ADDRESS": self.temporal.address,
            "TEMPORAL_NAMESPACE": "default",
        }
        stack.enter_context(
            patch.dict(os.environ, environment | ({"DUEBOOK_SWEEP_SECONDS": "2"} if plan.hurry else {}))
        )
        self.resources = stack.enter_context(Resources(Settings()))
        self.workers, self.mail_resumes_at = [], 0
        self.struck, self.frozen, self.logs, self.replacing_serve = Counter(), {}, {}, threading.Lock()
        stack.callback(lambda: [worker.end(signal.SIGKILL) for worker in self.workers])
        self.workers += [self.start_worker() for _ in range(plan.workers)]
        if plan.metered:
            self.serve = self.start_serve()
            stack.callback(lambda: self.serve.end(signal.SIGKILL))

    def start_serve(self):
        return self._start("serve", "-m", "starter", "serve", "--port", str(self.port))

    def kill_serve(self):
        with self.replacing_serve:
            self.serve.end(signal.SIGKILL)
            self.struck[SERVE] += 1
            self.serve = self.start_serve()

    def start_worker(self):
        flags = ["--hurry"] * self.plan.hurry + ["--break-key"] * self.plan.break_key
        program = ["-m", "tests.chaos.worker", *flags] if flags else ["-m", "starter", "worker"]
        return self._start("worker", *program)

    def _start(self, name, *program):
        log = self.folder / f"{name}-{len(self.logs)}.log"
        child = Child([sys.executable, *program], log=log, cwd=ROOT)
        self.logs[child] = log
        return child

    def _restart_refused(self):
        """As a supervisor would, since a process does not start while a server is down. A later crash still shows."""

        def refused(child, sign_of_start):
            return not child.running and sign_of_start not in self.logs[child].read_text()

        for place, worker in enumerate(self.workers):
            if refused(worker, "worker started"):
                self.struck[REFUSED] += 1
                self.frozen.pop(worker, None)
                self.workers[place] = self.start_worker()
        with self.replacing_serve:
            if self.plan.metered and refused(self.serve, "Serving on"):
                self.struck[REFUSED] += 1
                self.serve = self.start_serve()

    def strike(self, kind):
        self.struck[kind] += 1
        # The oldest, since one that is still starting has nothing in hand. A frozen one is left to wake.
        worker = min(self.workers, key=lambda each: each in self.frozen)
        if kind == KILL:
            self.workers.remove(worker)
            self.frozen.pop(worker, None)
            worker.end(signal.SIGKILL)
            self.workers.append(self.start_worker())
        elif kind == FREEZE:
            self.struck[MID_WRITE] += self._freeze(worker)
            # It outlasts its transactions and its activities, and then goes on with what others have finished.
            idle = SHORT_WAITS["models.database.IDLE_SECONDS"] if self.plan.hurry else IDLE_SECONDS
            self.frozen[worker] = time.monotonic() + 2 * idle
        elif kind == SMTP:
            self.smtp.refuse, self.mail_resumes_at = "451 Try later", time.monotonic() + self.random.uniform(4, 8)
            self.smtp.hang_up()
        else:
            server = self.temporal if kind == TEMPORAL else self.postgres
            server.kill()
            time.sleep(self.random.uniform(0.5, 1.5))
            server.start()

    def _freeze(self, worker):
        """It aims for a moment when the worker holds locks in PostgreSQL. True if it found one."""
        give_up = time.monotonic() + AIM_SECONDS
        while True:
            os.kill(worker.pid, signal.SIGSTOP)
            time.sleep(0.1)
            if (holds_locks := self.resources.db.ask(_SILENT_WRITERS) > 0) or time.monotonic() > give_up:
                return holds_locks
            os.kill(worker.pid, signal.SIGCONT)
            time.sleep(self.random.uniform(0.02, 0.1))

    def mend(self):
        """Repeat the starts that were refused, and end the freezes and refusals of mail that have had their time."""
        self._restart_refused()
        if time.monotonic() > self.mail_resumes_at and self.count(Notice, Notice.failures > 0):
            self.smtp.refuse = None
        for worker in [worker for worker, until in self.frozen.items() if time.monotonic() > until]:
            os.kill(worker.pid, signal.SIGCONT)
            del self.frozen[worker]

    def count(self, table, *conditions):
        with self.resources.db.read() as session:
            return session.exec(select(func.count()).select_from(table).where(*conditions)).one()
