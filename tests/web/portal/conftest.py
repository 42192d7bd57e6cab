import shutil
from contextlib import AsyncExitStack

import pytest
from playwright.async_api import async_playwright, expect

from tests.web.portal.site import SECRET, Site

_OFF_THE_NETWORK = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
expect.set_options(timeout=60_000)


@pytest.fixture
async def open_site(tell):
    """`await open_site(config, **settings)` gives a story with the web server in front of it."""
    async with AsyncExitStack() as stack:

        async def begin(config=None, **settings):
            story = await tell(config, link_secret=SECRET, **settings)
            return await stack.enter_async_context(Site.serving(story.resources, story.client, story))

        yield begin


@pytest.fixture
async def site(open_site):
    return await open_site()


@pytest.fixture(scope="session")
async def chromium():
    # The headless shell is the same engine without the windows, which take half of the time.
    program = next(filter(None, map(shutil.which, ("chromium-headless-shell", "chromium", "chromium-browser"))), None)
    assert program, "The portal's tests need chromium-headless-shell or chromium on PATH."
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program, args=_OFF_THE_NETWORK)
        yield browser
        await browser.close()


@pytest.fixture
async def page(chromium):
    """A test fails on an error in our script, or on anything that the content security policy blocks."""
    context = await chromium.new_context()
    context.set_default_timeout(60_000)
    page, errors = await context.new_page(), []
    page.on("pageerror", errors.append)
    page.on("console", lambda message: "Content Security Policy" in message.text and errors.append(message.text))
    yield page
    await context.close()
    assert errors == []
