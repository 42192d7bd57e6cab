"""Staff who use the served console without a browser."""

import httpx

from backoffice.keys import create_key
from tests.web.portal.site import Seen

CONFIRM = {"form.step": "confirm"}


class Desk:
    def __init__(self, site):
        self.site, self.story, self.resources = site, site.story, site.resources
        self.url = f"{site.url}/console/"

    def key(self, role, name=None):
        return create_key(self.resources, name or f"our-{role}", role)

    async def sign_in(self, role="admin", name=None):
        """A member of staff, with a key and a session of their own."""
        form = await self.site.open(f"{self.url}sign-in?then=search")
        return Staff(self.url, (await form.submit(secret=self.key(role, name))).http)


class Staff:
    def __init__(self, url, http):
        self.url, self.http = url, http

    async def open(self, page):
        return Seen(self.http, await self.http.get(self.url + page))

    async def preview(self, action, /, **fields):
        """`action` is a form's address, as in `refund?account=acme`."""
        return await send_form(await self.open(f"actions/{action}"), **{"reason": "Agreed", **fields})

    async def act(self, action, /, **fields):
        return await confirm(await self.preview(action, **fields))


async def send_form(page, /, **changes):
    """The page's last form, which on an action's page is the action's."""
    return await page.submit(page.forms[-1][0], **changes)


async def confirm(preview):
    assert "form.command" in preview.forms[-1][1], preview.text
    return await send_form(preview, **CONFIRM)


def console_page(console, key, page):
    """The HTML of one page, from a console that another process serves."""
    with httpx.Client(base_url=console, follow_redirects=True, trust_env=False, timeout=90) as http:
        proof = http.get("sign-in").cookies["duebook_sign_in"]
        return http.post("sign-in", data={"secret": key, "proof": proof, "then": page}).raise_for_status().text
