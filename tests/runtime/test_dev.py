import json
import socket
import stat

import httpx

from runtime.processes import LOOPBACK, free_port, port_is_free
from tests.runtime.processes import DUEBOOK, descendants, eventually, finish, output_of, still_running
from tests.web.console.desk import console_page


def flags(ports):
    names = ("--port", "--temporal-port", "--ui-port")
    return [str(part) for pair in zip(names, ports, strict=True) for part in pair]


def test_its_first_steps_work_as_printed_and_it_stops_clean_and_keeps_its_data(start, tmp_path):
    ports, home = [free_port() for _ in range(3)], tmp_path / ".duebook"
    api, _, web_ui = (f"http://{LOOPBACK}:{port}" for port in ports)
    dev = start(*DUEBOOK, "dev", *flags(ports)).wait_for("Ctrl-C stops it.")
    key = (home / "api-key").read_text().strip()
    assert key not in dev.stdout + dev.stderr
    assert {stat.S_IMODE((home / name).stat().st_mode) for name in ("api-key", "link-secret")} == {0o600}
    assert httpx.get(web_ui, trust_env=False).status_code == 200

    steps = dev.stdout.partition("in this folder:")[2].partition("Ctrl-C")[0]
    said = output_of("sh", "-ec", steps, cwd=tmp_path, env={"NO_PROXY": LOOPBACK, "no_proxy": LOOPBACK})
    assert json.loads(said.splitlines()[-1])["status"] == "grace"
    (notice,) = eventually(lambda: list((home / "mail").glob("*payment_failed*.eml")))
    assert f"{api}/portal/" in notice.read_text().replace("=\n", "")
    assert f"{api}/console " in dev.stdout
    workflow = f"{web_ui}/namespaces/default/workflows/subscription%2Fzinc"
    assert workflow in console_page(f"{api}/console/", key, "customers/zinc")

    children = descendants(dev.popen.pid)
    assert len(children) >= 2
    assert dev.ctrl_c() == 0
    eventually(lambda: not still_running(children), "its processes to end")
    assert all(map(port_is_free, ports))
    assert [line for line in dev.logs if line["level"] == "error"] == []

    again = start(*DUEBOOK, "dev", *flags(ports)).wait_for("Ctrl-C stops it.")
    assert "clock create" not in again.stdout
    runs = httpx.get(f"{web_ui}/api/v1/namespaces/default/workflows", trust_env=False).json()["executions"]
    assert "subscription/zinc" in [run["execution"]["workflowId"] for run in runs]
    with httpx.Client(headers={"Authorization": f"Bearer {key}"}, trust_env=False, timeout=90) as http:
        paid = http.post(f"{api}/v1/subscriptions/zinc/payment_updated", json={"method": {"id": "new", "token": "ok"}})
        assert paid.json()["state"]["status"] == "active"
    children = descendants(again.popen.pid)
    assert again.stop() == 0
    eventually(lambda: not still_running(children), "its processes to end")


def test_a_taken_port_is_named_with_its_flag(tmp_path):
    with socket.create_server((LOOPBACK, 0)) as taken:
        port = taken.getsockname()[1]
        done = finish(*DUEBOOK, "dev", *flags([free_port(), free_port(), port]), cwd=tmp_path)
    assert done.returncode == 2
    assert f"Port {port} is taken, perhaps by another `duebook dev`; stop that, or change --ui-port." in done.stderr
    assert list(tmp_path.iterdir()) == []
