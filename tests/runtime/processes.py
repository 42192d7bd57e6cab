"""Duebook's commands as a user runs them: real processes, whose output a test can wait for."""

import asyncio
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).parents[2]
DUEBOOK = (sys.executable, str(ROOT / "starter.py"))
PATIENCE = 360


def eventually(condition, what="the condition"):
    give_up = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < give_up, f"Waited in vain for {what}."
        time.sleep(0.1)
    return result


def environment(*layers):
    return os.environ | {name: str(value) for layer in layers for name, value in layer.items()}


def reaching(temporal):
    return {"TEMPORAL_ADDRESS": temporal.service_client.config.target_host, "TEMPORAL_NAMESPACE": temporal.namespace}


def finish(*command, cwd, env=None):
    return subprocess.run(
        command, cwd=cwd, env=environment(env or {}), capture_output=True, text=True, timeout=PATIENCE
    )


def output_of(*command, cwd, env=None):
    done = finish(*command, cwd=cwd, env=env)
    assert done.returncode == 0, done.stderr
    return done.stdout


def _heed_ctrl_c():
    """A test run in the background inherits an ignored SIGINT."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


async def piped(*arguments, env):
    """Starts `duebook` for a test that talks to it as it runs."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return await asyncio.create_subprocess_exec(
        *DUEBOOK, *arguments, env=environment(env), preexec_fn=_heed_ctrl_c, **pipes
    )


def descendants(pid):
    rows = subprocess.run(["ps", "-A", "-o", "pid=,ppid="], capture_output=True, text=True, check=True).stdout
    pairs = [tuple(map(int, row.split())) for row in rows.splitlines()]
    found = [pid]
    for parent in found:
        found += [child for child, its_parent in pairs if its_parent == parent]
    return found[1:]


def still_running(pids):
    listed = subprocess.run(["ps", "-o", "stat=,args=", "-p", ",".join(map(str, pids))], capture_output=True, text=True)
    return [row for row in listed.stdout.splitlines() if not row.strip().startswith("Z")]


class Process:
    """It has a process group of its own, as a command in a terminal does."""

    def __init__(self, command, *, cwd, env, log, terminal=None):
        self._out, self._err = log.with_suffix(".out"), log.with_suffix(".err")
        with self._out.open("w") as out, self._err.open("w") as err:
            self.popen = subprocess.Popen(
                command,
                cwd=cwd,
                env=environment(env),
                stdin=subprocess.DEVNULL,
                stdout=terminal or out,
                stderr=err,
                start_new_session=True,
                preexec_fn=_heed_ctrl_c,
            )

    @property
    def stdout(self):
        return self._out.read_text()

    @property
    def stderr(self):
        return self._err.read_text()

    @property
    def logs(self):
        """Fails unless every line on standard error is JSON."""
        return [json.loads(line) for line in self.stderr.split("\n")[:-1]]

    def wait_until(self, condition, what):
        def met():
            assert self.popen.poll() is None, f"It ended before {what}:\n{self.stderr}"
            return condition()

        return eventually(met, what)

    def wait_for(self, text):
        self.wait_until(lambda: text in self.stdout + self.stderr, repr(text))
        return self

    def ctrl_c(self):
        os.killpg(self.popen.pid, signal.SIGINT)
        return self.popen.wait(PATIENCE)

    def stop(self, by=signal.SIGTERM):
        self.popen.send_signal(by)
        return self.popen.wait(PATIENCE)

    def discard(self):
        if self.popen.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(self.popen.pid, signal.SIGKILL)
            self.popen.wait()
