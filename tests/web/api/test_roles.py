"""What each role may do. A route that is not in the table below fails the first test."""

import re

import httpx
import pytest
from fastapi import Response

from backoffice.explain.story import explain
from backoffice.keys import create_key, revoke_key
from duebook.addresses import Workflow
from tests.web.api.calling import DOORS, KEY, PURCHASE, problem
from web.app import create_app
from web.services import Services

ROLES = ("app", "read", "support", "admin")
TABLE = {
    "app read support admin": "GET accounts/*/access, GET catalog",
    "app support admin": "POST accounts/*/links",
    "app admin": "POST usage, POST subscriptions/*/record_usage, POST accounts/*/record_sms",
    "read support admin": """
        GET /metrics, GET events, GET accounts/*, GET accounts/*/forecast, GET accounts/*/invoices, GET accounts/*/sms,
        GET accounts/*/sms/export, GET subscriptions/*, GET subscriptions/*/forecast, GET subscriptions/*/usage,
        GET accounts, GET subscriptions, GET invoices, GET invoices/*, GET invoices/*/pdf, GET invoices/*/xml,
        GET reports/*, GET reports/*/export""",
    "support admin": """
        POST subscriptions/*/subscribe set_seats change_plan apply_coupon change_cycle assign_seat unassign_seat cancel
            uncancel payment_updated extend_grace,
        POST accounts/*/open_account update_account set_contact remove_contact add_method make_primary remove_method
            buy_credits pay_invoice payment_updated delete_account resend""",
    "admin": """
        POST subscriptions/*/refund_renewal set_price reprice set_trial set_discount remove_discount add_charge
            void_usage update_subscription,
        POST accounts/*/record_collection complete_service refund record_payment credit_invoice reissue_invoice
            erase_account
            adjust_balance void_invoice record_reversal resolve_payment adjust_credits hold release,
        POST all/hold release, POST codec/decode encode""",
}
"""By the roles that are let in. Words after a path each replace its last part."""
KEYLESS = ("/healthz", "/readyz", "/openapi.json", "/webhooks/", "/portal", "/sandbox", "/console")
"""These need no key, or check something else and have tests of their own."""


def table():
    for roles, routes in TABLE.items():
        for method, path, *others in (route.split() for route in routes.split(",")):
            path = path if path.startswith("/") else f"/v1/{path}"
            for each in (path, *(f"{path.rpartition('/')[0]}/{other}" for other in others)):
                yield (method, each), roles.split()


class Sender:
    """In the place of Temporal's client, it hands a command to the story's activities."""

    def __init__(self, story):
        self.story = story

    async def send(self, command):
        return await self.story.client.deliver(Workflow.of(command), command.do, command.payload())


@pytest.fixture
async def story(tell_in_process):
    return await tell_in_process(
        {"plans": {"secret": {"name": "Secret", "public": False, "monthly": {"USD": "5.00"}}}}, **DOORS
    )


@pytest.fixture
def app(story):
    return create_app(Services(story.resources, Sender(story)))


@pytest.fixture
async def call(story, app):
    """`await call("support", "POST", path)` uses the key that is named after that role."""
    keys = {role: create_key(story.resources, role, role) for role in ROLES} | {"configured": KEY}
    transport = httpx.ASGITransport(app)
    async with app.router.lifespan_context(app), httpx.AsyncClient(transport=transport, base_url="http://test") as http:

        async def request(who, method, path, /, **fields):
            headers = {"Authorization": f"Bearer {keys.get(who, who)}"}
            return await http.request(method, path, headers=headers, json=fields or None)

        yield request


async def test_every_route_with_every_role(app, call):
    guarded = [route for route in app.routes if not route.path.startswith(KEYLESS)]
    routes = {(method, re.sub(r"{.*?}", "*", route.path)) for route in guarded for method in route.methods}
    allowed = dict(table())
    assert routes == allowed.keys()
    for (method, path), roles in allowed.items():
        # A parameter that no route takes keeps the commands that are let in from running.
        url = path.replace("*", "nobody") + "?unknown=1"
        statuses = {who: (await call(who, method, url)).status_code for who in (*ROLES, "configured", "dbk_made-up")}
        assert statuses.pop("dbk_made-up") == 401
        assert {who for who, status in statuses.items() if status != 403} == {*roles, "configured"}, path
        assert set(statuses.values()) <= {200, 403, 404, 422}, path


async def test_a_route_that_names_no_roles_is_for_admin_alone(app, call):
    app.get("/v1/forgotten")(lambda: Response())
    assert [(await call(role, "GET", "/v1/forgotten")).status_code for role in ROLES] == [403, 403, 403, 200]
    assert problem(await call("read", "GET", "/v1/nowhere")) == (404, "not_found")


@pytest.mark.parametrize("query", ["", "?preview=true"])
async def test_support_gives_nothing_that_a_customer_could_not_take(story, call, query):
    await story.subscribe()
    for path, fields in (
        ("accounts/acme/refund", {"invoice": "INV-000001"}),
        ("accounts/acme/update_account", {"net_days": 30}),
        ("accounts/acme/update_account", {"clear": ["tax_certificate"]}),
        ("subscriptions/acme/cancel", {"now": True}),
        ("subscriptions/acme/change_plan", {"plan": "secret"}),
        ("subscriptions/other/subscribe", PURCHASE | {"paid_until": "2030-01-01T00:00:00Z"}),
        ("subscriptions/other/subscribe", PURCHASE | {"plan": "secret"}),
    ):
        assert problem(await call("support", "POST", f"/v1/{path}{query}", **fields)) == (403, "forbidden")
    assert story.saw("command.*", "command") == [("2027-01-01", "subscribe")]
    assert (await call("support", "POST", f"/v1/subscriptions/acme/cancel{query}", now=False)).status_code == 200


async def test_support_may_name_the_private_plan_that_a_customer_has(story, call):
    await story.subscribe(plan="secret", seats=None)
    assert (await call("support", "POST", "/v1/subscriptions/acme/change_plan", plan="secret")).status_code == 200


async def test_a_key_cannot_hide_behind_a_contact(story, call):
    await story.subscribe()
    await call("support", "POST", "/v1/subscriptions/acme/cancel", by="ada@acme.test")
    told = [each.text for each in explain(story.resources, "acme").story]
    assert "ada@acme.test (through support) asked to cancel." in told


async def test_only_a_key_acts_under_its_name(story, call):
    await story.subscribe()
    rename = "/v1/accounts/acme/update_account"
    revoke_key(story.resources, "read")
    for who, actor in (("support", "admin"), ("admin", "Eve"), *(("configured", n) for n in ("read", "Ad\u200bmin "))):
        assert problem(await call(who, "POST", rename, name="A", actor=actor)) == (403, "forbidden")
    for n, (who, actor) in enumerate((("support", None), ("admin", "admin"), ("configured", "Eve"))):
        assert (await call(who, "POST", rename, name=f"Acme {n}", actor=actor)).status_code == 200
    assert [event["actor"] for event in story.events("account.updated")] == ["support", "admin", "Eve"]


async def test_a_repeat_returns_the_first_result_whichever_key_sends_it(story, call):
    path, order = "/v1/subscriptions/acme/subscribe", PURCHASE | {"key": "order-1"}
    first = await call("support", "POST", path, **order)
    for who in ("support", "admin", "configured"):
        assert (await call(who, "POST", path, **order)).json() == first.json()
    assert story.captured == [("2027-01-01", "visa", "36.00")]
    assert problem(await call("admin", "POST", path, **order, cycle="annual")) == (409, "key_conflict")
    assert problem(await call("configured", "POST", path, **order, actor="Eve")) == (409, "key_conflict")
    assert problem(await call("configured", "POST", path, **order | {"key": "2"}, actor="admin")) == (403, "forbidden")


async def test_a_repeat_is_known_after_its_actor_has_become_a_key(story, call):
    path, order = "/v1/subscriptions/acme/subscribe", PURCHASE | {"key": "order-1", "actor": "shop"}
    first = await call("configured", "POST", path, **order)
    for who in (create_key(story.resources, "shop", "admin"), "configured"):
        assert (await call(who, "POST", path, **order)).json() == first.json()
    assert story.captured == [("2027-01-01", "visa", "36.00")]


async def test_a_revoked_key_stops_at_once(story, call):
    assert (await call("app", "GET", "/v1/catalog")).status_code == 200
    revoke_key(story.resources, "app")
    assert problem(await call("app", "GET", "/v1/catalog")) == (401, "unauthorized")
