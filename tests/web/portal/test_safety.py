import re
from datetime import timedelta
from uuid import uuid4

import pytest

from billing.notices import links
from duebook.errors import Refused
from tests.story import card
from tests.web.portal.site import BUSINESS, Seen
from web.portal import ROUTERS
from web.portal.security import BAD_LINKS_A_MINUTE

ROUTES = [
    (method, route.path_format[1:].format(number="INV-000002"))
    for router in ROUTERS
    for route in router.routes
    for method in sorted(route.methods)
]
PAYING = {"back", "payment", "payment/give-up"}
OPENS = {
    "payment_failed": {"pay", "documents/INV-000002.pdf", *PAYING},
    "advance_billing": {"renewal"},
    "card_expiry": {"card", "back", "changed"},
    "credits_empty": {"credits", *PAYING},
    "permanently_suspended": {"restart", *PAYING},
}
OF_ACME = {
    "account": "acme",
    "subscription": "acme",
    "of": "subscription/acme",
    "invoice": "INV-000002",
    "method": "acme-visa",
    "email": "ada@acme.test",
    "product": "meetings",
    "user": "eve",
    "to": "cancel",
    "step": "buy",
    "total": "1000",
}


async def try_route(http, base, method, path, fields):
    fields = {**fields, "key": uuid4().hex[:24]}
    return await http.request(method, base + path, **{"data" if method == "POST" else "params": fields})


def proof_of(site, link):
    return links.signer(site.resources, "form").make_signer().get_signature(link.partition("link=")[2]).decode()


async def test_every_route_with_every_wrong_link(site, monkeypatch):
    story = site.story
    await story.subscribe(on="2027-01-10", method=card("acme-visa", expires="2027-02"), **BUSINESS)
    await story.do("record_sms", id="all", characters=4000)
    await story.do("set_contact", email="bob@acme.test", admin=True)
    await story.open_account(account="globex", email="gus@globex.test")
    story.steer("declined", "acme-visa")
    await story.at("2027-02-25")
    good, demoted, others = site.link(), site.link(by="bob@acme.test"), site.link(None, "globex", "gus@globex.test")
    await story.do("set_contact", email="bob@acme.test", admin=False)
    with monkeypatch.context() as patch:
        patch.setattr(links, "LINK_VALID_FOR", timedelta(0))
        expired = site.link()
    altered = links.signed_url(site.resources, links.Claims("acme", None, contact="nobody"), "seats")
    of_acme = [event for event in story.events() if event.get("account") == "acme"]
    assert len(ROUTES) > 30

    def place(link):
        return link.rpartition("/")[0] + "/"

    # No link, expired, no longer an administrator, of no contact, changed, and another account's on this one's pages.
    wrong = [(good, "="), (expired,) * 2, (demoted,) * 2, (altered,) * 2, (good, good + "x"), (good, others)]
    for where, link in wrong:
        http = site.customer()
        http.cookies.set("duebook_link", link.partition("link=")[2])
        for method, path in ROUTES:
            answer = await try_route(http, place(where), method, path, OF_ACME | {"proof": proof_of(site, link)})
            assert answer.status_code in (403, 429), (method, path)

    for notice, opens in OPENS.items():
        seen = await site.open(link := site.mailed(notice))
        assert seen.status == 200
        for method, path in ROUTES:
            if path not in opens:
                answer = await try_route(seen.http, seen.base, method, path, OF_ACME | {"proof": proof_of(site, link)})
                assert answer.status_code == 403, (notice, method, path)

    seen = await site.open(others)
    for method, path in ROUTES:
        fields = OF_ACME | {"proof": proof_of(site, others), "email": "gus@globex.test"}
        answer = await try_route(seen.http, seen.base, method, path, fields)
        assert answer.status_code < 500, (method, path)
        assert not re.search("Acme Inc|INV-|acme-visa|acme.test|%PDF", answer.text), (method, path)

    seen = await site.open(good)
    for method, path in ROUTES:
        if method == "POST":
            answer = await try_route(seen.http, seen.base, method, path, OF_ACME | {"proof": proof_of(site, others)})
            assert answer.status_code == 403, path
    assert [event for event in story.events() if event.get("account") == "acme"] == of_acme


async def test_bad_links_are_slowed_down_and_good_ones_are_not(site):
    await site.story.open_account()
    http = site.customer()
    tries = [await http.get(f"{site.url}/portal/0/seats?link={n}") for n in range(BAD_LINKS_A_MINUTE + 1)]
    assert [answer.status_code for answer in tries] == [403] * BAD_LINKS_A_MINUTE + [429]
    answer = await http.get(site.link())
    assert answer.status_code == 200
    for each in (answer, tries[0]):
        assert (each.headers["Referrer-Policy"], each.headers["Cache-Control"]) == ("no-referrer", "no-store")
        assert each.headers["Content-Security-Policy"].startswith("default-src 'none'; script-src 'self';")
    assert answer.url.params["link"] not in answer.text
    assert "HttpOnly" in answer.headers["Set-Cookie"]
    assert "/portal" not in (await http.get(f"{site.url}/openapi.json")).json()["paths"]


async def test_users_text_stays_text_and_nonsense_is_no_error(open_site):
    text = '"><i x=y>'
    named = {"name": text}
    site = await open_site({"seller": named, "products": {"meetings": named}, "meters": {"calls": named}})
    address = {"street": text, "city": text, "country": "PL"}
    await site.story.subscribe(name=text, address=address, method=card(label=text))
    await site.story.do("update_account", buyer_details=f"</textarea>{text}", tax_certificate=text)
    await site.story.do("assign_seat", product="meetings", user=text)
    await site.story.do("record_usage", id="1", meter="calls")
    await site.story.do("record_sms", id="1", characters=1, to=text, recipient=text, page=text, template=text)
    seen = await site.open(link := site.link(return_url='https://app.test/?"><i>'))
    for page in links.PAGES:
        shown = await seen.get(page)
        assert (shown.status, text in shown.text, re.search("<i[ >]", shown.response.text)) == (200, True, None)
    names = [*OF_ACME, "seats.meetings", "package", "credits", "country", "name", "since", "cursor", "page", "notices"]
    for nonsense in ("\0\N{SUPERSCRIPT TWO}", "9" * 300):
        fields = dict.fromkeys(names, nonsense) | {"proof": proof_of(site, link), "subscription": "acme"}
        for method, path in ROUTES:
            assert Seen(seen.http, await try_route(seen.http, seen.base, method, path, fields)).status < 500, path


async def test_a_link_is_only_for_an_administrator_and_leads_back_only_to_the_web(site):
    await site.story.open_account()
    await site.story.do("set_contact", email="bob@acme.test")
    for wrong, code in [
        ({"by": "bob@acme.test"}, "not_admin"),
        ({"account": "nobody"}, "not_found"),
        ({"page": "restart"}, "invalid"),
        ({"return_url": "javascript:alert(1)"}, "invalid"),
        ({"return_url": "//app.test"}, "invalid"),
        ({"return_url": "https://app.test/\n"}, "invalid"),
    ]:
        with pytest.raises(Refused) as refusal:
            site.link(**wrong)
        assert refusal.value.code == code
    link = site.link(by="ADA@acme.test")
    await site.story.do("delete_account")
    assert (await site.open(link)).status == 403
