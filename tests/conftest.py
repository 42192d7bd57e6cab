"""Real servers, which tests share. Each test gets a namespace and books of its own."""

import gc
import os
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from datetime import timedelta
from functools import partial
from uuid import uuid4

import pytest
import structlog
from hypothesis import settings as hypothesis_settings
from temporalio.api.workflowservice.v1 import RegisterNamespaceRequest
from temporalio.client import Client
from temporalio.service import RPCError

from adapters.pdf.printer import Printer
from adapters.policy_file import load_policy
from adapters.settings import Settings
from billing.resources import Resources
from runtime.rehearsal import CLOCK, Rehearsal, rehearsing
from runtime.schedule import SCHEDULE
from runtime.temporal_server import TemporalServer
from tests.in_process import InProcess, InProcessClient, InProcessWithMail
from tests.servers.postgres import PostgresServer
from tests.story import Story, instant

pytest_plugins = ["tests.shortcuts"]

hypothesis_settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis_settings.load_profile("seeded")
# structlog's own default prints every frame's variables, which takes seconds for each error that a test provokes.
structlog.configure(processors=[structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)])

# A developer's own settings must not reach the tests: they may name live gateways.
for name in [name for name in os.environ if name.startswith(("DUEBOOK_", "TEMPORAL_"))]:
    if name != "DUEBOOK_TEMPORAL_PROGRAM":
        del os.environ[name]
# Temporal's servers are written in Go, and do a fifth less work if they collect their garbage less often.
os.environ.setdefault("GOGC", "400")

QUICK_FOLDERS = {"billing", "rules", "tooling"}
"""These go last, so that no process is left alone with a long test at the end."""


@pytest.fixture(scope="session")
def temporal_server():
    with TemporalServer(Settings()) as server:
        yield server


@pytest.fixture(scope="session")
def postgres():
    with PostgresServer() as server:
        yield server


@pytest.fixture
async def temporal(temporal_server):
    """A client on a new namespace. For another process, set TEMPORAL_ADDRESS and TEMPORAL_NAMESPACE from it."""
    client = await Client.connect(temporal_server.address, namespace=f"test-{uuid4().hex[:12]}")
    request = RegisterNamespaceRequest(namespace=client.namespace)
    request.workflow_execution_retention_period.FromTimedelta(timedelta(days=1))
    await client.workflow_service.register_namespace(request)
    yield client
    # The server would go on starting sweeps here for as long as it runs.
    with suppress(RPCError):
        await client.get_schedule_handle(SCHEDULE).delete()


@pytest.fixture(scope="session")
def printer():
    """One for all stories, since a PDF process takes a second to start."""
    printer = Printer()
    yield printer
    printer.close()


@asynccontextmanager
async def rehearsing_in_process(settings, policy, start):
    with Resources(settings, policy, rehearsal=CLOCK) as resources:
        resources.keep_layout()
        yield Rehearsal(resources, InProcessClient(InProcessWithMail(resources, start)))


@asynccontextmanager
async def telling(rehearse, home, printer):
    async with AsyncExitStack() as stack:

        async def begin(config=None, *, start="2027-01-01", **settings):
            books = Settings(home=home, **settings)
            rehearsal = await stack.enter_async_context(rehearse(books, load_policy(changes=config), instant(start)))
            rehearsal.resources.printer = printer
            stack.callback(vars(rehearsal.resources).pop, "printer")
            return Story(rehearsal)

        yield begin


@pytest.fixture
async def tell(tmp_path, printer):
    """`await tell(config={...}, database_url=...)` gives a Story that runs in process. It starts on 2027-01-01."""
    async with telling(rehearsing_in_process, tmp_path / "home", printer) as begin:
        yield begin


@pytest.fixture
async def tell_on_temporal(temporal, tmp_path, printer):
    """The same through real workflows. Tests that are about Temporal make this their `tell`."""
    async with telling(partial(rehearsing, temporal), tmp_path / "home", printer) as begin:
        yield begin


@pytest.fixture
async def story(tell):
    return await tell()


@pytest.fixture
def billing(tmp_path):
    """For tests that send many commands, and need no PDF or mail."""
    with Resources(Settings(home=tmp_path), rehearsal=CLOCK) as resources:
        yield InProcess(resources, instant("2027-01-01"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"temporal_server", "postgres"} & set(item.fixturenames):
            item.add_marker("server")
    items.sort(key=lambda item: item.path.parent.name in QUICK_FOLDERS)


def pytest_collection_finish():
    # Otherwise the garbage collector keeps going through every module and test that has been loaded.
    gc.freeze()
    gc.set_threshold(20_000)
