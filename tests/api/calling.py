"""Calling a server that runs in the test's own loop."""

import asyncio
from contextlib import asynccontextmanager, closing

import httpx

from models.database import Database
from models.schema import migrate
from web.server import serving

KEY, NEXT_KEY = "the-key-in-use-today-0001", "the-key-that-comes-next-2"
DOORS = {"api_keys": f"{KEY}, {NEXT_KEY}", "link_secret": "s" * 32, "public_url": "http://127.0.0.1"}
PURCHASE = {
    "account": "acme",
    "email": "ada@acme.test",
    "seats": {"meetings": 3},
    "method": {"id": "visa", "token": "ok"},
}


@asynccontextmanager
async def calling(world, client=None):
    async with (
        serving(world, client) as url,
        httpx.AsyncClient(
            base_url=url, headers={"Authorization": f"Bearer {KEY}"}, timeout=90, trust_env=False
        ) as http,
    ):
        yield http


def new_books(postgres):
    url = postgres.new_database()
    with closing(Database(url)) as database:
        migrate(database)
    return url


def problem(response):
    """Its status and code, once it is known to be a well-formed problem."""
    assert response.headers["Content-Type"] == "application/problem+json", response.text
    body = response.json()
    assert body["status"] == response.status_code and body["title"] and body["detail"].endswith(".")
    return response.status_code, body["code"]


async def eventually(condition):
    async with asyncio.timeout(45):
        while not (found := condition()):
            await asyncio.sleep(0.03)
    return found
