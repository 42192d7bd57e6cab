"""A real PostgreSQL server with throwaway data, for tests and benchmarks."""

import itertools
import os
import pwd
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path

import psycopg2

from models.database import Database
from models.schema import migrate
from runtime.processes import LOOPBACK, Child, free_port

USER = "duebook"
START_SECONDS = 60
SETTINGS = {
    "listen_addresses": LOOPBACK,
    "unix_socket_directories": "",
    "fsync": "off",
    "full_page_writes": "off",
    "max_connections": "400",
}
# Debian and Homebrew keep the server's programs off the PATH.
USUAL_FOLDERS = ["usr/lib/postgresql/*/bin", "opt/homebrew/opt/postgresql*/bin", "usr/local/opt/postgresql*/bin"]


def find_programs() -> Path:
    on_path = [Path(found).resolve().parent] if (found := shutil.which("initdb")) else []
    usual = [folder for pattern in USUAL_FOLDERS for folder in Path("/").glob(pattern)]
    newest_first = sorted(usual, key=lambda folder: [int(n) for n in re.findall(r"\d+", str(folder))], reverse=True)
    conda = [Path(prefix) / "bin" for prefix in (os.environ.get("CONDA_PREFIX"), sys.base_prefix) if prefix]
    for folder in newest_first + on_path + conda:
        if (folder / "initdb").exists() and (folder / "postgres").exists():
            return folder
    raise RuntimeError("PostgreSQL is missing: run `apt-get install postgresql` or `brew install postgresql@17`.")


class PostgresServer:
    """`with PostgresServer() as server: url = server.new_database()`. The data outlives `kill` but not `stop`."""

    def __init__(self, **settings):
        self.port = None
        self._settings = SETTINGS | settings
        self._programs = find_programs()
        self._folder = None
        self._child = None
        self._migrated = None
        self._numbers = itertools.count(1)
        self._owner = {}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root.
            nobody = pwd.getpwnam("nobody")
            self._owner = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        """Start the server. After `kill` it recovers, on the same port."""
        if self._child and self._child.running:
            return
        try:
            if not self._folder:
                self._create_cluster()
            for _ in range(5):
                if self._came_up_on(port := self.port or free_port()):
                    self.port = port
                    return
                time.sleep(0.2)
            raise RuntimeError(f"PostgreSQL did not start:\n{(self._folder / 'log').read_text()}")
        except BaseException:
            self.stop()
            raise

    def kill(self):
        """End every server process at once, with no checkpoint, so that the next start is a crash recovery."""
        if self._child:
            self._child.end(signal.SIGQUIT)

    def restart(self):
        """An orderly restart, which drops every connection."""
        self._child.end(signal.SIGINT)
        self.start()

    def stop(self):
        self.kill()
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)
            self._folder = self._migrated = None

    def new_database(self, template="template1") -> str:
        """The URL of a new database, which is empty unless it is a copy of another."""
        name = f"books_{next(self._numbers)}"
        self._execute(f"CREATE DATABASE {name} TEMPLATE {template}")
        return self._url(self.port, name)

    def new_books(self) -> str:
        """The URL of a new database that has Duebook's tables."""
        if not self._migrated:
            with closing(Database(url := self.new_database())) as database:
                migrate(database)
            self._migrated = _name_in(url)
        return self.new_database(self._migrated)

    def dump(self, url: str, form: str = "custom") -> bytes:
        """A backup of one database, as `pg_dump` makes it."""
        return self._run("pg_dump", f"--format={form}", self._url(self.port, _name_in(url)))

    def restore(self, url: str, backup: bytes) -> None:
        """Replace the database by the backup. Its connections are dropped, and all that came later is forgotten."""
        name = _name_in(url)
        self._execute(f"DROP DATABASE IF EXISTS {name} WITH (FORCE)")
        self._execute(f"CREATE DATABASE {name}")
        self._run("pg_restore", "--single-transaction", f"--dbname={self._url(self.port, name)}", input=backup)

    def _create_cluster(self):
        # Root's own temporary folder may be closed to the server's user.
        self._folder = Path(tempfile.mkdtemp(prefix="duebook-postgres-", dir="/tmp" if self._owner else None))
        if self._owner:
            os.chown(self._folder, self._owner["user"], self._owner["group"])
        options = [f"--username={USER}", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync"]
        self._run("initdb", *options, self._folder / "data", cwd=self._folder, **self._owner)

    def _came_up_on(self, port):
        settings = [f"--{name}={value}" for name, value in {**self._settings, "port": port}.items()]
        command = [self._programs / "postgres", "-D", self._folder / "data", *settings]
        log = self._folder / "log"
        as_owner = {"cwd": self._folder, "env": _environment(), **self._owner}
        self._child = Child(command, log=log, scratch=self._folder, last_signal=signal.SIGQUIT, **as_owner)
        deadline = time.monotonic() + START_SECONDS
        while self._child.running and time.monotonic() < deadline:
            # The log shows that the port is this server's, and not that of one that won the race for it.
            if "ready to accept connections" in log.read_text():
                with suppress(psycopg2.OperationalError), closing(psycopg2.connect(self._url(port, "postgres"))):
                    return True
            time.sleep(0.02)
        self.kill()
        return False

    def _execute(self, statement):
        with closing(psycopg2.connect(self._url(self.port, "postgres"))) as connection:
            connection.autocommit = True
            connection.cursor().execute(statement)

    def _run(self, program, *arguments, **options):
        command = [self._programs / program, *arguments]
        done = subprocess.run(command, capture_output=True, env=_environment(), timeout=300, **options)
        if done.returncode:
            raise RuntimeError(f"{program} failed:\n{done.stderr.decode()}")
        return done.stdout

    @staticmethod
    def _url(port, name):
        return f"postgresql://{USER}@{LOOPBACK}:{port}/{name}"


def _name_in(url):
    return url.rpartition("/")[2]


def _environment():
    return {name: value for name, value in os.environ.items() if not name.startswith("PG")} | {"LC_ALL": "C"}
