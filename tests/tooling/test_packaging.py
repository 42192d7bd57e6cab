import ast
import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from importlib.metadata import distribution

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.runtime.processes import ROOT, output_of

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    output_of(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder, cwd=ROOT / "client")
    with zipfile.ZipFile(folder / f"duebook_client-{PROJECT['version']}-py3-none-any.whl") as built:
        yield built


def test_the_client_wheel_imports_only_what_it_requires(wheel):
    files = {name: wheel.read(name).decode() for name in wheel.namelist()}
    nodes = [node for name, text in files.items() if name.endswith(".py") for node in ast.walk(ast.parse(text))]
    modules = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    modules += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level]
    outside = {module.partition(".")[0] for module in modules} - sys.stdlib_module_names
    # Temporal's payloads are Google's protobuf messages, and `cryptography` is loaded only for a key.
    assert outside <= {"duebook", "pydantic", "pydantic_core", "temporalio", "google", "cryptography"}
    assert "duebook/py.typed" in files
    metadata = files[f"duebook_client-{PROJECT['version']}.dist-info/METADATA"]
    assert re.findall(r"Requires-Dist: (.+)", metadata) == [
        "pydantic",
        "temporalio",
        "cryptography; extra == 'sealing'",
    ]


def link_with_requirements(name, folder):
    package = distribution(name)
    for top in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
        if not (folder / top).exists():
            (folder / top).symlink_to(package.locate_file(top))
    for needed in map(Requirement, package.requires or ()):
        if needed.marker is None or needed.marker.evaluate({"extra": ""}):
            link_with_requirements(needed.name, folder)


def test_the_client_wheel_runs_with_only_temporalio_and_pydantic_and_loads_them_late(wheel, tmp_path):
    wheel.extractall(tmp_path)
    for name in "temporalio", "pydantic":
        link_with_requirements(name, tmp_path)
    script = """
import importlib.util, sys
from duebook import Money, Refused
print("pydantic" in sys.modules)
from duebook import Cancel
print("temporalio" in sys.modules)
from duebook import *
print(importlib.util.find_spec("sqlalchemy"), Cancel(subscription="acme").payload(), SyncClient.__name__)
Client(None)
try:
    Client(None, payload_keys="0" * 64)
except BadInput as error:
    print(error)
"""
    said = output_of(sys.executable, "-S", "-E", "-c", script, cwd=tmp_path)
    assert said.splitlines() == [
        "False",
        "False",
        "None {'subscription': 'acme'} SyncClient",
        "DUEBOOK_PAYLOAD_KEYS needs the package `cryptography`; install it.",
    ]


def test_every_dependency_has_a_plain_pin():
    pins = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
    assert [pin for pin in pins if not re.fullmatch(r"[\w.-]+==[\w.]+", pin)] == []
    wanted = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["dev"]
    pinned = {canonicalize_name(Requirement(pin).name) for pin in pins}
    assert {canonicalize_name(Requirement(each).name) for each in wanted} - pinned == set()


def test_what_cannot_be_installed_gets_a_line_that_says_how(tmp_path):
    """A Linux with no apt, and with none of the programs that only tests need."""
    for name in "cut", "grep", "tr", "sort", "tail":
        (tmp_path / name).symlink_to(shutil.which(name))
    (tmp_path / "uname").write_text("#!/bin/sh\necho Linux\n")
    (tmp_path / "uname").chmod(0o755)
    script = "set -euo pipefail; . scripts/system-packages.sh; install_system_packages dev"
    environment = os.environ | {"PATH": str(tmp_path), "PYTHON": ""}
    done = subprocess.run([shutil.which("bash"), "-c", script], cwd=ROOT, env=environment, capture_output=True)
    lines = done.stderr.decode().splitlines()
    assert done.returncode == 1
    assert "Poppler is missing: install what Debian calls `poppler-utils`." in lines
    assert lines[0].startswith("Python 3.11 or later is missing: ")
