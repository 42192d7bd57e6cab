"""Outgoing webhooks. Receivers are the tests' own, on loopback; other addresses are only ever judged, never dialled."""

import asyncio
import json
import ssl
import threading
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from ipaddress import ip_address

import httpx
import pytest
import trustme
from sqlalchemy import text
from standardwebhooks import Webhook, WebhookVerificationError

from adapters.settings import Settings
from backoffice.webhooks.destinations import parse_url, why_forbidden
from backoffice.webhooks.dispatcher import delivering_webhooks
from backoffice.webhooks.endpoints import (
    add_endpoint,
    disabled_endpoints,
    list_endpoints,
    remove_endpoint,
    replay,
    rotate_secret,
)
from backoffice.webhooks.leases import Failure, end_lease, take_lease, try_again_at
from backoffice.webhooks.posting import open_http, post, retry_after
from billing.resources import Resources
from billing.transaction import real_now, writing
from cli.app import main
from duebook import BadInput, Client, Event, EventType, OpenAccount
from duebook.keyring import Keyring
from runtime.workers import working
from tests.story import instant
from tests.waiting import eventually


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.got.append((self.rfile.read(int(self.headers["Content-Length"])), dict(self.headers)))
        self.server.may_answer.wait(60)
        status, headers = self.server.answers.pop(0) if self.server.answers else (204, {})
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, *_):
        pass


class Receiver(ThreadingHTTPServer):
    def __init__(self, answers):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url, self.answers, self.got = f"http://127.0.0.1:{self.server_port}/hook", list(answers), []
        self.may_answer = threading.Event()
        self.may_answer.set()

    def handle_error(self, *_):
        pass  # The sender may have hung up.

    @property
    def positions(self):
        return [json.loads(body)["data"]["position"] for body, _ in self.got]


@contextmanager
def receiving(*answers, tls=None):
    with Receiver(answers) as receiver:
        if tls:
            receiver.socket = tls.wrap_socket(receiver.socket, server_side=True)
        threading.Thread(target=receiver.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield receiver
        finally:
            receiver.may_answer.set()
            receiver.shutdown()


@pytest.fixture
def receive():
    with ExitStack() as stack:
        yield lambda *answers, **how: stack.enter_context(receiving(*answers, **how))


@pytest.fixture
def resources(tmp_path):
    with Resources(Settings(home=tmp_path)) as resources:
        yield resources


def happen(resources, times):
    with writing(resources, "test", "adjust_credits") as tx:
        for balance in range(times):
            tx.emit(EventType.CREDITS_CHANGED, "acme", balance=balance)


def snapshot(resources, name):
    return next(each for each in list_endpoints(resources)[0] if each.id == name)


async def test_a_worker_delivers_what_standardwebhooks_verifies_while_another_endpoint_hangs(
    resources, temporal, receive
):
    crm, stuck = receive(), receive()
    stuck.may_answer.clear()
    add_endpoint(resources, "a-stuck", stuck.url)
    secret = add_endpoint(resources, "crm", crm.url, ["account.*", "invoice.paid"]).secret
    async with working(temporal, resources):
        for account in "zeta", "acme":
            await Client(temporal).send(OpenAccount(account=account, email="zoë@acme.test"))
            await eventually(lambda: stuck.got)
        await eventually(lambda: len(crm.got) == 2)
        assert set(stuck.positions) == {1}
    body, headers = crm.got[1]
    told = Webhook(secret).verify(body, headers)
    assert (told["type"], told["data"]["account"], told["data"]["id"]) == (
        "account.opened",
        "acme",
        headers["webhook-id"],
    )
    with pytest.raises(WebhookVerificationError):
        Webhook(secret).verify(body.replace(b"acme", b"zeta"), headers)
    assert snapshot(resources, "a-stuck").lease is None, "A worker that stops hands its endpoints back."


@pytest.mark.parametrize("on_postgres", [False, True])
async def test_three_workers_deliver_each_event_once_and_in_order(tmp_path, request, receive, on_postgres):
    url = request.getfixturevalue("postgres").new_books() if on_postgres else None
    with Resources(Settings(home=tmp_path, database_url=url)) as resources:
        happen(resources, 2)
        add_endpoint(resources, "crm", (crm := receive()).url)
        happen(resources, 210)
        async with delivering_webhooks(resources), delivering_webhooks(resources), delivering_webhooks(resources):
            await eventually(lambda: snapshot(resources, "crm").position == 212)
    assert crm.positions == list(range(3, 213))


async def test_failures_wait_as_they_are_told_and_a_replay_takes_up_where_it_stood(resources, receive):
    elsewhere = receive()
    receivers = {
        "busy": receive((204, {}), (429, {"Retry-After": "7200"})),
        "gone": receive((410, {})),
        "moved": receive((307, {"Location": elsewhere.url}), *[(500, {})] * 9),
    }
    first = {name: add_endpoint(resources, name, each.url).secret for name, each in receivers.items()}["busy"]
    busy = receivers["busy"]
    happen(resources, 3)
    async with delivering_webhooks(resources):
        await eventually(lambda: all(snapshot(resources, name).fault for name in receivers))
        assert snapshot(resources, "busy").try_at - real_now() > timedelta(minutes=115)
        assert (snapshot(resources, "gone").try_at, snapshot(resources, "moved").position, elsewhere.got) == (
            None,
            0,
            [],
        )
        second = rotate_secret(resources, "busy", timedelta(hours=24)).secret
        replay(resources, "busy"), replay(resources, "gone")
        await eventually(lambda: snapshot(resources, "busy").position == snapshot(resources, "gone").position == 4)
        assert Webhook(first).verify(*busy.got[-1]) == Webhook(second).verify(*busy.got[-1])
        third = rotate_secret(resources, "busy", timedelta()).secret
        replay(resources, "busy", after=3)
        await eventually(lambda: len(busy.got) == 6)
    assert (busy.positions, receivers["gone"].positions) == ([1, 2, 2, 3, 4, 4], [1, 1, 2, 3, 4])
    told = json.loads(busy.got[-1][0])["data"]
    assert (told["type"], told["endpoint"], told["reason"]) == ("webhook.disabled", "gone", "it answered 410")
    assert busy.got[1][1]["webhook-id"] == busy.got[2][1]["webhook-id"]
    assert Webhook(third).verify(*busy.got[-1])
    with pytest.raises(WebhookVerificationError):
        Webhook(second).verify(*busy.got[-1])


@pytest.mark.parametrize("column", ["types", "try_at", "position"])
async def test_a_damaged_endpoint_is_disabled_and_a_damaged_event_stops_nobody(resources, receive, column):
    add_endpoint(resources, "crm", (crm := receive()).url)
    add_endpoint(resources, "damaged", (damaged := receive()).url)
    happen(resources, 3)
    with resources.db.write() as session:
        session.exec(text(f"UPDATE webhook_endpoints SET {column} = 'oops' WHERE id = 'damaged'"))
        session.exec(text("UPDATE events SET details = 'oops' WHERE position = 2"))
    async with delivering_webhooks(resources):
        await eventually(lambda: len(crm.got) == 3)
    assert (crm.positions, damaged.got) == ([1, 3, 4], [])
    assert json.loads(crm.got[-1][0])["data"]["reason"] == f"its stored {column} cannot be read"
    remove_endpoint(resources, "damaged")
    assert disabled_endpoints(resources) == []


def test_a_disabled_endpoint_is_among_what_needs_a_person(resources, receive, monkeypatch, capsys):
    monkeypatch.setenv("DUEBOOK_HOME", str(resources.settings.home))
    add_endpoint(resources, "crm", receive().url)
    end_lease(resources, take_lease(resources, "crm")[0], 0, Failure("it answered 410", gone=True))
    assert main(["list", "--attention"]) == 0
    assert "Webhook endpoint crm is disabled, until `duebook webhooks replay crm`." in capsys.readouterr().err


def test_a_replay_is_not_undone_by_the_sender_that_it_interrupted(resources, receive):
    add_endpoint(resources, "crm", receive().url)
    happen(resources, 3)
    leased, _ = take_lease(resources, "crm")
    assert take_lease(resources, "crm") is None
    replay(resources, "crm", after=1)
    end_lease(resources, leased, 3, None)
    assert snapshot(resources, "crm").position == 1


async def test_https_is_checked_against_the_name(resources, receive):
    authority, tls, trust = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.create_default_context()
    authority.issue_cert("localhost").configure_cert(tls)
    authority.configure_trust(trust)
    port = (crm := receive(tls=tls)).server_port
    named, bare = (add_endpoint(resources, host, f"https://{host}:{port}/") for host in ("localhost", "127.0.0.1"))
    event = Event(id="evt_1", position=1, at="2027-01-01T00:00:00Z", type="account.opened", cause="open_account")
    async with open_http() as usual, httpx.AsyncClient(verify=trust, trust_env=False) as trusting:
        assert (
            await post(usual, named, event, Keyring())
            == await post(trusting, bare, event, Keyring())
            == Failure("its certificate is not trusted")
        )
        assert await post(trusting, named, event, Keyring()) is None
    assert [headers["Host"] for _, headers in crm.got] == [f"localhost:{port}"]


def test_an_endpoint_is_retried_for_five_days():
    start = now = instant("2027-03-01")
    gaps = []
    while later := try_again_at(now, Failure("it answered 500"), failures=len(gaps), since=start):
        gaps, now = [*gaps, (later - now).total_seconds()], later
    assert 5 <= gaps[0] <= 5.5 and 3600 <= gaps[-1] <= 3960 and (now - start).days == 5
    a_year = Failure("it answered 503", retry_after=timedelta(days=365))
    assert try_again_at(start, a_year, failures=0, since=start) == instant("2027-03-02")
    headers = ["120", "Mon, 01 Mar 2027 00:05:00 GMT", "soon", "", "-1", "9" * 30, "²"]
    assert [retry_after(header, start).total_seconds() for header in headers] == [120, 300, 0, 0, 0, 0, 0]


def test_which_addresses_are_allowed():
    def schemes(address):
        return [scheme for scheme in ("http", "https") if why_forbidden(scheme, ip_address(address)) is None]

    for own in "127.0.0.1", "::1", "10.1.2.3", "192.168.0.9", "100.64.0.1", "fd12::1", "::ffff:10.1.2.3":
        assert schemes(own) == ["http", "https"], own
    for public in "93.184.216.34", "2606:2800::1", "64:ff9b::5db8:d822":
        assert schemes(public) == ["https"], public
    for never in (
        "169.254.1.1",
        "::ffff:169.254.1.1",
        "64:ff9b::a9fe:101",
        "fe80::1",
        "fd00:ec2::254",
        "0.0.0.0",
        "ff02::1",
    ):
        assert schemes(never) == [], never


@pytest.mark.parametrize(
    "url",
    [
        "crm.test/hook",
        "ftp://crm.test",
        "http://",
        "https://a:b@crm.test",
        "http://crm.test:99999",
        "http://a..b/",
        "http://a b/",
        "https://169.254.1.1/",
    ],
)
def test_a_wrong_url_is_refused(url):
    with pytest.raises(BadInput):
        parse_url(url)


async def test_the_command_line_manages_endpoints(resources, receive, monkeypatch, capsys):
    monkeypatch.setenv("DUEBOOK_HOME", str(resources.settings.home))

    async def duebook(*arguments):
        try:
            code = await asyncio.to_thread(main, ["webhooks", *arguments])
        except SystemExit as end:
            code = end.code
        return code, capsys.readouterr().out.strip()

    url = receive().url
    happen(resources, 5)
    assert await duebook("add", "crm", url, "--type", "invoice.*") == (0, snapshot(resources, "crm").secret)
    assert await duebook("rotate", "crm") == (0, snapshot(resources, "crm").secret)
    assert (await duebook("replay", "crm", "--after", "2"))[0] == 0
    listed = {"id": "crm", "url": url, "types": ["invoice.*"], "position": 2, "state": "active", "behind": 3}
    assert json.loads((await duebook("list", "--json"))[1]) == listed
    assert (await duebook("list"))[1].splitlines()[1].split() == [
        "crm",
        "active",
        "2",
        "3",
        "invoice.*",
        url,
        "unsealed",
    ]
    wrong = [("add", "crm", url), ("replay", "crm", "--after", "6"), ("add", "x", url, "--type", "invoice.payed")]
    assert [(await duebook(*call))[0] for call in wrong] == [1, 1, 2]
    assert [(await duebook("remove", "crm"))[0] for _ in range(2)] == [0, 1]
