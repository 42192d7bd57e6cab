"""Who may open what. A route that is not in the table fails the first test, and every command is tried."""

import re

from fastapi.routing import iter_route_contexts
from starlette.routing import Mount

from duebook.commands import COMMANDS
from web.app import create_app
from web.services import Services

ANYONE, STAFF, SUPPORT = "signed-out read support admin", "read support admin", "support admin"
TABLE = {
    ANYONE: "GET /assets/*, GET /sign-in, POST /sign-in",
    STAFF: """
        GET /, GET /search, GET /customers/*, GET /customers/*/timeline, GET /customers/*/invoices,
        GET /customers/*/usage, GET /customers/*/seats, GET /customers/*/mails, GET /customers/*/actions,
        GET /invoices/*, GET /documents/*.pdf, GET /documents/*.xml, GET /actions, POST /sign-out,
        GET /charges, GET /attention, GET /dunning, GET /reports, GET /reports/*, GET /reports/*/export,
        GET /close, GET /close/*""",
    SUPPORT: "GET /customers/*/link",
    "admin": "POST /codec/decode, POST /codec/encode",
}
BY_COMMAND = {("GET", "/actions/*"), ("POST", "/actions/*")}
SUPPORTS_COMMANDS = """
    subscribe set_seats change_plan apply_coupon change_cycle assign_seat unassign_seat cancel uncancel payment_updated
    extend_grace open_account update_account set_contact remove_contact add_method make_primary remove_method
    buy_credits pay_invoice delete_account resend"""


def routes_in(app):
    """Those of the mounted console, and any that the outer application has under its path."""
    (mounted,) = (route.app.app for route in app.routes if isinstance(route, Mount) and route.path == "/console")
    outer = [route for route in app.routes if route.path.startswith("/console/")]
    return {
        (method, re.sub(r"{.*?}", "*", route.path.removeprefix("/console")))
        for route in (*outer, *iter_route_contexts(mounted.routes))
        for method in route.methods
    }


async def test_every_route_with_every_role_and_signed_out(desk):
    allowed = {tuple(route.split()): roles for roles, routes in TABLE.items() for route in routes.split(",")}
    assert routes_in(create_app(Services(desk.resources))) == allowed.keys() | BY_COMMAND
    for do in COMMANDS:
        roles = SUPPORT if do in SUPPORTS_COMMANDS.split() else "admin"
        allowed |= {(method, f"/actions/{do}"): roles for method, _ in BY_COMMAND}
    # Signing out comes last, since it ends the session.
    allowed["POST", "/sign-out"] = allowed.pop(("POST", "/sign-out"))

    for who in ANYONE.split():
        http, proof = desk.site.customer(), ""
        if who != "signed-out":
            staff = await desk.sign_in(who)
            http, proof = staff.http, (await staff.open("search")).fields("sign-out")["proof"]
        for (method, path), roles in allowed.items():
            url = desk.url + path.removeprefix("/").replace("*", "nobody")
            answer = await http.request(method, url, data={"proof": proof}, follow_redirects=False)
            sent_away = "sign-in" in answer.headers.get("location", "") and (who == "signed-out" or path != "/sign-out")
            denied = answer.status_code == 403 and f"role {who} may not" in answer.text
            assert (sent_away or denied or answer.status_code == 401) == (who not in roles.split()), (who, method, path)
            assert answer.status_code < 500, (who, method, path)
