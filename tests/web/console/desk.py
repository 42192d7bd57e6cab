"""Staff who use the served console without a browser."""

from backoffice.keys import create_key
from tests.web.portal.site import Seen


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
