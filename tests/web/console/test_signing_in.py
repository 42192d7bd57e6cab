from datetime import timedelta

import pytest
from sqlmodel import select

from backoffice.keys import digest_of, revoke_key
from billing.transaction import real_now
from models.keys import ConsoleSession


def sessions(desk):
    with desk.resources.db.read() as session:
        return session.exec(select(ConsoleSession)).all()


async def is_signed_in(staff):
    return (await staff.open("search")).response.url.path == "/console/search"


async def test_a_key_opens_the_page_that_was_asked_for(desk):
    form = await desk.site.open(f"{desk.url}search?q=a%26b")
    page = await form.submit(secret=f" {desk.key('support', 'sam')} ")
    assert str(page.response.url) == f"{desk.url}search?q=a%26b"
    assert "sam support Sign out" in page.text
    cookie = page.response.history[0].headers["set-cookie"]
    assert all(part in cookie for part in ("HttpOnly", "SameSite=lax", "Path=/console/", "Max-Age=43200"))
    assert [each.digest for each in sessions(desk)] == [digest_of(page.http.cookies["duebook_console"])]
    assert "default-src 'none'" in page.response.headers["content-security-policy"]


async def test_what_cannot_sign_in(desk):
    form = await desk.site.open(f"{desk.site.url}/console")
    assert "is for a program" in (await form.submit(secret=desk.key("app"))).text
    assert "not known" in (await form.submit(secret="")).text
    assert "had expired" in (await form.submit(secret=desk.key("admin"), proof="another")).text
    assert sessions(desk) == []


@pytest.mark.parametrize("then", ["//elsewhere.test", "../v1/accounts", "a\r\nb"])
async def test_signing_in_leads_only_into_the_console(desk, then):
    form = await desk.site.open(desk.url)
    page = await form.submit(secret=desk.key("read"), then=then)
    assert page.response.history[0].headers["location"] == "/console/"


async def test_a_session_ends_on_signing_out_on_revoking_and_with_age(desk):
    leaving, revoked, old = [await desk.sign_in("read", name) for name in ("lee", "rev", "old")]
    cookies = dict(leaving.http.cookies)
    page = await leaving.open("search")
    assert (await page.submit("sign-out", proof="forged")).status == 403
    assert await is_signed_in(leaving)
    await page.submit("sign-out")
    leaving.http.cookies.update(cookies)
    revoke_key(desk.resources, "rev")
    with desk.resources.db.write() as session:
        aged = session.get(ConsoleSession, digest_of(old.http.cookies["duebook_console"]))
        aged.expires_at = real_now() - timedelta(seconds=1)
    assert [await is_signed_in(each) for each in (leaving, revoked, old)] == [False] * 3
    await desk.sign_in()
    assert aged.digest not in [each.digest for each in sessions(desk)]
