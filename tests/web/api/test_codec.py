"""The codec server, as the `temporal` command and the Web UI call it."""

from base64 import b64encode
from contextlib import asynccontextmanager

import pytest
from google.protobuf.json_format import MessageToDict
from temporalio.api.common.v1 import Payload

from adapters.settings import Settings
from backoffice.console_sessions import begin_session
from backoffice.keys import create_key, revoke_key
from backoffice.webhooks.signing_secrets import to_store
from billing.resources import Resources
from duebook.keyring import Keyring
from duebook.sealing import seal_payload
from tests.web.api.calling import DOORS, calling, problem

NEW, OLD, OTHER = "1f" * 32, "2e" * 32, "3d" * 32
UI = "https://temporal.example.com"
PLAIN = Payload(metadata={"encoding": b"json/plain"}, data=b'{"email": "ada@acme.test"}')


def body(*payloads):
    return {"payloads": [MessageToDict(payload) for payload in payloads]}


@asynccontextmanager
async def served(home, **settings):
    with Resources(Settings(home=home, **DOORS, **settings)) as resources:
        async with calling(resources) as http:
            yield resources, http


@pytest.fixture(scope="module")
async def server(tmp_path_factory):
    async with served(tmp_path_factory.mktemp("codec"), payload_keys=f"{NEW},{OLD}", web_ui_url=f"{UI}:443/ui") as both:
        yield both


async def test_it_opens_what_it_can_and_seals_with_the_first_key(server):
    _, http = server
    new, old, other = (seal_payload(PLAIN, Keyring(key)) for key in (NEW, OLD, OTHER))
    largest = Payload(data=b"x" * 2 * 1_048_576)
    opened = await http.post("/v1/codec/decode", json=body(new, other, PLAIN, old, seal_payload(largest, Keyring(NEW))))
    assert opened.json() == body(PLAIN, other, PLAIN, PLAIN, largest)
    sealed = (await http.post("/v1/codec/encode", json=body(PLAIN, old))).json()
    assert [each["metadata"] for each in sealed["payloads"]] == [
        each["metadata"] for each in body(new, old)["payloads"]
    ]
    assert (await http.post("/v1/codec/decode", json=sealed)).json() == body(PLAIN, PLAIN)


async def test_it_opens_no_webhook_secret(server):
    data = to_store(PLAIN.SerializeToString().decode(), Keyring(NEW)).rpartition(":")[2]
    asked = {"payloads": [{"metadata": {"encoding": b64encode(b"binary/encrypted").decode()}, "data": data}]}
    assert (await server[1].post("/v1/codec/decode", json=asked)).json() == asked


@pytest.mark.parametrize("payloads", [1, "a", [1], [None], [{"data": 1}], [{"data": "a"}], [{"metadata": []}]])
async def test_a_wrong_body_is_invalid(server, payloads):
    assert problem(await server[1].post("/v1/codec/decode", json={"payloads": payloads})) == (422, "invalid")


@pytest.mark.parametrize("route", ["decode", "encode"])
async def test_of_the_consoles_sessions_only_an_admins_is_let_in(server, route):
    resources, http = server

    async def status(session):
        cookie = {"Cookie": f"duebook_console={session}"} if session else {}
        return (await http.post(f"/console/codec/{route}", json=body(PLAIN), headers=cookie)).status_code

    keys = {role: create_key(resources, f"{route}-{role}", role) for role in ("read", "support", "admin")}
    sessions = [begin_session(resources, key) for key in keys.values()]
    assert [await status(each) for each in (None, "made-up", *sessions)] == [401, 401, 403, 403, 200]
    revoke_key(resources, f"{route}-admin")
    assert await status(sessions[-1]) == 401


async def test_only_the_web_ui_may_call_from_a_browser_and_only_the_codec(server):
    async def allowed(origin, path):
        asks = {"Access-Control-Request-Method": "POST", "Access-Control-Request-Headers": "content-type,x-namespace"}
        headers = {"Origin": origin, "Authorization": ""}
        before, call = (
            await server[1].options(path, headers=headers | asks),
            await server[1].post(path, headers=headers),
        )
        return [before.status_code == 200, call.headers.get("Access-Control-Allow-Origin") == origin]

    assert await allowed(UI, "/v1/codec/decode") == await allowed(UI, "/console/codec/encode") == [True, True]
    assert await allowed("https://example.com", "/console/codec/decode") == [False, False]
    assert await allowed(UI, "/v1/usage") == await allowed(UI, "/console/sign-in") == [False, False]


async def test_without_keys_it_says_that_it_cannot_seal(tmp_path):
    async with served(tmp_path) as (_, http):
        assert problem(await http.post("/v1/codec/encode", json=body(PLAIN))) == (422, "invalid")
        assert (await http.post("/v1/codec/decode", json=body(PLAIN))).json() == body(PLAIN)
