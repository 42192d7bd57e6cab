"""Webhook secrets are sealed once there is a key, and receivers see no difference."""

from contextlib import ExitStack
from datetime import timedelta

import pytest
from sqlalchemy import text
from standardwebhooks import Webhook
from structlog.testing import capture_logs

from adapters.settings import Settings
from backoffice.webhooks.dispatcher import Dispatcher, delivering_webhooks
from backoffice.webhooks.endpoints import add_endpoint, replay, rotate_secret
from billing.resources import Resources
from duebook.keyring import Keyring
from tests.web.api.test_webhooks import happen, receiving, snapshot

NEW, OLD = "1f" * 32, "2e" * 32


@pytest.fixture(params=["sqlite", "postgres"])
def with_keys(request, tmp_path):
    """The same books, as a process with these keys opens them."""
    url = request.getfixturevalue("postgres").new_books() if request.param == "postgres" else None
    with ExitStack() as stack:
        yield lambda keys: stack.enter_context(Resources(Settings(home=tmp_path, database_url=url, payload_keys=keys)))


def stored(resources):
    with resources.db.read() as session:
        return repr(session.connection().execute(text("SELECT * FROM webhook_endpoints")).all())


async def deliver(resources):
    happen(resources, 1)
    await Dispatcher(resources)._send_all("crm")


async def start_and_stop(resources):
    async with delivering_webhooks(resources):
        pass


def verify(receiver, *secrets):
    body, headers = receiver.got.pop()
    assert [Webhook(secret).verify(body, headers)["type"] for secret in secrets] == ["credits.changed"] * len(secrets)


async def test_secrets_in_the_clear_are_sealed_and_follow_the_first_key(with_keys):
    plain, old, both, new = map(with_keys, (None, OLD, f"{NEW},{OLD}", NEW))
    with receiving() as crm:
        secrets = add_endpoint(plain, "crm", crm.url).secret, rotate_secret(plain, "crm", timedelta(hours=1)).secret
        with capture_logs() as logs:
            await start_and_stop(plain)
        assert [each["endpoints"] for each in logs if "in the clear" in each["event"]] == [["crm"]]
        for starting, delivering in (plain, plain), (old, old), (both, new):
            await start_and_stop(starting)
            assert [secret[6:] in stored(plain) for secret in secrets] == [starting is plain] * 2
            await deliver(delivering)
            verify(crm, *secrets)
        third = rotate_secret(plain, "crm", timedelta(hours=1)).secret
        await deliver(new)
        verify(crm, secrets[1], third)
        assert "whsec_" not in stored(plain)


async def test_a_lost_key_is_named_and_loses_no_event(with_keys):
    old, new = with_keys(OLD), with_keys(NEW)
    with receiving() as crm:
        assert add_endpoint(old, "crm", crm.url).secret[6:] not in stored(old)
        await deliver(new)
        advice = f"add the key {Keyring(OLD).ids[0]} to DUEBOOK_PAYLOAD_KEYS, or rotate the secret"
        assert (crm.got, snapshot(new, "crm").fault) == ([], f"the worker cannot open its secret; {advice}")
        secret = rotate_secret(new, "crm", timedelta(hours=1)).secret
        replay(new, "crm")
        await deliver(new)
        assert crm.positions == [1, 2]
        verify(crm, secret)
