import asyncio
from contextlib import closing
from datetime import timedelta

from psycopg2.extras import wait_select

from adapters.policy_file import load_policy
from adapters.settings import Settings
from backoffice.reports.access import Entitlements
from billing.commands.handlers import carry_out
from billing.resources import Resources
from billing.transaction import writing
from duebook import Client, Entitlement, OpenAccount
from runtime.temporal_server import TemporalServer
from runtime.workers import working
from tests.servers.postgres import PostgresServer
from tests.web.api.calling import DOORS, PURCHASE, calling, problem

SUBSCRIBE = "/v1/subscriptions/acme/subscribe"
USAGE = {"events": [{"subscription": "acme", "id": "e1", "meter": "calls"}]}
METERS = {"meters": {"calls": {"name": "Calls"}}}


async def test_without_a_worker_a_command_gets_a_key_that_makes_repeating_it_safe(temporal, tmp_path):
    client = Client(temporal, timeout=timedelta(hours=1), patience=timedelta(seconds=0.2))
    with Resources(Settings(home=tmp_path, **DOORS)) as resources:
        async with calling(resources, client) as api:
            unanswered = await api.post(SUBSCRIBE, json=PURCHASE)
            assert problem(unanswered) == (503, "unavailable") and unanswered.headers["Retry-After"] == "5"
            assert (await api.post(f"{SUBSCRIBE}?preview=true", json=PURCHASE)).status_code == 200
            client.patience = None
            async with working(temporal, resources):
                answer = await api.post(SUBSCRIBE, json=PURCHASE, headers={"Idempotency-Key": unanswered.json()["key"]})
        assert answer.json()["invoice"] == "INV-000001"
        assert [entry["amount"] for entry in resources.sandbox.log()] == ["36.00"]


async def test_losing_temporal_stops_only_commands_and_losing_the_database_stops_all(tmp_path):
    with (
        TemporalServer(Settings()) as server,
        PostgresServer() as postgres,
        Resources(
            Settings(home=tmp_path, database_url=postgres.new_books(), **DOORS), load_policy(changes=METERS)
        ) as resources,
    ):
        client, reads = await Client.connect(server.address), ["subscriptions/acme", "accounts/acme/access", "events"]
        async with calling(resources, client) as api:
            async with working(client.temporal, resources):
                await api.post(SUBSCRIBE, json=PURCHASE)
            server.kill()
            client.patience = timedelta(seconds=0.2)
            assert problem(await api.post("/v1/subscriptions/acme/cancel")) == (503, "unavailable")
            assert (await api.get("/readyz")).json()["detail"] == "Out of reach: temporal."
            assert [(await api.get(f"/v1/{path}")).status_code for path in reads] == [200] * 3
            assert (await api.post("/v1/usage", json=USAGE)).json()["accepted"] == 1
            postgres.restart()
            assert [(await api.get(f"/v1/{path}")).status_code for path in reads] == [200] * 3

            postgres.kill()
            assert [problem(await api.get(f"/v1/{path}")) for path in reads] == [(503, "unavailable")] * 3
            assert "database" in (await api.post("/v1/subscriptions/acme/cancel")).json()["detail"]
            assert problem(await api.post("/v1/usage", json=USAGE)) == (503, "unavailable")
            assert (await api.get("/healthz")).status_code == 200
            postgres.start()
            assert (await api.post("/v1/usage", json=USAGE)).json()["repeated"] == 1
            assert [(await api.get(f"/v1/{path}")).status_code for path in reads] == [200] * 3


async def test_entitlement_outlives_a_pooler_that_loses_its_prepared_statement(postgres, tmp_path):
    with Resources(Settings(home=tmp_path, database_url=postgres.new_books())) as resources:
        with writing(resources, "test", "open_account") as tx:
            carry_out(tx, OpenAccount(account="acme", email="ada@acme.test"), None)
        with closing(Entitlements(resources)) as entitlements:
            answers = await asyncio.gather(*(entitlements.read("acme", "o'%s") for _ in range(20)))
            assert answers == [Entitlement(access="limited", products=())] * 20
            assert await entitlements.reader.read("nobody", None) == []
            for connection in entitlements.reader._idle:
                (cursor := connection.cursor()).execute("DEALLOCATE ALL")
                wait_select(cursor.connection)
            assert await entitlements.read("acme") == answers[0]
