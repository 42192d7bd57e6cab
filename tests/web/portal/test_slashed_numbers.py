"""A series such as FV/2027/ works wherever a number is part of an address or a file's name."""

import re
from html import unescape
from urllib.parse import quote

from tests.web.api.calling import DOORS, calling, problem

SERIES = {"numbering": {"invoices": {"prefix": "FV/2027/"}, "credit_notes": {"prefix": "KOR/2027/"}}}


def file_name(response):
    assert response.content.startswith(b"%PDF"), response.text
    return response.headers["Content-Disposition"].partition("; ")[2]


def links(page, part):
    return [page.response.url.join(unescape(it)) for it in re.findall(f'href="([^"]*{part}[^"]*)"', page.response.text)]


async def downloads(page):
    return {file_name(await page.http.get(link)) for link in links(page, "/documents/")}


async def test_every_link_of_the_portal_and_of_a_mail_opens_its_document(open_site):
    site = await open_site(SERIES)
    story = site.story
    await story.subscribe(on="2027-01-10")
    await story.do("refund", invoice="FV/2027/000001", amount="5.00")
    story.steer("declined")
    await story.at("2027-02-10T12:00")
    names = ["FV_2027_000001.pdf", "KOR_2027_000001.pdf", "FV_2027_000002.pdf"]
    assert [part.get_filename() for mail in story.mails for part in mail.iter_attachments()] == names

    listed = await site.open(site.link("transactions"))
    assert await downloads(listed) == {f'filename="{name}"' for name in names}
    paying = [await listed.http.get(link) for link in links(listed, r"/pay\?")]
    assert ["FV/2027/000002" in page.text for page in paying] == [True] * 3  # Banner, open invoices and history.

    owed = await site.open(site.mailed("payment_failed"))
    assert await downloads(owed) == {'filename="FV_2027_000002.pdf"'}
    assert (await owed.get("documents/FV/2027/000001.pdf")).status == 404
    paid = await (await owed.submit("pay", method="new:card")).submit()
    assert "Your subscription is active" in paid.text
    assert await downloads(paid) == {'filename="FV_2027_000002.pdf"'}


async def test_the_api_takes_a_slash_as_it_is_or_escaped(tell):
    story = await tell(SERIES, **DOORS)
    await story.subscribe(on="2027-01-10")
    async with calling(story.resources, story.client) as api:
        await api.post("/v1/accounts/acme/refund", json={"invoice": "FV/2027/000001", "amount": "5.00"})
        for number, name in ("FV/2027/000001", "FV_2027_000001.pdf"), ("KOR/2027/000001", "KOR_2027_000001.pdf"):
            for written in number, quote(number, safe=""):
                assert (await api.get(f"/v1/invoices/{written}")).json()["number"] == number
                assert file_name(await api.get(f"/v1/invoices/{written}/pdf")) == f"filename*=UTF-8''{name}"
        assert problem(await api.get("/v1/invoices/FV/2027/000002/pdf")) == (404, "not_found")
