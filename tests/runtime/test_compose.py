"""There is no Docker engine here: Compose reads the file, and its Duebook commands run as plain processes."""

import json
import re
import shutil
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest

from adapters.settings import Settings
from runtime.processes import LOOPBACK, free_port
from runtime.temporal_program import find_temporal
from tests.runtime.processes import DUEBOOK, ROOT, eventually, finish, output_of
from tests.servers.smtp import SmtpServer

COMPOSE = Path(sys.executable).with_name("docker-compose")
ONE_SHOT = {"migrate", "temporal-schema", "temporal-namespace"}


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "project"
    shutil.copytree(ROOT / "deploy", folder / "deploy", ignore=shutil.ignore_patterns("*.env"))
    for name in "docker-compose.yml", "Dockerfile":
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture
def services(project):
    output_of(project / "deploy" / "make-env.sh", cwd=project)
    return json.loads(output_of(COMPOSE, "config", "--format", "json", cwd=project))["services"]


def test_without_secrets_compose_says_how_to_make_them_and_they_are_made_once(project):
    assert "run deploy/make-env.sh" in finish(COMPOSE, "config", cwd=project).stderr
    output_of(project / "deploy" / "make-env.sh", cwd=project)
    secrets = (project / ".env").read_text()
    output_of(project / "deploy" / "make-env.sh", cwd=project)
    assert (project / ".env").read_text() == secrets
    assert len(set(re.findall(r"=([0-9a-f]{64})\n", secrets))) == 4
    assert (project / ".env").stat().st_mode & 0o077 == 0


def test_only_a_new_installation_gets_more_history_shards(project, services):
    assert services["temporal"]["environment"]["NUM_HISTORY_SHARDS"] == "512"
    (project / ".env").write_text("POSTGRES_PASSWORD=a\nDUEBOOK_API_KEYS=b\nDUEBOOK_LINK_SECRET=c\n")
    output_of(project / "deploy" / "make-env.sh", cwd=project)
    earlier = json.loads(output_of(COMPOSE, "config", "--format", "json", cwd=project))["services"]
    assert earlier["temporal"]["environment"]["NUM_HISTORY_SHARDS"] == "4"


def test_every_service_is_pinned_checked_unprivileged_and_on_loopback(services):
    for name, service in services.items():
        assert "build" in service or re.search(r":v?\d+\.\d+", service["image"]), name
        assert service["user"] not in ("0", "root"), name
        assert ("healthcheck" in service) == (name not in ONE_SHOT), name
        assert {port["host_ip"] for port in service.get("ports", [])} <= {LOOPBACK}, name
        assert all(Path(each["source"]).exists() for each in service.get("volumes", []) if each["type"] == "bind"), name


def test_the_image_is_given_all_that_the_wheel_is_built_from():
    build = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = {*build["tool"]["hatch"]["build"]["targets"]["wheel"]["only-include"], build["project"]["readme"]}
    assert needed <= set(re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE))


def on_this_machine(service, swaps):
    """The service's environment, with each container's address and path swapped for one of the test's."""
    text = json.dumps(service["environment"])
    for old, new in (swaps | {each["target"]: each["source"] for each in service["volumes"]}).items():
        text = text.replace(old, new)
    return json.loads(text)


def test_its_commands_bill_on_two_workers_with_its_environment(services, temporal_server, postgres, start, tmp_path):
    books, namespace = postgres.new_database(), f"compose-{free_port()}"
    with SmtpServer() as smtp, httpx.Client(trust_env=False, timeout=90) as http:
        swaps = {
            "temporal:7233": temporal_server.address,
            '"default"': f'"{namespace}"',
            "smtp://mailpit:1025": smtp.url,
        }
        swaps["postgres:5432/duebook"] = books.partition("@")[2]
        tools = {"PATH": f"{find_temporal(Settings()).parent}:/usr/bin:/bin"}
        tools |= on_this_machine(services["temporal-namespace"], swaps)
        for _ in "first start", "a later one":
            output_of("sh", ROOT / "deploy" / "temporal" / "namespace.sh", cwd=tmp_path, env=tools)
        output_of(
            *DUEBOOK, *services["migrate"]["command"], cwd=tmp_path, env=on_this_machine(services["migrate"], swaps)
        )

        running = {}
        for name in ["worker"] * services["worker"]["deploy"]["replicas"] + ["serve"]:
            here = {"0.0.0.0": LOOPBACK, "8000": str(free_port())}
            command = [here.get(part, part) for part in services[name]["command"]]
            running[here["8000"]] = start(*DUEBOOK, *command, env=on_this_machine(services[name], swaps))
        for port, process in running.items():
            process.wait_until(
                lambda it=process: re.search("worker started|Serving", it.stdout + it.stderr), "it was up"
            )
            check = [part.replace("8000", port) for part in services["worker"]["healthcheck"]["test"][2:]]
            eventually(lambda check=check: finish(sys.executable, *check, cwd=tmp_path).returncode == 0, "its health")
        (one_port, one), (_, other), (port, serve) = running.items()
        http.headers["Authorization"] = f"Bearer {services['serve']['environment']['DUEBOOK_API_KEYS']}"

        def subscribe(name):
            fields = {"account": name, "email": f"ada@{name}.test", "seats": {"meetings": 3}}
            url = f"http://{LOOPBACK}:{port}/v1/subscriptions/{name}/subscribe"
            return http.post(url, json=fields | {"method": {"id": "visa", "token": "ok"}}).json()["invoice"]

        with ThreadPoolExecutor(16) as pool:
            invoices = sorted(pool.map(subscribe, [f"c{number}" for number in range(16)]))
        assert all(any("attempt" in line for line in worker.logs) for worker in (one, other))
        assert other.stop() == 0
        assert [*invoices, subscribe("last")] == [f"INV-{number:06}" for number in range(1, 18)]
        eventually(lambda: len(smtp.messages) == 17, "a receipt each")
        paid = 'duebook_attempts_last_hour{gateway="sandbox",kind="charge",outcome="paid"} 17.0'
        assert all(paid in http.get(f"http://{LOOPBACK}:{each}/metrics").text for each in (one_port, port))
        assert (one.stop(), serve.stop()) == (0, 0)
